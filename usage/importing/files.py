"""Reads a file in any supported format, one record at a time. The content decides the format."""

import csv
import gzip
import io
import os
import tempfile
import zlib
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, islice
from typing import IO

from catalog.foundation.refusals import Invalid, Refusal
from catalog.stores.api.parsing import parse_json
from usage.importing import limits
from usage.importing.encodings import encoding_of
from usage.importing.headings import IGNORED, Headings
from usage.importing.parquet import read_parquet
from usage.importing.tables import LINES_BEFORE_HEADER, NoHeader, Record, Rows, is_blank, read_table
from usage.importing.workbooks import read_workbook

DELIMITERS = ",;\t|"
# The first bytes of formats that cannot be imported, each with the rest of its error message.
UNSUPPORTED_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is in the old xls format, or has a password; save it as xlsx or CSV",
    b"BZh9": "is packed with bzip2; unpack it, or pack it with gzip",
    b"\xfd7zX": "is packed with xz; unpack it, or pack it with gzip",
    b"\x28\xb5\x2f\xfd": "is packed with zstd; unpack it, or pack it with gzip",
    b"\x1f\x8b": "is packed twice; unpack it once",
}
# Only programs written against version 0.1.0 use these.
REQUIRED, NO_HEADER = ("subscription_id", "event_name"), NoHeader()


@contextmanager
def unpacked(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """Yields the file itself or, if it is gzipped, a temporary unpacked copy.

    It is unpacked whole, so that damage near its end stops the import before anything is stored.
    """
    packed = file.seek(0, os.SEEK_END)
    file.seek(0)
    if file.read(2) != b"\x1f\x8b":
        yield file
        return
    file.seek(0)
    with tempfile.TemporaryFile() as plain, gzip.GzipFile(fileobj=file, mode="rb") as archive:
        try:
            while chunk := archive.read(limits.MIB):
                limits.check_unpacked(plain.tell() + len(chunk), packed)
                plain.write(chunk)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise Invalid(f"the gzip archive is damaged: {error}") from None
        yield plain


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    while line := text.readline(limits.LONGEST_ROW):
        if len(line) == limits.LONGEST_ROW:
            raise Invalid(limits.ROW_TOO_LONG)
        yield line


def _csv_rows(lines: Iterable[str], delimiter: str) -> Rows:
    """Yields each CSV row with the line that it starts on. A malformed row is yielded as an error message."""
    length = 0

    def measured() -> Iterator[str]:
        nonlocal length
        for each in lines:  # Quotes let one row run over any number of lines.
            length += len(each)
            if length > limits.LONGEST_ROW:
                raise Invalid(limits.ROW_TOO_LONG)
            yield each

    reader = csv.reader(measured(), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True)
    while True:
        line, length = reader.line_num + 1, 0
        try:
            yield line, next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            through = f" (through line {reader.line_num})" if reader.line_num > line else ""
            yield line, f"its quotes do not pair up{through}: {error}"


def _delimiter(start: list[str], headings: Headings) -> str:
    """Returns the delimiter that gives a header in the first lines, or else the one that gives most cells."""

    def fit(delimiter: str) -> tuple[bool, int]:
        rows = [
            [cell.strip().strip('"') for cell in line.split(delimiter, limits.MAX_COLUMNS)] for line in start
        ]
        return any(map(headings.is_header, rows)), max(map(len, rows), default=0)

    return max(DELIMITERS, key=fit)


def _json_record(line: int, text: str, headings: Headings) -> Record:
    try:
        value = parse_json(text.strip("\ufeff").encode())
    except Refusal as refusal:
        return Record(line, {}, str(refusal).replace("the body", "the line"))
    if not isinstance(value, dict):
        return Record(line, {}, "the line must be a JSON object")
    named = [(headings.name(key), cell) for key, cell in value.items() if not is_blank(cell)]
    named = [(name, cell) for name, cell in named if name != IGNORED]
    fields = dict(named)
    problem = "two of its keys name the same column" if len(fields) < len(named) else ""
    return Record(line, fields, problem, machine_written=True, headings=list(value))


def _json_lines(lines: Iterable[str], headings: Headings) -> Iterator[Record]:
    empty_rows = limits.EmptyRows()
    for line, text in enumerate(lines, 1):
        empty_rows.count(empty=text.isspace())
        if not text.isspace():
            yield _json_record(line, text, headings)


def _text_records(file: IO[bytes], encoding: str, headings: Headings) -> Iterator[Record]:
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        lines = _lines(text)
        start = list(islice(lines, LINES_BEFORE_HEADER))
        opening = "".join(start).lstrip("\ufeff").lstrip()[:2].strip()
        if opening.startswith("{"):
            yield from _json_lines(chain(start, lines), headings)
        elif opening in ("[", "[{", "[]"):
            raise Invalid("the file is a JSON array; write one object to a line, as JSON Lines")
        else:
            start[:1] = [line.lstrip("\ufeff") for line in start[:1]]
            yield from read_table(_csv_rows(chain(start, lines), _delimiter(start, headings)), headings)
    finally:
        if not file.closed:
            text.detach()


class ImportFile:
    """An unpacked file, whose records can be read more than once.

    Raises `Invalid` if the file as a whole cannot be read. `encoding` is empty for xlsx and Parquet.
    """

    def __init__(
        self, file: IO[bytes], encoding: str, columns: Mapping[str, str], expected: Collection[str] = ()
    ) -> None:
        self.file, self.headings = file, Headings(columns)
        file.seek(0)
        self.magic = file.read(4)
        if cause := next(
            (why for magic, why in UNSUPPORTED_FORMATS.items() if self.magic.startswith(magic)), None
        ):
            raise Invalid(f"the file {cause}")
        self.encoding = (
            "" if self.magic in (b"PK\x03\x04", b"PAR1") else encoding_of(file, encoding, expected)
        )

    def records(self) -> Generator[Record, None, None]:
        if self.encoding:
            yield from _text_records(self.file, self.encoding, self.headings)
        elif self.magic == b"PAR1":
            yield from read_parquet(self.file, self.headings)
        else:
            yield from read_workbook(self.file, self.headings)


def read_records(file: IO[bytes], encoding: str = "") -> Iterator[Record]:
    with unpacked(file) as plain:
        yield from ImportFile(plain, encoding, {}).records()
