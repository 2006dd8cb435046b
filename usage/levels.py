"""Computes the quantity of a meter that carries its level over, such as seats or gigabytes stored.

Each event sets the level from its time on. Only the events' times matter, and not the period in which they
arrived.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

from django.db import connection

from catalog.numbers import EXACT, decimal_text
from catalog.pricing import ZERO, round_half_up

SECOND = timedelta(seconds=1)
PLACES = 9

_STORED = """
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
        SELECT * FROM (({_STORED} AND at < {moment} {_LATEST}) UNION ALL {_UNSTORED} WHERE at < {moment}) r {_LATEST}
    )"""


_WITHIN = "at >= %(start)s AND at < %(end)s"
# Every level that applies during the window: the one that it starts with, and those set within it.
_IN_FORCE = (
    f"({_latest_before('%(start)s')} UNION ALL {_STORED} AND {_WITHIN} UNION ALL {_UNSTORED} WHERE {_WITHIN})"
)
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

# An event that is not stored yet: its time, a placeholder id above every real id, and its quantity.
UnstoredLevel = tuple[datetime, int, Decimal]
# Parts of a period, each as (start, end). The last may have an end of None, which means the period's end.
Spans = tuple[tuple[datetime, datetime | None], ...]


@dataclass(frozen=True)
class PeriodWindow:
    """The facts about a period that its rates and levels depend on."""

    subscription_id: int
    start: datetime
    end: datetime
    # The length of the whole billing cycle, if the period is only a part of one.
    cycle_seconds: int | None = None
    # True if the period was cut short, as by a change of plan. An event in the very second of the cut then
    # counts towards a LAST or MAX level too.
    cut: bool = False
    # The segments whose events may be read when finding a level. None means all of them.
    segment_ids: Iterable[int] | None = None

    @property
    def seconds(self) -> int:
        return (self.end - self.start) // SECOND

    @property
    def share(self) -> tuple[int, int]:
        """Returns the period's share of its cycle as (seconds, cycle seconds), or (1, 1) if it is whole."""
        return (self.seconds, self.cycle_seconds) if self.cycle_seconds else (1, 1)

    def parts(self, spans: Spans) -> list["PeriodWindow"]:
        """Returns a window for each span, or just this window if there are no spans."""
        return [replace(self, start=start, end=end or self.end) for start, end in spans] or [self]

    def share_of(self, spans: Spans) -> tuple[int, int]:
        """Returns the spans' share of the cycle. With no spans, returns the whole period's share."""
        if not spans:
            return self.share
        return sum(part.seconds for part in self.parts(spans)), self.cycle_seconds or self.seconds


def read_level(
    window: PeriodWindow,
    name: str,
    aggregation: str,
    unstored: Sequence[UnstoredLevel] = (),
    spans: Spans = (),
) -> Decimal:
    """Returns the window's quantity for the meter called `name`: its last, highest or mean level.

    The mean is weighted by time. A level of 10 for 20 days and 40 for 10 days gives (200 + 400) / 30 = 20.
    `spans` limits the mean to those parts of the window. `unstored` adds events that are not stored yet.
    """
    if aggregation != "TIME_WEIGHTED":
        return _read(window, name, aggregation, unstored)
    parts = window.parts(spans)
    area = sum(Fraction(_read(part, name, aggregation, unstored)) for part in parts)
    mean = Fraction(area, sum(part.seconds for part in parts) or 1)
    return Decimal(decimal_text(EXACT.scaleb(Decimal(round_half_up(mean * 10**PLACES)), -PLACES)))


def _read(window: PeriodWindow, name: str, aggregation: str, unstored: Sequence[UnstoredLevel]) -> Decimal:
    """Returns the last or the highest level or, for a time-weighted meter, the sum of level times seconds."""
    weighted = aggregation == "TIME_WEIGHTED"
    end = window.end
    if window.cut and not weighted:
        end += SECOND
    parameters: dict[str, Any] = {
        "subscription": window.subscription_id,
        "name": name,
        "segments": None if window.segment_ids is None else list(window.segment_ids),
        "start": window.start,
        "end": end,
    }
    parameters |= {
        column: [each[position] for each in unstored]
        for position, column in enumerate(("at", "ids", "quantities"))
    }
    with connection.cursor() as cursor:
        cursor.execute(_QUERIES[aggregation], parameters)
        found: Decimal = cursor.fetchone()[0] or ZERO
    return found
