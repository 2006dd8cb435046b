"""Cursors for paging through a list.

A cursor is the signed sort keys of a page's last row. It therefore stays valid when rows are added, are
deleted, or stop matching the filter.
"""

from typing import TypeVar

from django.core import signing
from django.db import models

from catalog.foundation.refusals import Invalid

M = TypeVar("M", bound=models.Model)


def _order(rows: models.QuerySet[M]) -> list[str]:
    """Returns the columns that `rows` are sorted by. The last one must be unique, to break ties."""
    return [str(column) for column in rows.query.order_by]


def _signer(rows: models.QuerySet[M]) -> signing.Signer:
    return signing.Signer(salt=f"cursor {rows.model._meta.label} {_order(rows)}", sep=".")


def cursor_at(rows: models.QuerySet[M], last: M) -> str:
    """Returns the cursor of the page that follows the row `last`."""
    return _signer(rows).sign_object([str(getattr(last, column.lstrip("-"))) for column in _order(rows)])


def after_cursor(rows: models.QuerySet[M], cursor: str) -> models.QuerySet[M]:
    """Narrows `rows` to those that sort after the cursor. Refuses a cursor of another model or order."""
    try:
        keys = _signer(rows).unsign_object(cursor)
    except signing.BadSignature:
        raise Invalid("is not a nextCursor of this list, in this order", "cursor") from None
    beyond = models.Q(pk=None)
    for column, key in reversed(list(zip(_order(rows), keys, strict=True))):
        comparison = "lt" if column.startswith("-") else "gt"
        further = f"{column.lstrip('-')}__{comparison}"
        # For the order (a, b) this builds `a >= x AND (a > x OR b > y)`. The `>=` lets an index scan start at x.
        beyond = models.Q(**{f"{further}e": key}) & (models.Q(**{further: key}) | beyond)
    return rows.filter(beyond)
