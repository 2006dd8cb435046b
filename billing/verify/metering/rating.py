"""Prices the events of one period, to give the usage lines of its invoice."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from fractions import Fraction

from billing.verify.foundation.arithmetic import (
    Facts,
    Tariff,
    round_half_up,
    seconds_between,
    spread_in_proportion,
)
from billing.verify.foundation.events import CustomerEvents, EventCell
from billing.verify.foundation.lines import Line
from billing.verify.foundation.records import Record
from billing.verify.foundation.timeline_entries import Span

# A negative sum, which is priced as 0 and carries into the next period: its meter id, dimension and quantity.
CarryForward = tuple[int, str, Fraction]


@dataclass
class MeteredRate:
    """A metered price as it applies to one period."""

    facts: Facts
    # The tiers' flat fees that earlier periods of the same cycle charged for this meter's name.
    flat_paid: Fraction = Fraction(0)
    # The ids of the meters whose usage this rate prices: its own, and any equivalent meters of other plans.
    # Each maps to True if that meter has the same dimension key, so that rates by dimension apply to it.
    meters: dict[int, bool] = field(default_factory=dict)
    # For a meter that carries over: the level, which is the quantity to bill.
    level: Fraction | None = None
    # For a time-weighted meter: the share of the cycle to bill.
    share: Fraction | None = None
    # For a time-weighted meter in a trial that changed product: the times when the meter's product was the
    # plan. An end of None is the end of the period.
    times: list[tuple[datetime, datetime | None]] = field(default_factory=list)

    @property
    def filter_index(self) -> int:
        """Returns the index, among its meter's filters, of the field that the price filters on."""
        return [each["field"] for each in self.facts["filters"]].index(self.facts["filter_field"])

    @property
    def carry_forward_key(self) -> str:
        """Returns the dimension under which a filtered price's negative sum is stored, or "" with no filter."""
        return (
            f"\x1e{self.filter_index}\x1e{self.facts['filter_value']}"
            if self.facts.get("filter_field")
            else ""
        )

    def applies_to(self, cell: EventCell) -> bool:
        """Returns whether the cell is on one of this rate's meters, and passes its filter if it has one."""
        if cell.meter_id not in self.meters:
            return False
        return (
            not self.carry_forward_key
            or cell.dimension.split("\x1f")[self.filter_index] == self.facts["filter_value"]
        )

    def billed_spans(self, whole: Span) -> list[Span]:
        """Returns the parts of the period `whole` for which the level is billed, which is usually all of it."""
        if not self.times:
            return [whole]
        return [(start, end or whole[1]) for start, end in self.times]


@dataclass
class PeriodUsage:
    """The events that a period has taken, and the rates at which they were last priced."""

    cells: list[EventCell] = field(default_factory=list)
    # By price id.
    rates: dict[int, MeteredRate] = field(default_factory=dict)
    # The spend cap.
    cap: int | None = None
    # The most in tiers' flat fees that the cycle has reached, by meter name. `price_usage` sets this.
    flat_fees: dict[str, Fraction] = field(default_factory=dict)
    # The negative sums that the period carries into the next.
    debts: list[CarryForward] = field(default_factory=list)


def stored_carry_forwards(period: Record | None) -> list[CarryForward]:
    """Returns the negative sums that a stored period says it carried into the next."""
    if not period:
        return []
    return [(meter_id, dimension, Fraction(text)) for meter_id, dimension, text in period.carried_out]


def billable_level(spans: list[Span], readings: list[EventCell], aggregation: str, *, cut: bool) -> Fraction:
    """Returns the quantity to bill for a meter that carries over, from its events in `readings`.

    This is the highest level for MAX, the last for LAST, and the mean to 9 decimal places for TIME_WEIGHTED.
    A level of 100 for 20 days and 400 for 10 has a mean of 200. `cut` is True if the period was cut short.
    """
    found = sum(_level_in_span(span, readings, aggregation, cut) for span in spans)
    if aggregation != "TIME_WEIGHTED":
        return Fraction(found)
    total_seconds = sum(seconds_between(*span) for span in spans) or 1
    return Fraction(round_half_up(Fraction(found * 10**9, total_seconds)), 10**9)


def _level_in_span(span: Span, readings: list[EventCell], aggregation: str, cut: bool) -> Fraction:
    """Returns the span's highest or last level or, for TIME_WEIGHTED, the level summed over its seconds."""
    start, end = span
    if cut and aggregation != "TIME_WEIGHTED":
        # The end was rounded down to a whole second, so events in that second still count.
        end += timedelta(seconds=1)
    # The level is 0 until the first event.
    level = area = Fraction(0)
    levels: list[Fraction] = []
    since = start
    for cell in sorted(readings, key=lambda cell: (cell.at, cell.reading)):
        if cell.at < start:
            level = Fraction(cell.sum)
            levels = [level]
        elif cell.at < end:
            at = cell.at.replace(microsecond=0)
            area += level * seconds_between(since, at)
            level, since = Fraction(cell.sum), at
            levels.append(level)
    if aggregation == "TIME_WEIGHTED":
        return area + level * seconds_between(since, end)
    if aggregation == "MAX":
        return max(levels, default=Fraction(0))
    return level


def offsets_in_trial(tab: PeriodUsage) -> list[CarryForward]:
    """Returns the adjustments that offset negative sums between the products of a trial.

    A trial that changes product prices each product's usage on its own meters. A meter with a negative sum
    hands that sum to the first meter of the same name whose sum is positive. So sums of -30 and 100 are
    billed as 0 and 70.
    """
    sum_meters = {
        rate.facts["meter_id"]: rate.facts
        for rate in tab.rates.values()
        if rate.facts["aggregation"] == "SUM"
    }
    reported = [(cell.meter_id, cell.dimension, Fraction(cell.sum)) for cell in tab.cells]
    offsets: list[CarryForward] = []
    for meter_id, facts in sum_meters.items():
        entries = [*reported, *offsets]
        totals = {each: sum(quantity for of, _, quantity in entries if of == each) for each in sum_meters}
        receivers = [
            each
            for each in sum_meters
            if sum_meters[each]["event_name"] == facts["event_name"] and totals[each] > 0
        ]
        if receivers and totals[meter_id] < 0:
            same_dimensions = sum_meters[receivers[0]]["dimension_key"] == facts["dimension_key"]
            for of, dimension, quantity in entries:
                if of == meter_id:
                    offsets.append((meter_id, dimension, -quantity))
                    offsets.append((receivers[0], dimension if same_dimensions else "", quantity))
    return offsets


def price_usage(events: CustomerEvents, tab: PeriodUsage, debts: list[CarryForward]) -> list[Line]:
    """Returns a period's usage lines, and sets `tab.flat_fees`.

    Each rate gets one line, and one more for each dimension value that has its own rate and was used. `debts`
    are added to the quantities. If the lines exceed the spend cap, the cap is spread over them.
    """
    lines: list[Line] = []
    # The tiers' flat fees reached so far, by meter name and then by meter id.
    flat_fees_reached: dict[str, dict[int, Fraction]] = defaultdict(dict)
    for price_id, rate in tab.rates.items():
        facts, dimension_rates = rate.facts, rate.facts["dimension_table"]
        # Both are keyed by the line's dimension, which is "" for usage without a rate of its own.
        cells: dict[str, list[EventCell]] = defaultdict(list)
        carried: dict[str, Fraction] = defaultdict(Fraction)
        for cell in tab.cells:
            if rate.applies_to(cell):
                has_own_rate = rate.meters[cell.meter_id] and cell.dimension in dimension_rates
                cells[cell.dimension if has_own_rate else ""].append(cell)
        for meter_id, dimension, quantity in debts:
            if meter_id in rate.meters and (dimension == rate.carry_forward_key or not facts.get("filters")):
                has_own_rate = rate.meters[meter_id] and dimension in dimension_rates
                carried[dimension if has_own_rate else ""] += quantity

        # Flat fees are charged once a cycle for each meter name, so count what other meters of this name
        # reached.
        reached = flat_fees_reached[facts["event_name"]]
        by_other_meters = [fees for meter_id, fees in reached.items() if meter_id != facts["meter_id"]]
        flat_paid = max([rate.flat_paid, *by_other_meters])
        base_tariff = Tariff.from_facts(facts["tariff"])
        for dimension in [*sorted({*cells, *carried} - {""}), ""]:
            tariff = (
                replace(base_tariff, rate=Fraction(dimension_rates[dimension])) if dimension else base_tariff
            )
            if rate.level is None:
                quantity = events.quantity(facts["aggregation"], cells[dimension]) + carried[dimension]
            else:
                quantity = rate.level
            amount, flat = tariff.price(quantity, flat_paid)
            if rate.share is not None:
                # A time-weighted meter prorates its flat fees with the rest, so they are not charged just
                # once.
                amount, flat = tariff.price(quantity, share=rate.share)[0], Fraction(0)
            reached[facts["meter_id"]] = max(flat_paid, flat, reached.get(facts["meter_id"], flat))
            event_count = sum(cell.events for cell in cells[dimension])
            lines.append(
                Line(
                    "USAGE",
                    amount,
                    quantity,
                    price_id,
                    dimension,
                    tariff=tariff,
                    events=event_count,
                    name=facts["event_name"],
                )
            )

    tab.flat_fees = {name: max(fees.values()) for name, fees in flat_fees_reached.items()}
    amounts = [line.amount for line in lines]
    if tab.cap is not None and sum(amounts) > tab.cap:
        return [
            replace(line, amount=share)
            for line, share in zip(lines, spread_in_proportion(tab.cap, amounts), strict=True)
        ]
    return lines
