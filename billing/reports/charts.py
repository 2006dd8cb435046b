"""Bar charts as plain data. A page shows each as a table, and a script draws it."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from django.db.models import Case, QuerySet, Sum, TextField, Value, When

from catalog.currencies import money, to_major
from catalog.filters import END
from catalog.numbers import plain
from usage.levels import read_level
from usage.models import Total
from usage.periods import Usage
from usage.rating import Rate
from usage.tallies import Aggregation, Tally, merged, tallies_by_day

MOST_DAYS = 366
MOST_SERIES = 6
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
    number: Decimal | int = 0


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    bars: list[Bar]
    peak: str
    # Where its numbers are minor units.
    currency: str = ""
    # The bars again, split by dimension.
    series: dict[str, list[Bar]] = field(default_factory=dict)
    # False where the parts do not add up to the whole, as peaks do not.
    stacked: bool = True

    @property
    def empty(self) -> bool:
        return not any(bar.number for bar in self.bars)

    @property
    def rows(self) -> list[tuple[Bar, ...]]:
        return [
            row for row in zip(self.bars, *self.series.values(), strict=True) if any(b.number for b in row)
        ]

    @property
    def drawing(self) -> dict[str, Any]:
        """For the script. Floats only place the bars: every figure that is shown is text."""
        series = [
            {
                "label": name,
                "data": [
                    float(to_major(b.number, self.currency) if self.currency else b.number) for b in bars
                ],
                "texts": [bar.value for bar in bars],
            }
            for name, bars in (self.series or {self.title: self.bars}).items()
        ]
        labels = [bar.label for bar in self.bars]
        return {"labels": labels, "series": series, "currency": self.currency, "stacked": self.stacked}


def grouped(value: Decimal | int) -> str:
    return plain(value, grouped=True)


def percent_of(value: Decimal | int, peak: Decimal | int) -> int:
    """At least 1 for anything above nothing, so that a small bar still shows."""
    return max(1, int(100 * value / peak)) if value > 0 else 0


def bar_chart(
    title: str,
    caption: str,
    values: Sequence[tuple[str, Decimal | int]],
    show: Callable[[Decimal | int], str] = grouped,
    currency: str = "",
) -> Chart:
    show = partial(money, currency=currency) if currency else show
    peak = max((value for _, value in values), default=0)
    bars = [Bar(label, show(value), percent_of(value, peak), value) for label, value in values]
    return Chart(title, caption, bars, show(peak), currency)


def daily_chart(
    title: str,
    caption: str,
    values: Mapping[date, Decimal | int],
    first: date,
    last: date,
    show: Callable[[Decimal | int], str] = grouped,
    currency: str = "",
) -> Chart:
    first = max(first, last - timedelta(days=MOST_DAYS))
    days = [first + timedelta(days=offset) for offset in range((last - first).days + 1)]
    return bar_chart(
        title, caption, [(f"{day.day} {day:%b}", values.get(day, 0)) for day in days], show, currency
    )


def _by_dimension(totals: QuerySet[Total], rate: Rate) -> dict[str, dict[date, Decimal]]:
    """The largest values, and the rest as one."""
    size = Sum("sum" if rate.aggregation == Aggregation.SUM else "events")
    ranked = (
        totals.exclude(dimension="")
        .values_list("dimension")
        .annotate(size=size)
        .order_by("-size", "dimension")
    )
    if not (largest := [value for value, _ in ranked[:MOST_SERIES]]):
        return {}
    part = Case(When(dimension__in=largest, then="dimension"), default=Value(""), output_field=TextField())
    days: dict[str, dict[date, Decimal]] = {value: {} for value in (*largest, "")}
    for (value, day), tally in merged(totals.annotate(part=part), "part", "day"):
        days[value][day] = tally.quantity(rate.aggregation)
    return {
        (value if rate.dimension_key else ", ".join(filter(None, value.split(END)))) or "(any other)": its
        for value, its in days.items()
        if its
    }


def usage_charts(usage: Usage, first: date, last: date, zone: str = "UTC") -> list[Chart]:
    """One for each meter. Late and accrued events stretch the days beyond the period's own."""
    totals = Total.objects.filter(segment_id__in=usage.segment_ids)
    by_meter, charts = tallies_by_day(totals), []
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
        bounds = min([first, *values]), max([last, *values])
        chart = daily_chart(rate.event_name if rate.only else rate.label, caption, values, *bounds)
        if rate.dimension_key or rate.only:
            split = _by_dimension(totals.filter(meter_id__in=rate.meter_ids), rate)
            series = {name: daily_chart("", "", its, *bounds).bars for name, its in split.items()}
            chart = replace(
                chart, series=series, stacked=rate.aggregation not in (Aggregation.MAX, Aggregation.LAST)
            )
        charts.append(chart)
    return charts
