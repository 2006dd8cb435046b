"""Bar charts as plain data. The template draws them with HTML and CSS alone."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal

from catalog.numbers import plain
from usage.levels import read_level
from usage.models import Total
from usage.periods import Usage
from usage.tallies import Aggregation, Tally, tallies_by_day

MOST_DAYS = 366
DAILY = {
    Aggregation.SUM: "Sum",
    Aggregation.MAX: "Peak",
    Aggregation.LAST: "Last value",
    Aggregation.TIME_WEIGHTED: "Last level",
    Aggregation.COUNT: "Events",
    Aggregation.UNIQUE_COUNT: "New values",
}


@dataclass(frozen=True)
class Bar:
    label: str
    value: str
    # In percent of the tallest.
    height: int


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    bars: list[Bar]
    peak: str

    @property
    def empty(self) -> bool:
        return not any(bar.height for bar in self.bars)


def grouped(value: Decimal | int) -> str:
    return plain(value, grouped=True)


def percent_of(value: Decimal | int, peak: Decimal | int) -> int:
    """At least 1 for anything above nothing, so that a small bar still shows."""
    return max(1, int(100 * value / peak)) if value > 0 else 0


def bar_chart(
    title: str,
    caption: str,
    values: Sequence[tuple[str, Decimal | int]],
    show: Callable[[Decimal | int], str],
) -> Chart:
    peak = max((value for _, value in values), default=0)
    return Chart(
        title,
        caption,
        [Bar(label, show(value), percent_of(value, peak)) for label, value in values],
        show(peak),
    )


def daily_chart(
    title: str,
    caption: str,
    values: Mapping[date, Decimal | int],
    first: date,
    last: date,
    show: Callable[[Decimal | int], str] = grouped,
) -> Chart:
    first = max(first, last - timedelta(days=MOST_DAYS))
    days = [first + timedelta(days=offset) for offset in range((last - first).days + 1)]
    return bar_chart(title, caption, [(f"{day.day} {day:%b}", values.get(day, 0)) for day in days], show)


def usage_charts(usage: Usage, first: date, last: date, zone: str = "UTC") -> list[Chart]:
    """One for each meter. Late and accrued events stretch the days beyond the period's own."""
    by_meter = tallies_by_day(Total.objects.filter(segment_id__in=usage.segment_ids))
    charts = []
    for rate in {rate.meter_id: rate for rate in usage.rates}.values():
        days: dict[date, Tally] = defaultdict(Tally)
        for day, tally in (each for meter_id in rate.meter_ids for each in by_meter[meter_id].items()):
            days[day] += tally
        values = {day: tally.quantity(rate.aggregation) for day, tally in days.items()}
        if rate.carries_over and usage.window:
            level = read_level(
                replace(usage.window, end=usage.window.start, cut=False), rate.event_name, "LAST"
            )
            for day in (first + timedelta(days=offset) for offset in range((last - first).days + 1)):
                peak = max(level, values.get(day, level))
                level = days[day].quantity(Aggregation.LAST) if day in days else level
                values[day] = peak if rate.aggregation == Aggregation.MAX else level
        caption = f"{DAILY[Aggregation(rate.aggregation)]} per day ({zone})"
        charts.append(daily_chart(rate.label, caption, values, min([first, *values]), max([last, *values])))
    return charts
