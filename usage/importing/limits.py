"""What a file may come to, so that a small one cannot take any time or memory. docs/import-export.md states them."""

from catalog.foundation.refusals import Invalid

MIB = 1 << 20
LONGEST_ROW = MIB
MOST_COLUMNS = 256
# A spreadsheet may write its whole grid.
SHEET_ROWS = 1_048_576
# An archive may unpack to so many times its size, or to the floor if that is more.
MOST_UNPACKING, UNPACKED_FLOOR = 100, 32 * MIB

ROW_TOO_LONG = f"a row is longer than the limit of {LONGEST_ROW // MIB} MiB"
TOO_MANY_COLUMNS = f"the file has more than the limit of {MOST_COLUMNS} columns"


def check_unpacked(size: int, packed: int) -> None:
    if size > (limit := max(UNPACKED_FLOOR, MOST_UNPACKING * packed)):
        raise Invalid(
            f"the file unpacks to more than the limit of {limit // MIB} MiB, which is {MOST_UNPACKING} times its "
            f"size or at least {UNPACKED_FLOOR // MIB} MiB; import it as plain CSV"
        )


class EmptyRows:
    """A file may have a sheet's worth, and two more for each row that holds something."""

    def __init__(self) -> None:
        self.left = SHEET_ROWS

    def count(self, *, empty: bool) -> None:
        self.left += -1 if empty else 2
        if self.left < 0:
            raise Invalid(f"the file has more than the limit of {SHEET_ROWS:,} empty rows")
