"""Builds bar charts as plain data. A page shows each chart as a table, and `charts.js` draws it."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from django.db.models import Case, QuerySet, Sum, TextField, Value, When

from catalog.currencies import money, to_major
from catalog.filters import VALUE_TERMINATOR
from catalog.numbers import decimal_text
from usage.levels import read_level
from usage.models import Total
from usage.periods import RatedUsage
from usage.rating import Rate
from usage.tallies import Aggregation, Tally, merge_totals_by, tallies_by_day

MAX_DAYS = 366
MAX_SERIES = 6
# What one day's bar shows for each aggregation, as the caption words it.
DAILY_CAPTIONS = {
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
    # The number as it is shown, such as "$19.70".
    value: str
    # As a percentage of the tallest bar.
    height: int
    number: Decimal | int = 0


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    bars: list[Bar]
    # The `value` of the tallest bar.
    peak: str
    # Set if the chart shows money. The bars' numbers are then minor units of this currency.
    currency: str = ""
    # The same bars split into named parts, such as dimension values. Empty if the chart is not split.
    series: dict[str, list[Bar]] = field(default_factory=dict)
    # False if the series do not add up to the whole, as with peaks. They are then drawn side by side.
    stacked: bool = True

    @property
    def empty(self) -> bool:
        return not any(bar.number for bar in self.bars)

    @property
    def rows(self) -> list[tuple[Bar, ...]]:
        """Returns the table's rows: each bar followed by its series. A row of zeros is left out."""
        return [
            row for row in zip(self.bars, *self.series.values(), strict=True) if any(b.number for b in row)
        ]

    @property
    def drawing(self) -> dict[str, Any]:
        """Returns the JSON data for `charts.js`.

        Floats are used only to size the bars. Every value that is shown for a bar is exact text.
        """
        bars_by_name = self.series or {self.title: self.bars}
        series = [
            {
                "label": name,
                "data": [self._plotted_value(bar) for bar in bars],
                "texts": [bar.value for bar in bars],
            }
            for name, bars in bars_by_name.items()
        ]
        labels = [bar.label for bar in self.bars]
        return {"labels": labels, "series": series, "currency": self.currency, "stacked": self.stacked}

    def _plotted_value(self, bar: Bar) -> float:
        return float(to_major(bar.number, self.currency) if self.currency else bar.number)


def format_number(value: Decimal | int) -> str:
    """Formats a number with thousands separators, such as "1,234.5"."""
    return decimal_text(value, grouped=True)


def percent_of(value: Decimal | int, peak: Decimal | int) -> int:
    """Returns `value` as a percentage of `peak`. Any positive value gives at least 1, so its bar shows."""
    return max(1, int(100 * value / peak)) if value > 0 else 0


def bar_chart(
    title: str,
    caption: str,
    values: Sequence[tuple[str, Decimal | int]],
    show: Callable[[Decimal | int], str] = format_number,
    currency: str = "",
) -> Chart:
    """Makes a chart of (label, number) pairs. `show` formats each number, unless `currency` is given."""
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
    show: Callable[[Decimal | int], str] = format_number,
    currency: str = "",
) -> Chart:
    """Makes a chart with a bar for each day from `first` to `last`, both included.

    A long range is cut at its start, to begin `MAX_DAYS` before `last`.
    """
    first = max(first, last - timedelta(days=MAX_DAYS))
    days = [first + timedelta(days=offset) for offset in range((last - first).days + 1)]
    return bar_chart(
        title, caption, [(f"{day.day} {day:%b}", values.get(day, 0)) for day in days], show, currency
    )


def _by_dimension(totals: QuerySet[Total], rate: Rate) -> dict[str, dict[date, Decimal]]:
    """Returns the daily quantities of the largest dimension values, keyed by the label to show.

    At most `MAX_SERIES` values get a series of their own, and the rest are merged as "(any other)". A SUM
    meter's values are ranked by their sum, and other meters' by their number of events.
    """
    size = Sum("sum" if rate.aggregation == Aggregation.SUM else "events")
    ranked = (
        totals.exclude(dimension="")
        .values_list("dimension")
        .annotate(size=size)
        .order_by("-size", "dimension")
    )
    largest = [value for value, _ in ranked[:MAX_SERIES]]
    if not largest:
        return {}
    part = Case(When(dimension__in=largest, then="dimension"), default=Value(""), output_field=TextField())
    days: dict[str, dict[date, Decimal]] = {value: {} for value in (*largest, "")}
    for (value, day), tally in merge_totals_by(totals.annotate(part=part), "part", "day"):
        days[value][day] = tally.quantity(rate.aggregation)
    series = {}
    for value, quantities in days.items():
        if quantities:
            # On a meter with filters, a dimension is the values of its filter fields, each followed by END.
            label = value if rate.dimension_key else ", ".join(filter(None, value.split(VALUE_TERMINATOR)))
            series[label or "(any other)"] = quantities
    return series


def usage_charts(usage: RatedUsage, first: date, last: date, zone: str = "UTC") -> list[Chart]:
    """Returns a daily chart for each meter of a period's usage.

    The charts run from `first` to `last`. They are extended to any other day that has usage, which happens
    with late events and with usage that accrued while the subscription was past due.
    """
    totals = Total.objects.filter(segment_id__in=usage.segment_ids)
    by_meter, charts = tallies_by_day(totals), []
    for rate in {rate.meter_id: rate for rate in usage.rates}.values():
        days: dict[date, Tally] = defaultdict(Tally)
        for meter_id in rate.meter_ids:
            for day, tally in by_meter[meter_id].items():
                days[day] += tally
        values = {day: tally.quantity(rate.aggregation) for day, tally in days.items()}
        if rate.carries_over and usage.window:
            # A level lasts until an event changes it. So start from the level at which the period began, and
            # fill in the days that have no event.
            level = read_level(
                replace(usage.window, end=usage.window.start, cut=False), rate.event_name, "LAST"
            )
            for day in (first + timedelta(days=offset) for offset in range((last - first).days + 1)):
                peak = max(level, values.get(day, level))
                level = days[day].quantity(Aggregation.LAST) if day in days else level
                values[day] = peak if rate.aggregation == Aggregation.MAX else level
        caption = f"{DAILY_CAPTIONS[Aggregation(rate.aggregation)]} per day ({zone})"
        bounds = min([first, *values]), max([last, *values])
        chart = daily_chart(rate.event_name if rate.only else rate.label, caption, values, *bounds)
        if rate.dimension_key or rate.only:
            split = _by_dimension(totals.filter(meter_id__in=rate.meter_ids), rate)
            series = {name: daily_chart("", "", daily, *bounds).bars for name, daily in split.items()}
            chart = replace(
                chart, series=series, stacked=rate.aggregation not in (Aggregation.MAX, Aggregation.LAST)
            )
        charts.append(chart)
    return charts
