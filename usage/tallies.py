"""Counting: what each meter adds up to over some segments, read from totals and never from events."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from django.db.models import Count, Max, QuerySet, Sum

from catalog.models import Meter
from catalog.numbers import EXACT, plain
from catalog.pricing import ZERO
from usage.models import DistinctValue, Total

Aggregation = Meter.Aggregation


@dataclass(frozen=True)
class Tally:
    events: int = 0
    sum: Decimal = ZERO
    max: Decimal | None = None
    last: tuple[Decimal, ...] = ()
    distinct: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        """Only for tallies that share no distinct value."""
        return Tally(
            self.events + other.events,
            EXACT.add(self.sum, other.sum),
            max((peak for peak in (self.max, other.max) if peak is not None), default=None),
            max(self.last, other.last),
            self.distinct + other.distinct,
        )

    def __str__(self) -> str:
        last = f" (event {self.last[1]} at {plain(self.last[0])})" if self.last else ""
        figures = ", ".join(f"{name.lower()} {plain(self.quantity(name))}" for name in ("SUM", "MAX", "LAST"))
        return f"{self.events} events, {figures}{last}"

    def quantity(self, aggregation: str) -> Decimal:
        match Aggregation(aggregation):
            case Aggregation.SUM:
                return self.sum
            case Aggregation.MAX:
                return self.max or ZERO
            case Aggregation.LAST:
                return self.last[-1] if self.last else ZERO
            case Aggregation.COUNT:
                return Decimal(self.events)
            case Aggregation.UNIQUE_COUNT:
                return Decimal(self.distinct)


# By meter id, then by dimension. A meter with no dimension key has the one dimension "".
Tallies = dict[int, dict[str, Tally]]

_MERGE = (Sum("events"), Sum("sum"), Max("max"), Max("last"), Sum("new_values"))


def read_tallies(segment_ids: Collection[int]) -> Tallies:
    tallies: Tallies = defaultdict(dict)
    totals = Total.objects.filter(segment_id__in=segment_ids)
    for meter_id, dimension, events, total, peak, last, distinct in totals.values_list(
        "meter_id", "dimension"
    ).annotate(*_MERGE):
        if distinct and len(segment_ids) > 1:
            values = DistinctValue.objects.filter(segment_id__in=segment_ids, meter_id=meter_id)
            distinct = values.aggregate(count=Count("value", distinct=True))["count"]
        tallies[meter_id][dimension] = Tally(events, total, peak, tuple(last), distinct)
    return tallies


def tallies_by_day(totals: QuerySet[Total]) -> dict[int, dict[date, Tally]]:
    days: dict[int, dict[date, Tally]] = defaultdict(dict)
    for meter_id, day, events, total, peak, last, distinct in totals.values_list("meter_id", "day").annotate(
        *_MERGE
    ):
        days[meter_id][day] = Tally(events, total, peak, tuple(last), distinct)
    return days
