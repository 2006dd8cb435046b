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
from usage.tallies import Aggregation, Tally, merge_totals_by

BucketSize = Literal["day", "month"]

MAX_BUCKETS, MOST_POINTS = 1000, 50_000


@dataclass
class Point:
    """A meter's quantity in the day or month that begins at `start`."""

    start: date
    dimension: str
    quantity: Decimal = ZERO
    events: int = 0


def bucket_starts(first: date, end: date, step: BucketSize) -> list[date]:
    """Returns the first date of each day or month from the one that contains `first`, up to but not `end`."""
    if step == "day":
        bucket_length = relativedelta(days=1)
    else:
        first, bucket_length = first.replace(day=1), relativedelta(months=1)
    starts = list(
        takewhile(
            lambda start: start < end, (first + bucket_length * number for number in range(MAX_BUCKETS + 1))
        )
    )
    if len(starts) > MAX_BUCKETS:
        raise Invalid(f"must be within {MAX_BUCKETS:,} {step}s of the start", "to")
    return starts


def _levels(
    totals: QuerySet[Total],
    tallies: dict[int, dict[date, Tally]],
    starts: Sequence[date],
    today: date,
    peak: bool,
) -> list[Decimal]:
    """Returns the level in each day or month, added up over the subscriptions.

    A subscription's level lasts until its next event, but not past its cancellation or today. Each bucket
    gives its highest level if `peak` is set, and otherwise its last.
    """
    before = totals.filter(day__lt=starts[0]).values_list("segment__subscription").annotate(Max("last"))
    opening = {pk: last[-1] for pk, last in before}
    ended = dict(
        totals.values_list("segment__subscription", "segment__subscription__cancelled_at").distinct()
    )
    sums = [ZERO] * len(starts)
    for pk in {*opening, *tallies}:
        level, cancelled_at = opening.get(pk, ZERO), ended[pk]
        last_day = cancelled_at.date() if cancelled_at else today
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
    step: BucketSize,
    today: date,
    *,
    split: bool = False,
) -> list[Point]:
    """Returns a point for each of `starts`. All `totals` must be of meters that aggregate as `meter` does.

    If `split` is set, there is a point for each dimension value instead, but only where it has events.
    """
    if not starts:
        return []
    end = starts[-1] + (relativedelta(days=1) if step == "day" else relativedelta(months=1))
    # A MAX or LAST quantity is found for each subscription first, and those are then added up.
    adds_up = meter.aggregation in (Aggregation.SUM, Aggregation.COUNT, Aggregation.UNIQUE_COUNT)
    within = totals.filter(day__gte=starts[0], day__lt=end).annotate(
        start=F("day") if step == "day" else TruncMonth("day"),
        part=F("dimension") if split else Value(""),
        whose=Value(0) if adds_up else F("segment__subscription"),
    )
    points = {} if split else {(start, ""): Point(start, "") for start in starts}
    by_subscription: dict[int, dict[date, Tally]] = defaultdict(dict)
    for (start, part, subscription_id), tally in merge_totals_by(within, "start", "part", "whose"):
        named = dimension_in_words(meter.filters, part) if meter.filters and split else part
        point = points.setdefault((start, part), Point(start, named))
        point.quantity = EXACT.add(point.quantity, tally.quantity(meter.aggregation))
        point.events += tally.events
        if meter.carries_over:
            by_subscription[subscription_id][start] = tally
        if len(points) > MOST_POINTS:
            raise Invalid(f"would give more than {MOST_POINTS:,} points; ask for less time", "by")
    if meter.carries_over:
        levels = _levels(totals, by_subscription, starts, today, meter.aggregation == Aggregation.MAX)
        for start, level in zip(starts, levels, strict=True):
            points[start, ""].quantity = level
    return [points[key] for key in sorted(points)]
