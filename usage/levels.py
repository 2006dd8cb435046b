"""The quantity of a meter that carries over. It goes by the events' times, whichever period they arrived in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from django.db import connection

from catalog.numbers import EXACT, plain
from catalog.pricing import ZERO, round_half_up

SECOND = timedelta(seconds=1)
PLACES = 9

_READINGS = """
    SELECT at, event_id, quantity FROM usage_level level
    WHERE subscription_id = %(subscription)s AND name = %(name)s
      AND (%(segments)s::bigint[] IS NULL OR segment_id = ANY(%(segments)s::bigint[]))
"""
_UNSTORED = """
    SELECT * FROM unnest(%(at)s::timestamptz[], %(ids)s::bigint[], %(quantities)s::numeric[])
    AS unstored (at, event_id, quantity)
"""
_LATEST = "ORDER BY at DESC, event_id DESC LIMIT 1"


def _latest_before(moment: str) -> str:
    return f"""(
        SELECT * FROM (({_READINGS} AND at < {moment} {_LATEST}) UNION ALL {_UNSTORED} WHERE at < {moment}) r {_LATEST}
    )"""


_WITHIN = "at >= %(start)s AND at < %(end)s"
_IN_FORCE = f"({_latest_before('%(start)s')} UNION ALL {_READINGS} AND {_WITHIN} UNION ALL {_UNSTORED} WHERE {_WITHIN})"
_QUERIES = {
    "LAST": f"SELECT max(quantity) FROM {_latest_before('%(end)s')} r",
    "MAX": f"SELECT max(quantity) FROM {_IN_FORCE} r",
    "TIME_WEIGHTED": f"""
        SELECT sum(quantity * extract(epoch FROM coalesce(until, %(end)s) - since)) FROM (
            SELECT quantity, since, lead(since) OVER (ORDER BY at, event_id) AS until
            FROM {_IN_FORCE} r, greatest(date_trunc('second', at), %(start)s) AS since
        ) steps
    """,
}

# An event that is not stored yet: its time, a number above every id, and its quantity.
Unstored = tuple[datetime, int, Decimal]
# Parts of a period. The last may run to its end.
Spans = tuple[tuple[datetime, datetime | None], ...]


@dataclass(frozen=True)
class Window:
    """A period, as far as its rates and levels depend on it."""

    subscription_id: int
    start: datetime
    end: datetime
    cycle_seconds: int | None = None
    # Whether something cut it short. What was reported in that very second then counts for it too.
    cut: bool = False
    # The segments whose events it can know of. None is all. Only a level reads them.
    segment_ids: Iterable[int] | None = None

    @property
    def seconds(self) -> int:
        return (self.end - self.start) // SECOND

    @property
    def share(self) -> tuple[int, int]:
        """Its seconds, and its cycle's."""
        return (self.seconds, self.cycle_seconds) if self.cycle_seconds else (1, 1)

    def parts(self, spans: Spans) -> list["Window"]:
        return [replace(self, start=start, end=end or self.end) for start, end in spans] or [self]

    def share_of(self, spans: Spans) -> tuple[int, int]:
        if not spans:
            return self.share
        return sum(part.seconds for part in self.parts(spans)), self.cycle_seconds or self.seconds


def read_level(
    window: Window, name: str, aggregation: str, unstored: Sequence[Unstored] = (), spans: Spans = ()
) -> Decimal:
    """A time-weighted one can be of some `spans` alone."""
    if aggregation != "TIME_WEIGHTED":
        return _read(window, name, aggregation, unstored)
    parts = window.parts(spans)
    area = sum(Fraction(_read(part, name, aggregation, unstored)) for part in parts)
    mean = Fraction(area, sum(part.seconds for part in parts) or 1)
    return Decimal(plain(EXACT.scaleb(Decimal(round_half_up(mean * 10**PLACES)), -PLACES)))


def _read(window: Window, name: str, aggregation: str, unstored: Sequence[Unstored]) -> Decimal:
    weighted = aggregation == "TIME_WEIGHTED"
    where: dict[str, Any] = {
        "subscription": window.subscription_id,
        "name": name,
        "segments": None if window.segment_ids is None else list(window.segment_ids),
        "start": window.start,
        "end": window.end + SECOND * (window.cut and not weighted),
    }
    where |= {
        column: [each[at] for each in unstored] for at, column in enumerate(("at", "ids", "quantities"))
    }
    with connection.cursor() as cursor:
        cursor.execute(_QUERIES[aggregation], where)
        found: Decimal = cursor.fetchone()[0] or ZERO
    return found
