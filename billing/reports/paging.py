"""Reads a large queryset in time order, one page at a time."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django.db.models import Q, QuerySet

ROWS_AT_A_TIME = 2000


def iterate_by_time(
    rows: QuerySet[Any], time: str, start: datetime, end: datetime, *columns: str
) -> Iterator[Any]:
    """Yields the rows whose `time` column is from `start` until just before `end`, oldest first.

    Each row is a named tuple of `id`, the time and `columns`. Only one page is in memory at once. Each page
    continues after the time and id of the row before it.
    """
    within = rows.filter(**{f"{time}__gte": start, f"{time}__lt": end}).order_by(time, "pk")
    named = within.values_list("id", time, *columns, named=True)
    page = list(named[:ROWS_AT_A_TIME])
    yield from page
    while len(page) == ROWS_AT_A_TIME:
        at, last = getattr(page[-1], time), page[-1].id
        rest = named.filter(Q(**{f"{time}__gt": at}) | Q(pk__gt=last), **{f"{time}__gte": at})
        page = list(rest[:ROWS_AT_A_TIME])
        yield from page
