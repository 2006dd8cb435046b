"""A meter's quantity by day or by month, read from the running totals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import takewhile
from typing import Literal

from dateutil.relativedelta import relativedelta
from django.db.models import F, Max, QuerySet, Value
from django.db.models.functions import TruncMonth

from catalog.filters import dimension_in_words
from catalog.foundation.refusals import Invalid
from catalog.models import Meter
from catalog.numbers import EXACT
from catalog.pricing import ZERO
from usage.models import Total
from usage.tallies import Aggregation, Tally, merged

Step = Literal["day", "month"]

MOST_STEPS, MOST_POINTS = 1000, 50_000


@dataclass
class Point:
    start: date
    dimension: str
    quantity: Decimal = ZERO
    events: int = 0


def steps_between(first: date, end: date, step: Step) -> list[date]:
    first, one = (
        (first, relativedelta(days=1)) if step == "day" else (first.replace(day=1), relativedelta(months=1))
    )
    starts = list(
        takewhile(lambda start: start < end, (first + one * number for number in range(MOST_STEPS + 1)))
    )
    if len(starts) > MOST_STEPS:
        raise Invalid(f"must be within {MOST_STEPS:,} {step}s of the start", "to")
    return starts


def _levels(
    totals: QuerySet[Total],
    tallies: dict[int, dict[date, Tally]],
    starts: Sequence[date],
    today: date,
    peak: bool,
) -> list[Decimal]:
    """Each subscription's level lasts until its next event, and no longer than it does itself."""
    before = totals.filter(day__lt=starts[0]).values_list("segment__subscription").annotate(Max("last"))
    opening = {pk: last[-1] for pk, last in before}
    ended = dict(
        totals.values_list("segment__subscription", "segment__subscription__cancelled_at").distinct()
    )
    sums = [ZERO] * len(starts)
    for pk in {*opening, *tallies}:
        level, last_day = opening.get(pk, ZERO), end.date() if (end := ended[pk]) else today
        for index, start in enumerate(starts):
            tally, shown = tallies[pk].get(start), level
            if tally:
                level = tally.quantity(Aggregation.LAST)
                shown = max(shown, tally.quantity(Aggregation.MAX)) if peak else level
            if tally or start <= last_day:
                sums[index] = EXACT.add(sums[index], shown)
    return sums


def usage_series(
    totals: QuerySet[Total],
    meter: Meter,
    starts: Sequence[date],
    step: Step,
    today: date,
    *,
    split: bool = False,
) -> list[Point]:
    """`totals` are of meters that count as `meter` does. With `split`, a dimension with no events has no point."""
    if not starts:
        return []
    end = starts[-1] + (relativedelta(days=1) if step == "day" else relativedelta(months=1))
    adds_up = meter.aggregation in (Aggregation.SUM, Aggregation.COUNT, Aggregation.UNIQUE_COUNT)
    within = totals.filter(day__gte=starts[0], day__lt=end).annotate(
        start=F("day") if step == "day" else TruncMonth("day"),
        part=F("dimension") if split else Value(""),
        whose=Value(0) if adds_up else F("segment__subscription"),
    )
    points = {} if split else {(start, ""): Point(start, "") for start in starts}
    by_subscription: dict[int, dict[date, Tally]] = defaultdict(dict)
    for (start, part, whose), tally in merged(within, "start", "part", "whose"):
        named = dimension_in_words(meter.filters, part) if meter.filters and split else part
        point = points.setdefault((start, part), Point(start, named))
        point.quantity, point.events = (
            EXACT.add(point.quantity, tally.quantity(meter.aggregation)),
            point.events + tally.events,
        )
        if meter.carries_over:
            by_subscription[whose][start] = tally
        if len(points) > MOST_POINTS:
            raise Invalid(f"would give more than {MOST_POINTS:,} points; ask for less time", "by")
    if meter.carries_over:
        levels = _levels(totals, by_subscription, starts, today, meter.aggregation == Aggregation.MAX)
        for start, level in zip(starts, levels, strict=True):
            points[start, ""].quantity = level
    return [points[key] for key in sorted(points)]
