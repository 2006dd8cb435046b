"""Limits on an imported file, so that a small file cannot use unbounded time or memory.

docs/import-export.md lists them.
"""

from catalog.foundation.refusals import Invalid

MIB = 1 << 20
LONGEST_ROW = MIB
MAX_COLUMNS = 256
# The rows in a spreadsheet's grid. A spreadsheet may write all of them, even the empty ones.
SHEET_ROWS = 1_048_576
# A compressed file may unpack to this many times its size, or to the floor if that is more.
MAX_UNPACKING, UNPACKED_FLOOR = 100, 32 * MIB

ROW_TOO_LONG = f"a row is longer than the limit of {LONGEST_ROW // MIB} MiB"
TOO_MANY_COLUMNS = f"the file has more than the limit of {MAX_COLUMNS} columns"


def check_unpacked(size: int, packed: int) -> None:
    if size > (limit := max(UNPACKED_FLOOR, MAX_UNPACKING * packed)):
        raise Invalid(
            f"the file unpacks to more than the limit of {limit // MIB} MiB, which is {MAX_UNPACKING} times its "
            f"size or at least {UNPACKED_FLOOR // MIB} MiB; import it as plain CSV"
        )


class EmptyRows:
    """Enforces the limit on empty rows: a whole sheet's worth, and two more for each row that has a value."""

    def __init__(self) -> None:
        self.left = SHEET_ROWS

    def count(self, *, empty: bool) -> None:
        self.left += -1 if empty else 2
        if self.left < 0:
            raise Invalid(f"the file has more than the limit of {SHEET_ROWS:,} empty rows")
