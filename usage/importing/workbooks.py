"""Reads xlsx workbooks.

openpyxl would build in memory whatever a file describes, however large. So each part of the zip archive is
first streamed through a parser that only measures it against the limits.
"""

import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import IO, Any
from xml.parsers import expat

from catalog.foundation.refusals import Invalid
from usage.importing import limits
from usage.importing.headings import Headings
from usage.importing.limits import LONGEST_ROW, MAX_COLUMNS, MIB, SHEET_ROWS
from usage.importing.tables import LINES_BEFORE_HEADER, Record, likeliest_header, read_table

MOST_PARTS, MOST_SHEETS = 2000, 100
# A "text" is an entry in the workbook's table of shared strings.
MOST_TEXTS, LARGEST_TEXTS = 3 * SHEET_ROWS, 128 * MIB
# Limits on everything that is neither a row nor a text, and is loaded whole: styles, names, merged cells.
MOST_OTHER_ELEMENTS, LARGEST_OTHER = 300_000, 32 * MIB
DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, ValueError, SyntaxError, RuntimeError)


def _over(limit: str) -> Invalid:
    return Invalid(f"the workbook has more than the limit of {limit}; save the usage alone, or as CSV")


def _column_number(reference: str) -> int:
    """Returns the column of a cell reference, counting from 1. `AB7` gives 28."""
    number = 0
    for letter in reference.rstrip("0123456789")[:4].upper():
        number = 26 * number + ord(letter) - 64
    return number


class _Measure:
    """Counts a workbook's rows, texts and other elements, and raises `Invalid` once a limit is passed.

    It goes by the XML elements' names over all parts, because a part can have any file name. It also
    refuses a formula with no stored result, which would be read as an empty cell.
    """

    def __init__(self) -> None:
        self.rows = self.texts = self.sheets = self.others = self.text_bytes = self.other_bytes = 0
        self.lacks_result = self.may_be_empty = False

    def part(self, file: IO[bytes]) -> None:
        parser = self.parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.StartDoctypeDeclHandler = self._doctype
        # The row or text being parsed: its element's name, its first byte, and the depth within it.
        self.inside, self.began, self.depth = "", 0, 0
        # The current cell's reference, and how many cells its row has had.
        self.cell, self.cells = "", 0
        fed = 0
        try:
            while chunk := file.read(MIB // 4):
                before = self.rows, self.texts
                parser.Parse(chunk)
                fed += len(chunk)
                if self.inside and fed - self.began > LONGEST_ROW + len(chunk):
                    raise Invalid(limits.ROW_TOO_LONG)
                if self.texts > before[1]:
                    self.text_bytes += len(chunk)
                if (self.rows, self.texts) == before:
                    self.other_bytes += len(chunk)
                self._check()
        except expat.ExpatError:
            # The part is not XML: a picture, say. If openpyxl needs this part, it will fail at the same
            # place.
            pass

    def _doctype(self, *_: Any) -> None:
        raise Invalid("the workbook declares XML entities, which no spreadsheet does")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        """Handles an opening tag: `c` is a cell, `f` a formula, `v` a value, `is` and `si` are texts."""
        name = name.rpartition(" ")[2]
        if self.inside:
            self.depth += 1
            if name == "c":
                self.cell, self.cells = attributes.get("r", ""), self.cells + 1
                self.may_be_empty = attributes.get("t") == "str"
            elif name == "f":
                self.lacks_result = not self.may_be_empty
            elif name == "v" and self.lacks_result:
                self.parser.CharacterDataHandler = self._result
            elif name in ("v", "is") and (
                self.cells > MAX_COLUMNS or _column_number(self.cell) > MAX_COLUMNS
            ):
                raise Invalid(limits.TOO_MANY_COLUMNS)
        elif name in ("row", "si"):
            self.inside, self.began, self.cells = name, self.parser.CurrentByteIndex, 0
            if name == "row":
                self.rows += 1
            else:
                self.texts += 1
            number = attributes.get("r", "1")
            if not number.isdecimal() or len(number) > 9 or int(number) > SHEET_ROWS:
                raise _over(f"{SHEET_ROWS:,} rows")
        else:
            self.others += 1
            if name == "sheet":
                self.sheets += 1

    def _result(self, text: str) -> None:
        self.lacks_result, self.parser.CharacterDataHandler = False, None

    def _end(self, name: str) -> None:
        if self.lacks_result and self.depth == 1:
            raise Invalid(
                f"the formula in cell {self.cell[:12]} has never been calculated; open the workbook and save it again"
            )
        if self.depth:
            self.depth -= 1
        else:
            self.inside = ""

    def _check(self) -> None:
        for count, most, what in (
            (self.rows, 2 * SHEET_ROWS, f"{2 * SHEET_ROWS:,} rows over all its sheets"),
            (self.sheets, MOST_SHEETS, f"{MOST_SHEETS} sheets"),
            (self.texts, MOST_TEXTS, f"{MOST_TEXTS:,} texts"),
            (self.text_bytes, LARGEST_TEXTS, f"{LARGEST_TEXTS // MIB} MiB of text"),
            (self.others, MOST_OTHER_ELEMENTS, f"{MOST_OTHER_ELEMENTS:,} styles and other settings"),
            (self.other_bytes, LARGEST_OTHER, f"{LARGEST_OTHER // MIB} MiB that is not in its cells"),
        ):
            if count > most:
                raise _over(what)


def _measure(file: IO[bytes]) -> None:
    packed, measure = file.seek(0, os.SEEK_END), _Measure()
    with zipfile.ZipFile(file) as archive:
        if len(archive.infolist()) > MOST_PARTS:
            raise _over(f"{MOST_PARTS} parts")
        # The stated sizes can be trusted, because reading a part stops at its stated size. Each part is also
        # checked alone, so that padding the archive with other data does not raise its limit.
        limits.check_unpacked(sum(part.file_size for part in archive.infolist()), packed)
        for part in archive.infolist():
            limits.check_unpacked(part.file_size, part.compress_size)
            with archive.open(part) as opened:
                measure.part(opened)


def read_workbook(file: IO[bytes], headings: Headings) -> Iterator[Record]:
    """Yields the records of the one sheet that has a header. A workbook with two such sheets is refused."""
    import openpyxl  # Large, and only this needs it.

    try:
        _measure(file)
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    except (*DAMAGED, TypeError):
        raise Invalid("the file is a zip archive, but not an xlsx workbook, or it is damaged") from None
    try:
        with closing(workbook):
            tops = {}
            for sheet in workbook.worksheets:
                sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
                tops[sheet] = list(sheet.iter_rows(1, LINES_BEFORE_HEADER, 1, MAX_COLUMNS, values_only=True))
            sheets = [sheet for sheet, top in tops.items() if any(map(headings.is_header, top))]
            if len(sheets) > 1:
                raise Invalid(
                    f"the sheets '{sheets[0].title}' and '{sheets[1].title}' both hold usage; keep one to a file"
                )
            rows: Iterator[Sequence[Any]]
            if sheets:
                rows = sheets[0].iter_rows(max_col=MAX_COLUMNS, values_only=True)
            else:
                rows = iter([likeliest_header([row for top in tops.values() for row in top], headings)])
            yield from read_table(enumerate(rows, 1), headings)
    except (*DAMAGED, IndexError, TypeError) as error:
        raise Invalid(f"the workbook is damaged: {str(error)[:100]}") from None
