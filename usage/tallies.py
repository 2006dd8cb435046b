"""Adds up each meter's usage over some segments. It reads the running totals, and never the events."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Any

from django.db.models import Case, Count, F, Func, Max, Q, QuerySet, Sum, TextField, Value, When

from catalog.foundation.database.prepared_querysets import Prepared, in_placeholder, number_array
from catalog.foundation.database.prepared_sql import text_array
from catalog.models import Meter
from catalog.numbers import EXACT, decimal_text
from catalog.pricing import ZERO
from usage.models import DistinctValue, Total

Aggregation = Meter.Aggregation


@dataclass(frozen=True)
class Tally:
    """A summary of some events, from which the quantity under any aggregation can be read."""

    events: int = 0
    sum: Decimal = ZERO
    max: Decimal | None = None
    # The latest event, as (event time in seconds, event id, quantity). Empty if there are no events.
    last: tuple[Decimal, ...] = ()
    # The number of distinct values, for a UNIQUE_COUNT meter.
    distinct: int = 0
    # The quantity of a meter that carries over, from `usage.levels`. If set, it overrides the other figures.
    level: Decimal | None = None

    def __add__(self, other: "Tally") -> "Tally":
        """Combines two tallies. The distinct count is right only if they have no counted value in common."""
        return Tally(
            self.events + other.events,
            EXACT.add(self.sum, other.sum),
            max((peak for peak in (self.max, other.max) if peak is not None), default=None),
            max(self.last, other.last),
            self.distinct + other.distinct,
            self.level if other.level is None else other.level,
        )

    def __str__(self) -> str:
        last = f" (event {self.last[1]} at {decimal_text(self.last[0])})" if self.last else ""
        figures = ", ".join(
            f"{name.lower()} {decimal_text(self.quantity(name))}" for name in ("SUM", "MAX", "LAST")
        )
        return f"{self.events} events, {figures}{last}"

    def quantity(self, aggregation: str) -> Decimal:
        if self.level is not None:
            return self.level
        match Aggregation(aggregation):
            case Aggregation.SUM:
                return self.sum
            case Aggregation.MAX:
                return self.max or ZERO
            case Aggregation.LAST | Aggregation.TIME_WEIGHTED:
                return self.last[-1] if self.last else ZERO
            case Aggregation.COUNT:
                return Decimal(self.events)
            case Aggregation.UNIQUE_COUNT:
                return Decimal(self.distinct)


# Tallies by meter id, then by dimension. A meter with no dimension key or filters has only the dimension "".
Tallies = dict[int, dict[str, Tally]]


def _grouped(totals: QuerySet[Total], *keys: str) -> QuerySet[Total, Any]:
    return totals.values_list(*keys).annotate(
        Sum("events"), Sum("sum"), Max("max"), Max("last"), Sum("new_values")
    )


def _to_tallies(rows: Iterable[Any]) -> Iterator[tuple[tuple[Any, ...], Tally]]:
    for *key, events, total, peak, last, distinct in rows:
        yield tuple(key), Tally(events, total, peak, tuple(last), distinct)


def merge_totals_by(totals: QuerySet[Total], *keys: str) -> Iterator[tuple[tuple[Any, ...], Tally]]:
    """Groups the totals by the fields named in `keys`, and yields each group's key values and tally."""
    return _to_tallies(_grouped(totals, *keys))


def count_distinct(segment_ids: Collection[int], meter_ids: Collection[int]) -> int:
    values = DistinctValue.objects.filter(segment_id__in=segment_ids, meter_id__in=meter_ids)
    return int(values.aggregate(count=Count("value", distinct=True))["count"])


def _by_line(totals: QuerySet[Total], is_rated: Q | Func | None) -> QuerySet[Total]:
    """Annotates each total with its invoice line: its dimension if that has a rate of its own, or else "".

    Values with no rate of their own share one price, so the database can add them up however many there
    are. If `is_rated` is None, every dimension is kept apart.
    """
    if is_rated is None:
        return totals.annotate(line=F("dimension"))
    return totals.annotate(
        line=Case(When(is_rated, then="dimension"), default=Value(""), output_field=TextField())
    )


def _of_segments(is_rated: Func | None) -> Prepared[Total]:
    return Prepared(
        lambda: _grouped(
            _by_line(Total.objects.filter(in_placeholder("segment", "ids")), is_rated), "meter_id", "line"
        )
    )


_BY_DIMENSION, _BY_RATED_VALUE = (
    _of_segments(None),
    _of_segments(in_placeholder("dimension", "rated", "text")),
)


def read_tallies(segment_ids: Collection[int], rated: Collection[str] | None = None) -> Tallies:
    """Returns the segments' tallies. If `rated` is given, all dimensions outside it are merged under ""."""
    tallies: Tallies = defaultdict(dict)
    query = _BY_DIMENSION if rated is None else _BY_RATED_VALUE
    for (meter_id, dimension), tally in _to_tallies(
        query.rows(ids=number_array(segment_ids), rated=text_array(rated or ()))
    ):
        # Segments can share values, so their distinct counts cannot simply be added.
        if tally.distinct and len(segment_ids) > 1:
            tally = replace(tally, distinct=count_distinct(segment_ids, [meter_id]))
        tallies[meter_id][dimension] = tally
    return tallies


def tallies_by_day(totals: QuerySet[Total]) -> dict[int, dict[date, Tally]]:
    days: dict[int, dict[date, Tally]] = defaultdict(dict)
    for (meter_id, day), tally in merge_totals_by(totals, "meter_id", "day"):
        days[meter_id][day] = tally
    return days


def tallies_by_subscription(
    totals: QuerySet[Total], rated: Collection[str] | None = None
) -> dict[int, Tallies]:
    tallies: dict[int, Tallies] = defaultdict(lambda: defaultdict(dict))
    for (subscription_id, meter_id, dimension), tally in merge_totals_by(
        _by_line(totals, None if rated is None else Q(dimension__in=rated)),
        "segment__subscription",
        "meter_id",
        "line",
    ):
        tallies[subscription_id][meter_id][dimension] = tally
    return tallies
