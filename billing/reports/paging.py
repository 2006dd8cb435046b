from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django.db.models import Q, QuerySet

ROWS_AT_A_TIME = 2000


def by_time(rows: QuerySet[Any], time: str, start: datetime, end: datetime, *columns: str) -> Iterator[Any]:
    """Named tuples with `id`, the time and the columns, oldest first, in bounded memory."""
    within = rows.filter(**{f"{time}__gte": start, f"{time}__lt": end}).order_by(time, "pk")
    named = within.values_list("id", time, *columns, named=True)
    some = list(named[:ROWS_AT_A_TIME])
    yield from some
    while len(some) == ROWS_AT_A_TIME:
        at, last = getattr(some[-1], time), some[-1].id
        rest = named.filter(Q(**{f"{time}__gt": at}) | Q(pk__gt=last), **{f"{time}__gte": at})
        some = list(rest[:ROWS_AT_A_TIME])
        yield from some
