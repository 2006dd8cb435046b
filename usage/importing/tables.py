"""Rows of cells under a header, whichever format they came from."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from catalog.foundation.refusals import Invalid
from usage.importing.headings import IGNORED, Headings, as_written
from usage.importing.limits import MOST_COLUMNS, TOO_MANY_COLUMNS, EmptyRows

LINES_BEFORE_HEADER = 50

# By line. A row that could not be split comes as the text of its problem.
Rows = Iterator[tuple[int, Sequence[Any] | str]]


class Record(NamedTuple):
    line: int
    # Without its blank cells.
    fields: dict[str, Any]
    problem: str = ""
    # JSON has one way to write a number, so its text is never ambiguous.
    machine_written: bool = False
    # As the file has them.
    headings: Sequence[str] = ()


class NoHeader(Invalid):
    def __init__(self, likeliest: Sequence[object] = ()) -> None:
        super().__init__(
            f"no header was found: one of the first {LINES_BEFORE_HEADER} rows must name event_name, and "
            "subscription_id, customer_id or external_customer_id; match other headings with --column THEIRS=OURS"
        )
        self.headings = [as_written(cell) for cell in likeliest if not is_blank(cell)][:MOST_COLUMNS]


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _all_text(cells: Sequence[Any]) -> bool:
    """And none blank."""
    try:
        return all(map(str.strip, cells))
    except TypeError:
        return False


def filled(cells: Sequence[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def likeliest_header(rows: Sequence[Sequence[Any]], headings: Headings) -> Sequence[Any]:
    return max(rows, key=lambda cells: (-len(headings.missing_from(cells)), filled(cells)), default=())


def _header(rows: Rows, headings: Headings) -> Sequence[Any]:
    passed = []
    for _, cells in islice(rows, LINES_BEFORE_HEADER):
        if not isinstance(cells, str):
            if headings.is_header(cells):
                headings.check_mapped(cells)
                return cells
            passed.append(cells[:MOST_COLUMNS])
    likeliest = likeliest_header(passed, headings)
    headings.check_mapped(likeliest)
    raise NoHeader(likeliest)


def read_table(rows: Rows, headings: Headings, *, machine_written: bool = False) -> Iterator[Record]:
    header = list(_header(rows, headings))
    while is_blank(header[-1]):
        header.pop()
    if len(header) > MOST_COLUMNS:
        raise Invalid(TOO_MANY_COLUMNS)
    names, written = [headings.name(cell) for cell in header], [as_written(cell) for cell in header]
    if repeated := [
        name for name, times in Counter(names).items() if times > 1 and name not in ("", IGNORED)
    ]:
        raise Invalid(f"the header names '{repeated[0]}' twice")
    marker, width, empty_rows = names.index("event_name"), len(names), EmptyRows()
    all_named = {"", IGNORED}.isdisjoint(names)
    for line, cells in rows:
        if isinstance(cells, str):
            yield Record(line, {}, cells, headings=written)
            continue
        if all_named and len(cells) == width and _all_text(cells) and cells[marker] != header[marker]:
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
        empty = not fields or (len(cells) > marker and cells[marker] == header[marker])
        empty_rows.count(empty=empty)
        if "" in fields or (any(cells[width:]) and filled(cells[width:])):
            problem = "a value stands under no heading; is a delimiter in a value left unquoted?"
            yield Record(line, fields, problem, headings=written)
        elif not empty:
            yield Record(line, fields, "", machine_written, written)
