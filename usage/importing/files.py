"""Reads a file as people really save it, one record at a time: CSV, JSON Lines or xlsx."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any, NamedTuple

from catalog.foundation.refusals import Invalid, Refusal
from catalog.stores.api.parsing import parse_json

COLUMNS = ("subscription_id", "event_name", "quantity", "event_at", "external_id")
REQUIRED = ("subscription_id", "event_name")
DELIMITERS = ",;\t|"
LINES_BEFORE_HEADER = 50
NO_HEADER = Invalid(
    f"no header was found: one of the first {LINES_BEFORE_HEADER} rows must name {' and '.join(REQUIRED)}"
)
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Record(NamedTuple):
    line: int
    fields: dict[str, Any]
    problem: str = ""
    # JSON has one way to write a number, so its text is never ambiguous.
    machine_written: bool = False


def column_name(heading: object) -> str:
    name = "" if heading is None else str(heading).strip("\ufeff\u200b").strip().lower()
    squeezed = re.sub(r"[\W_]", "", name)
    return next((column for column in COLUMNS if column.replace("_", "") == squeezed), name)


def _decodes_as(file: IO[bytes], encoding: str) -> bool:
    file.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while chunk := file.read(1 << 20):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _has_utf8_letters(file: IO[bytes]) -> bool:
    file.seek(0)
    return any(not line.isascii() and "\ufffd" not in line.decode(errors="replace") for line in file)


def _encoding(file: IO[bytes], named: str) -> str:
    """The whole file is checked first, so that a wrong byte near its end stops it before anything is stored."""
    file.seek(0)
    start = file.read(64)
    candidates = [named] if named else [encoding for mark, encoding in MARKS if start.startswith(mark)][:1]
    if not candidates and b"\0" in start:
        candidates = ["utf-16-be" if start[0::2].count(0) > start[1::2].count(0) else "utf-16-le"]
    try:
        for encoding in candidates or ["utf-8", "cp1252"]:
            if _decodes_as(file, encoding):
                if encoding == "cp1252" and not named and _has_utf8_letters(file):
                    raise Invalid("the file mixes UTF-8 with another encoding; save it again as UTF-8")
                return encoding
    except LookupError:
        raise Invalid(f"'{named}' is not known", "encoding") from None
    raise Invalid(
        f"the file is not valid {' or '.join(candidates or ['UTF-8', 'Windows-1252'])}; name its encoding"
    )


def _is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _is_header(cells: Iterable[object]) -> bool:
    return set(REQUIRED) <= set(map(column_name, cells))


def _table(rows: Iterator[tuple[int, Sequence[Any] | str]]) -> Iterator[Record]:
    """A row that could not be split comes as the text of its problem."""
    heading = next((cells for _, cells in islice(rows, LINES_BEFORE_HEADER) if _is_header(cells)), None)
    if heading is None:
        raise NO_HEADER
    names = [column_name(cell) for cell in heading]
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise Invalid(f"the header names '{repeated[0]}' twice")
    first = names.index(REQUIRED[0])
    for line, cells in rows:
        if isinstance(cells, str):
            yield Record(line, {}, cells)
            continue
        fields = {name: cell for name, cell in zip(names, cells, strict=False) if not _is_blank(cell)}
        if "" in fields or not all(map(_is_blank, cells[len(names) :])):
            yield Record(
                line, fields, "a value stands under no heading; is a delimiter in a value left unquoted?"
            )
        elif fields and not (len(cells) > first and cells[first] == heading[first]):
            yield Record(line, fields)


def _csv_rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, Sequence[Any] | str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True)
    while True:
        line = reader.line_num + 1
        try:
            yield line, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            through = f" (through line {reader.line_num})" if reader.line_num > line else ""
            yield line, f"its quotes do not pair up{through}: {error}"


def _json_lines(lines: Iterable[str]) -> Iterator[Record]:
    for line, text in enumerate(lines, 1):
        if not text.strip():
            continue
        try:
            value = parse_json(text.strip("\ufeff").encode())
        except Refusal as refusal:
            yield Record(line, {}, str(refusal).replace("the body", "the line"))
            continue
        if not isinstance(value, dict):
            yield Record(line, {}, "the line must be a JSON object")
            continue
        fields = {column_name(key): cell for key, cell in value.items() if not _is_blank(cell)}
        yield Record(line, fields, machine_written=True)


def _workbook(file: IO[bytes]) -> Iterator[Record]:
    import openpyxl  # Large, and only this needs it.

    try:
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError):
        raise Invalid("the file is a zip archive, but not an xlsx workbook") from None
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    sheets = [
        s
        for s in workbook.worksheets
        if any(map(_is_header, s.iter_rows(max_row=LINES_BEFORE_HEADER, values_only=True)))
    ]
    if len(sheets) > 1:
        raise Invalid(
            f"the sheets '{sheets[0].title}' and '{sheets[1].title}' both hold usage; keep one to a file"
        )
    if not sheets:
        raise NO_HEADER
    yield from _table(enumerate(sheets[0].iter_rows(values_only=True), 1))


def read_records(file: IO[bytes], encoding: str = "") -> Iterator[Record]:
    """The format goes by the content, not by the name. Raises Invalid if the file as a whole is unreadable."""
    magic = file.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise Invalid("the file is in the old xls format, or has a password; save it as xlsx or CSV")
    if magic == b"PK\x03\x04":
        yield from _workbook(file)
        return
    encoding = _encoding(file, encoding)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        start = list(islice(text, LINES_BEFORE_HEADER))
        opening = "".join(start).lstrip("\ufeff").lstrip()[:1]
        delimiter = next((d for line in start for d in DELIMITERS if _is_header(line.split(d))), None)
        if opening == "{":
            yield from _json_lines(chain(start, text))
        elif opening == "[":
            raise Invalid("the file is a JSON array; write one object to a line, as JSON Lines")
        elif delimiter is None:
            raise NO_HEADER
        else:
            yield from _table(_csv_rows(chain(start, text), delimiter))
    finally:
        text.detach()
