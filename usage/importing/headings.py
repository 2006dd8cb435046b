"""From a file's headings to our columns and metadata keys."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from unicodedata import normalize

from catalog.foundation.refusals import Invalid

COLUMNS = ("subscription_id", "event_name", "quantity", "event_at", "external_id")
CUSTOMER_COLUMNS = ("customer_id", "external_customer_id")
ADDRESSES = ("subscription_id", *CUSTOMER_COLUMNS)
OURS = (*COLUMNS, *CUSTOMER_COLUMNS)
# Stands for the name of a column that is left out.
IGNORED = "\0"

# What pandas, Arrow and R call the row numbers that they add.
is_index = re.compile(r"unnamed: ?\d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+").fullmatch


@lru_cache(maxsize=1000)
def squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", normalize("NFC", name).lower())


_OURS = {squeezed(column): column for column in OURS}


def as_written(heading: object) -> str:
    return "" if heading is None else normalize("NFC", str(heading)).strip("\ufeff\u200b").strip()


def column_name(heading: object) -> str:
    name = as_written(heading).lower()
    return _OURS.get(squeezed(name[:100]), name)


class Headings:
    """`columns` maps the file's headings to ours, or to "" to leave one out."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        self.columns = columns
        self.mapped = {
            as_written(theirs).lower(): _OURS.get(squeezed(ours), as_written(ours)) or IGNORED
            for theirs, ours in columns.items()
        }

    def name(self, heading: object) -> str:
        if mapped := self.mapped.get(as_written(heading).lower()):
            return mapped
        name = column_name(heading)
        return IGNORED if is_index(name) else name

    def is_header(self, cells: Iterable[object]) -> bool:
        names = {self.name(cell) for cell in cells if cell}
        return "event_name" in names and not names.isdisjoint(ADDRESSES)

    def missing_from(self, cells: Iterable[object]) -> list[str]:
        there = {as_written(cell).lower() for cell in cells}
        return [theirs for theirs in self.columns if as_written(theirs).lower() not in there]

    def check_mapped(self, cells: Iterable[object]) -> None:
        if missing := self.missing_from(cells):
            raise Invalid(f"the file has no column '{missing[0]}'")
