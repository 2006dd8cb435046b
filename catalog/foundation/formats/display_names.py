"""The name by which pages and the audit log call a row."""

from functools import singledispatch


@singledispatch
def display_name(row: object) -> str:
    """Returns what a person would call the row. A model whose `str` is only an id registers a better name."""
    return str(row)
