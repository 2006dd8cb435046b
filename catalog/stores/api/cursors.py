"""A cursor holds the sort keys of a page's last row, so it stays true when rows come, go or leave a filter."""

from typing import TypeVar

from django.core import signing
from django.db import models

from catalog.foundation.refusals import Invalid

M = TypeVar("M", bound=models.Model)


def _order(rows: models.QuerySet[M]) -> list[str]:
    """It ends with a column in which no two rows are alike."""
    return [str(column) for column in rows.query.order_by]


def _signer(rows: models.QuerySet[M]) -> signing.Signer:
    return signing.Signer(salt=f"cursor {rows.model._meta.label} {_order(rows)}", sep=".")


def cursor_at(rows: models.QuerySet[M], last: M) -> str:
    return _signer(rows).sign_object([str(getattr(last, column.lstrip("-"))) for column in _order(rows)])


def after_cursor(rows: models.QuerySet[M], cursor: str) -> models.QuerySet[M]:
    try:
        keys = _signer(rows).unsign_object(cursor)
    except signing.BadSignature:
        raise Invalid("is not a nextCursor of this list, in this order", "cursor") from None
    beyond = models.Q(pk=None)
    for column, key in reversed(list(zip(_order(rows), keys, strict=True))):
        further = f"{column.lstrip('-')}__{'lt' if column.startswith('-') else 'gt'}"
        # The first part says where an index can start.
        beyond = models.Q(**{f"{further}e": key}) & (models.Q(**{further: key}) | beyond)
    return rows.filter(beyond)
