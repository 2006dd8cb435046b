"""Finds the header in rows of cells, and turns the rows below it into records. CSV, xlsx and Parquet use
it.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from catalog.foundation.refusals import Invalid
from usage.importing.headings import IGNORED, Headings, clean_heading
from usage.importing.limits import MAX_COLUMNS, TOO_MANY_COLUMNS, EmptyRows

LINES_BEFORE_HEADER = 50

# Each row as (line, cells). A row that could not be split into cells has an error message instead.
Rows = Iterator[tuple[int, Sequence[Any] | str]]


class Record(NamedTuple):
    """One row of a file, with its cells under their column names but not yet parsed."""

    line: int
    # The cells by column name, without the blank ones.
    fields: dict[str, Any]
    # Why the row could not be read, if it could not.
    problem: str = ""
    # True for JSON and Parquet. Programs write those, so a point in a number is always the decimal mark.
    machine_written: bool = False
    # The headings as the file spells them.
    headings: Sequence[str] = ()


class NoHeader(Invalid):
    """Raised when a file has no header. `headings` has the likeliest row, so the user can map its columns."""

    def __init__(self, likeliest: Sequence[object] = ()) -> None:
        super().__init__(
            f"no header was found: one of the first {LINES_BEFORE_HEADER} rows must name event_name, and "
            "subscription_id, customer_id or external_customer_id; match other headings with --column THEIRS=OURS"
        )
        self.headings = [clean_heading(cell) for cell in likeliest if not is_blank(cell)][:MAX_COLUMNS]


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _all_text(cells: Sequence[Any]) -> bool:
    """Returns whether every cell is text that is not blank."""
    try:
        return all(map(str.strip, cells))
    except TypeError:
        return False


def count_filled(cells: Sequence[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def likeliest_header(rows: Sequence[Sequence[Any]], headings: Headings) -> Sequence[Any]:
    """Returns the row that has most of the user's mapped headings and, among equals, most filled cells."""
    return max(rows, key=lambda cells: (-len(headings.missing_from(cells)), count_filled(cells)), default=())


def _header(rows: Rows, headings: Headings) -> Sequence[Any]:
    """Consumes rows up to and including the header, and returns the header."""
    passed = []
    for _, cells in islice(rows, LINES_BEFORE_HEADER):
        if not isinstance(cells, str):
            if headings.is_header(cells):
                headings.check_mapped(cells)
                return cells
            passed.append(cells[:MAX_COLUMNS])
    likeliest = likeliest_header(passed, headings)
    headings.check_mapped(likeliest)
    raise NoHeader(likeliest)


def read_table(rows: Rows, headings: Headings, *, machine_written: bool = False) -> Iterator[Record]:
    """Yields a record for each row below the header. Empty rows and repeats of the header are skipped."""
    header = list(_header(rows, headings))
    while is_blank(header[-1]):
        header.pop()
    if len(header) > MAX_COLUMNS:
        raise Invalid(TOO_MANY_COLUMNS)
    names, written = [headings.name(cell) for cell in header], [clean_heading(cell) for cell in header]
    repeated = [name for name, times in Counter(names).items() if times > 1 and name not in ("", IGNORED)]
    if repeated:
        raise Invalid(f"the header names '{repeated[0]}' twice")
    event_name_at, width, empty_rows = names.index("event_name"), len(names), EmptyRows()
    all_named = {"", IGNORED}.isdisjoint(names)
    for line, cells in rows:
        if isinstance(cells, str):
            yield Record(line, {}, cells, headings=written)
            continue
        # The fast path: a full row of text that does not repeat the header.
        if (
            all_named
            and len(cells) == width
            and _all_text(cells)
            and cells[event_name_at] != header[event_name_at]
        ):
            empty_rows.count(empty=False)
            yield Record(line, dict(zip(names, cells, strict=True)), "", machine_written, written)
            continue
        if not any(cells) and all(cell is None or cell == "" for cell in cells[:width]):
            empty_rows.count(empty=True)
            continue
        # pandas and R write their row numbers first, under no heading.
        first = 1 if not names[0] and str(cells[0]).strip().isdecimal() else 0
        fields = {
            name: cell for name, cell in zip(names[first:], cells[first:], strict=False) if not is_blank(cell)
        }
        fields.pop(IGNORED, None)
        empty = not fields or (len(cells) > event_name_at and cells[event_name_at] == header[event_name_at])
        empty_rows.count(empty=empty)
        if "" in fields or (any(cells[width:]) and count_filled(cells[width:])):
            problem = "a value stands under no heading; is a delimiter in a value left unquoted?"
            yield Record(line, fields, problem, headings=written)
        elif not empty:
            yield Record(line, fields, "", machine_written, written)
