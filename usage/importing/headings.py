"""Maps a file's headings to Meterbook's columns and to metadata keys."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from unicodedata import normalize

from catalog.foundation.refusals import Invalid

COLUMNS = ("subscription_id", "event_name", "quantity", "event_at", "external_id")
CUSTOMER_COLUMNS = ("customer_id", "external_customer_id")
# The columns that say whose event a row is. A row needs at least one of them.
OWNER_COLUMNS = ("subscription_id", *CUSTOMER_COLUMNS)
KNOWN_COLUMNS = (*COLUMNS, *CUSTOMER_COLUMNS)
# The name given to a column that is left out of the import.
IGNORED = "\0"

# Matches the headings that pandas, Arrow and R give to the row numbers that they add.
is_index = re.compile(r"unnamed: ?\d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+").fullmatch


@lru_cache(maxsize=1000)
def comparable_name(name: str) -> str:
    """Returns the name in lower case with only its letters and digits, so "Event Name" matches
    "event_name".
    """
    return re.sub(r"[\W_]", "", normalize("NFC", name).lower())


_OURS = {comparable_name(column): column for column in KNOWN_COLUMNS}


def clean_heading(heading: object) -> str:
    """Returns the heading as text, with composed accents and no blanks or invisible marks around it."""
    return "" if heading is None else normalize("NFC", str(heading)).strip("\ufeff\u200b").strip()


def column_name(heading: object) -> str:
    """Returns the known column that the heading matches, or else the heading in lower case."""
    name = clean_heading(heading).lower()
    return _OURS.get(comparable_name(name[:100]), name)


class Headings:
    """Names a file's columns, taking the user's `--column` mappings into account.

    `columns` maps a heading in the file to a known column or a metadata key, or to "" to leave it out.
    """

    def __init__(self, columns: Mapping[str, str]) -> None:
        self.columns = columns
        self.mapped = {
            clean_heading(theirs).lower(): _OURS.get(comparable_name(ours), clean_heading(ours)) or IGNORED
            for theirs, ours in columns.items()
        }

    def name(self, heading: object) -> str:
        """Returns the column or the metadata key that the heading is read as, or `IGNORED`."""
        if mapped := self.mapped.get(clean_heading(heading).lower()):
            return mapped
        name = column_name(heading)
        return IGNORED if is_index(name) else name

    def is_header(self, cells: Iterable[object]) -> bool:
        """Returns whether this row is the header: it names `event_name` and a subscription or customer
        column.
        """
        names = {self.name(cell) for cell in cells if cell}
        return "event_name" in names and not names.isdisjoint(OWNER_COLUMNS)

    def missing_from(self, cells: Iterable[object]) -> list[str]:
        """Returns the headings that the user mapped, but that are not among `cells`."""
        there = {clean_heading(cell).lower() for cell in cells}
        return [theirs for theirs in self.columns if clean_heading(theirs).lower() not in there]

    def check_mapped(self, cells: Iterable[object]) -> None:
        if missing := self.missing_from(cells):
            raise Invalid(f"the file has no column '{missing[0]}'")
