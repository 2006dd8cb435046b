"""A meter's filters. Its events are totalled by the declared value that they have in each field."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from msgspec import Struct

from catalog.foundation.refusals import Invalid

MOST_FIELDS, MOST_VALUES = 5, 100
# Follows each field's value in a total's dimension. A value that is not declared is left empty.
END = "\x1f"
# Begins the dimension of a negative sum that a filtered price carries on, which is for no other price.
OWED = "\x1e"


class Filter(TypedDict):
    field: str
    values: list[str]


class Slice(Struct, frozen=True):
    """The events that one price bills."""

    # Of the field, among its meter's filters.
    index: int
    field: str
    value: str

    def __str__(self) -> str:
        return f"{self.field}: {self.value or 'any other'}"

    @property
    def owed(self) -> str:
        return f"{OWED}{self.index}{OWED}{self.value}"

    def has(self, dimension: str) -> bool:
        return dimension.split(END)[self.index] == self.value if END in dimension else dimension == self.owed


def dimension_of(filters: Sequence[Filter], metadata: Mapping[str, str]) -> str:
    found = (metadata.get(each["field"], "") for each in filters)
    return "".join(
        (value if value in each["values"] else "") + END for each, value in zip(filters, found, strict=True)
    )


def dimension_in_words(filters: Sequence[Filter], dimension: str) -> str:
    values = zip(filters, dimension.split(END), strict=False)
    return ", ".join(str(Slice(index, each["field"], value)) for index, (each, value) in enumerate(values))


def slice_of(filters: Sequence[Filter], field: str, value: str) -> Slice | None:
    if not field:
        if value:
            raise Invalid("is required with a filter value", "filter_field")
        return None
    for index, each in enumerate(filters):
        if each["field"] == field:
            if value and value not in each["values"]:
                raise Invalid(
                    f"'{value}' is not a value that the meter declares for '{field}'", "filter_value"
                )
            return Slice(index, field, value)
    raise Invalid(f"'{field}' is not one of the meter's filters", "filter_field")


def _are_names(names: Sequence[str], most: int, longest: int) -> bool:
    fit = all(0 < len(name) <= longest and name.isprintable() for name in names)
    return fit and 0 < len(names) == len(set(names)) <= most


def check_filters(filters: Sequence[Filter]) -> None:
    if not _are_names([each["field"] for each in filters], MOST_FIELDS, 40):
        raise Invalid(f"must name 1 to {MOST_FIELDS} different fields, of up to 40 characters", "filters")
    if not all(_are_names(each["values"], MOST_VALUES, 100) for each in filters):
        raise Invalid(
            f"must give each field 1 to {MOST_VALUES} different values, of 1 to 100 characters", "filters"
        )
