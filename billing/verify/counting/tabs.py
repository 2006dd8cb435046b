"""What the events that a period has taken in come to."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from fractions import Fraction

from billing.verify.basics.arithmetic import Facts, Tariff, nearest, seconds, share_out
from billing.verify.basics.events import Cell, Events
from billing.verify.basics.lines import Line
from billing.verify.basics.moves import Span
from billing.verify.basics.records import Row

# A negative sum: its meter, its dimension and its quantity.
Debt = tuple[int, str, Fraction]


@dataclass
class Rate:
    facts: Facts
    # Tiers' flat fees that earlier parts of the cycle charged under its name.
    flat_paid: Fraction = Fraction(0)
    # The meters whose usage it prices, each with whether its dimensions count.
    meters: dict[int, bool] = field(default_factory=dict)
    # Where it carries over: its quantity. Where it is time-weighted: the part of the cycle that is billed.
    level: Fraction | None = None
    share: Fraction | None = None
    # The plans that a trial has left bill time-weighted levels for their own time. None runs to the end.
    times: list[tuple[datetime, datetime | None]] = field(default_factory=list)

    @property
    def place(self) -> int:
        """Of the field that it filters on, among its meter's."""
        return [each["field"] for each in self.facts["filters"]].index(self.facts["filter_field"])

    @property
    def debtor(self) -> str:
        """What its negative sum is kept under, if it has a filter."""
        return f"\x1e{self.place}\x1e{self.facts['filter_value']}" if self.facts.get("filter_field") else ""

    def takes(self, cell: Cell) -> bool:
        if cell.meter_id not in self.meters:
            return False
        return not self.debtor or cell.dimension.split("\x1f")[self.place] == self.facts["filter_value"]

    def spans(self, whole: Span) -> list[Span]:
        return [(start, end or whole[1]) for start, end in self.times] or [whole]


@dataclass
class Tab:
    """What a period has taken in, and how it was last priced."""

    cells: list[Cell] = field(default_factory=list)
    rates: dict[int, Rate] = field(default_factory=dict)
    cap: int | None = None
    flat_fees: dict[str, Fraction] = field(default_factory=dict)
    debts: list[Debt] = field(default_factory=list)


def stored_debts(period: Row | None) -> list[Debt]:
    return [
        (meter_id, dimension, Fraction(text))
        for meter_id, dimension, text in (period.carried_out if period else ())
    ]


def level_over(spans: list[Span], readings: list[Cell], aggregation: str, *, cut: bool) -> Fraction:
    found = sum(_held_in(span, readings, aggregation, cut) for span in spans)
    if aggregation != "TIME_WEIGHTED":
        return Fraction(found)
    return Fraction(nearest(Fraction(found * 10**9, sum(seconds(*span) for span in spans) or 1)), 10**9)


def _held_in(span: Span, readings: list[Cell], aggregation: str, cut: bool) -> Fraction:
    """The level or, where it is time-weighted, its sum over the seconds."""
    start, end = span
    if cut and aggregation != "TIME_WEIGHTED":
        end += timedelta(seconds=1)
    held: list[Fraction] = []
    area, since = Fraction(0), start
    for cell in sorted(readings, key=lambda cell: (cell.at, cell.reading)):
        if cell.at < start:
            held = [Fraction(cell.sum)]
        elif cell.at < end:
            at = cell.at.replace(microsecond=0)
            area += sum(held[-1:]) * seconds(since, at)
            held.append(Fraction(cell.sum))
            since = at
    if aggregation != "TIME_WEIGHTED":
        return max(held if aggregation == "MAX" else held[-1:], default=Fraction(0))
    return area + sum(held[-1:]) * seconds(since, end)


def offsets_in_trial(tab: Tab) -> list[Debt]:
    """A meter whose sum is negative hands it to the first of its name whose sum is positive."""
    sums = {
        rate.facts["meter_id"]: rate.facts
        for rate in tab.rates.values()
        if rate.facts["aggregation"] == "SUM"
    }
    held = [(cell.meter_id, cell.dimension, Fraction(cell.sum)) for cell in tab.cells]
    own = len(held)
    for meter_id, facts in sums.items():
        totals = {each: sum(quantity for of, _, quantity in held if of == each) for each in sums}
        takers = [
            each for each in sums if sums[each]["event_name"] == facts["event_name"] and totals[each] > 0
        ]
        if takers and totals[meter_id] < 0:
            alike = sums[takers[0]]["dimension_key"] == facts["dimension_key"]
            for _, dimension, quantity in [each for each in held if each[0] == meter_id]:
                held += [(meter_id, dimension, -quantity), (takers[0], dimension if alike else "", quantity)]
    return held[own:]


def price_usage(events: Events, tab: Tab, debts: list[Debt]) -> list[Line]:
    """One line for each rate, and one more for each dimension that has a rate of its own and was used."""
    lines: list[Line] = []
    reached: dict[str, dict[int, Fraction]] = defaultdict(dict)
    for price_id, rate in tab.rates.items():
        facts, named = rate.facts, rate.facts["dimension_table"]
        cells: dict[str, list[Cell]] = defaultdict(list)
        owed: dict[str, Fraction] = defaultdict(Fraction)
        for cell in tab.cells:
            if rate.takes(cell):
                cells[
                    cell.dimension if rate.meters[cell.meter_id] and cell.dimension in named else ""
                ].append(cell)
        for meter_id, dimension, quantity in debts:
            if meter_id in rate.meters and (dimension == rate.debtor or not facts.get("filters")):
                owed[dimension if rate.meters[meter_id] and dimension in named else ""] += quantity

        namesakes = reached[facts["event_name"]]
        paid = max(
            [rate.flat_paid, *(fees for meter_id, fees in namesakes.items() if meter_id != facts["meter_id"])]
        )
        tariff = Tariff.read(facts["tariff"])
        for dimension in [*sorted({*cells, *owed} - {""}), ""]:
            own = replace(tariff, rate=Fraction(named[dimension])) if dimension else tariff
            quantity = (
                events.quantity(facts["aggregation"], cells[dimension]) + owed[dimension]
                if rate.level is None
                else rate.level
            )
            amount, flat = own.price(quantity, paid)
            if rate.share is not None:
                amount, flat = own.price(quantity, share=rate.share)[0], Fraction(0)
            namesakes[facts["meter_id"]] = max(paid, flat, namesakes.get(facts["meter_id"], flat))
            count = sum(cell.events for cell in cells[dimension])
            lines.append(
                Line(
                    "USAGE",
                    amount,
                    quantity,
                    price_id,
                    dimension,
                    tariff=own,
                    events=count,
                    name=facts["event_name"],
                )
            )

    tab.flat_fees = {name: max(fees.values()) for name, fees in reached.items()}
    amounts = [line.amount for line in lines]
    if tab.cap is not None and sum(amounts) > tab.cap:
        return [
            replace(line, amount=share)
            for line, share in zip(lines, share_out(tab.cap, amounts), strict=True)
        ]
    return lines
