"""Filters, which split a meter's events by their metadata so that each part can have its own price.

A meter declares some metadata fields, and the values of each that matter. Its events are then totalled
separately for each combination of those values. The combination is encoded as one string, the total's
`dimension`. A price picks the totals that it bills with a `FilterSlice`.
"""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from msgspec import Struct

from catalog.foundation.refusals import Invalid

MAX_FIELDS, MAX_VALUES = 5, 100
# This character follows each field's value in a total's dimension.
VALUE_TERMINATOR = "\x1f"
# This character begins the dimension of a negative sum that a filtered price carries forward to the next
# period. The mark keeps that sum from being applied to a price for other events.
CARRY_FORWARD_MARK = "\x1e"


class Filter(TypedDict):
    """A metadata field by which a meter's events are split, so that each part can have its own price."""

    field: str
    """The key in an event's metadata, such as `model`. It has 1 to 40 characters."""
    values: list[str]
    """The values that a price can name in `filterValue`: 1 to 100 different ones, of 1 to 100 characters each.
    Events with any other value, or without the field, match a price that has this `filterField` and an empty
    `filterValue`."""


class FilterSlice(Struct, frozen=True):
    """The part of a meter's events that a filtered price bills: the events with one value in one field."""

    # The field's position among the meter's filters.
    index: int
    field: str
    # An empty value stands for every value that the meter does not declare, and for a missing field.
    value: str

    def __str__(self) -> str:
        return f"{self.field}: {self.value or 'any other'}"

    @property
    def carry_forward_dimension(self) -> str:
        """Returns the dimension under which this slice's negative sum is carried forward."""
        return f"{CARRY_FORWARD_MARK}{self.index}{CARRY_FORWARD_MARK}{self.value}"

    def includes_dimension(self, dimension: str) -> bool:
        """Returns whether a total, or a carried negative sum, with this dimension belongs to the slice."""
        if VALUE_TERMINATOR in dimension:
            return dimension.split(VALUE_TERMINATOR)[self.index] == self.value
        return dimension == self.carry_forward_dimension


def dimension_of(filters: Sequence[Filter], metadata: Mapping[str, str]) -> str:
    """Returns the dimension of the total that an event with this metadata is added to.

    A value that the meter does not declare is left empty. With filters on model and region, and `|` standing
    for the terminator, a large model in an undeclared region gives "large||".
    """
    dimension = ""
    for each in filters:
        value = metadata.get(each["field"], "")
        if value in each["values"]:
            dimension += value
        dimension += VALUE_TERMINATOR
    return dimension


def dimension_in_words(filters: Sequence[Filter], dimension: str) -> str:
    """Describes a dimension, such as "model: large, region: any other"."""
    values = zip(filters, dimension.split(VALUE_TERMINATOR), strict=False)
    return ", ".join(
        str(FilterSlice(index, each["field"], value)) for index, (each, value) in enumerate(values)
    )


def resolve_slice(filters: Sequence[Filter], field: str, value: str) -> FilterSlice | None:
    """Returns the slice that a price's filter field and value select, or None if the price has no filter.

    Raises `Invalid` if the meter does not declare the field or the value.
    """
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
            return FilterSlice(index, field, value)
    raise Invalid(f"'{field}' is not one of the meter's filters", "filter_field")


def _are_valid_names(names: Sequence[str], max_count: int, max_length: int) -> bool:
    well_formed = all(0 < len(name) <= max_length and name.isprintable() for name in names)
    distinct = len(names) == len(set(names))
    return well_formed and distinct and 0 < len(names) <= max_count


def check_filters(filters: Sequence[Filter]) -> None:
    if not _are_valid_names([each["field"] for each in filters], MAX_FIELDS, 40):
        raise Invalid(f"must name 1 to {MAX_FIELDS} different fields, of up to 40 characters", "filters")
    if not all(_are_valid_names(each["values"], MAX_VALUES, 100) for each in filters):
        raise Invalid(
            f"must give each field 1 to {MAX_VALUES} different values, of 1 to 100 characters", "filters"
        )
