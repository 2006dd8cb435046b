"""Which events belong to each period, and what they come to."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import timedelta
from fractions import Fraction

from billing.verify.arithmetic import Facts, Tariff, share_out
from billing.verify.events import Cell, Events
from billing.verify.findings import Report
from billing.verify.history import History
from billing.verify.lines import Line
from billing.verify.records import Row
from billing.verify.timeline import Count, Keep, Part, Timeline, Undo

# A negative sum: its meter, its dimension and its quantity.
Debt = tuple[int, str, Fraction]


@dataclass
class Rate:
    facts: Facts
    # Tiers' flat fees that earlier parts of the cycle charged under its name.
    flat_paid: Fraction = Fraction(0)
    # The meters whose usage it prices, each with whether its dimensions count.
    meters: dict[int, bool] = field(default_factory=dict)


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
            if cell.meter_id in rate.meters:
                cells[
                    cell.dimension if rate.meters[cell.meter_id] and cell.dimension in named else ""
                ].append(cell)
        for meter_id, dimension, quantity in debts:
            if meter_id in rate.meters:
                owed[dimension if rate.meters[meter_id] and dimension in named else ""] += quantity

        namesakes = reached[facts["event_name"]]
        paid = max(
            [rate.flat_paid, *(fees for meter_id, fees in namesakes.items() if meter_id != facts["meter_id"])]
        )
        tariff = Tariff.read(facts["tariff"])
        for dimension in [*sorted({*cells, *owed} - {""}), ""]:
            own = replace(tariff, rate=Fraction(named[dimension])) if dimension else tariff
            quantity = events.quantity(facts["aggregation"], cells[dimension]) + owed[dimension]
            amount, flat = own.price(quantity, paid)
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


class Usage:
    """Follows one subscription's events from their arrival to the period that takes them."""

    def __init__(self, timeline: Timeline, events: Events, history: History, voidings: list[Row]) -> None:
        self.timeline, self.events, self.history = timeline, events, history
        self.voidings = {voiding.id: voiding for voiding in voidings}
        subscription = timeline.subscription
        self.segments = {segment.id: segment for segment in subscription.segments}
        self.numbers = {period.id: period.number for period in subscription.periods}
        self.tabs: dict[int, Tab] = defaultdict(Tab)
        self.waiting: list[Cell] = []
        for cell in events.cells:
            if cell.segment_id in self.segments:
                number = self._stored_in(cell)
                undated = number is not None and number < timeline.first_number
                (self.tabs[number or 0].cells if undated else self.waiting).append(cell)

    def about(self, cell: Cell) -> str:
        name = self.events.meters[cell.meter_id].event_name
        return f"the usage of '{name}' on {cell.day} ({cell.events} event{'s' * (cell.events > 1)})"

    def standing(self, cells: list[Cell], step: int | None) -> list[Cell]:
        """Those that had not been voided by that step. Before terms were dated, none had."""
        return [
            cell for cell in cells if not (cell.voiding and self.voidings[cell.voiding].step < (step or 0))
        ]

    def _stored_in(self, cell: Cell) -> int | None:
        return self.numbers.get(self.segments[cell.segment_id].period_id)

    def _arrival(self, cell: Cell) -> int:
        return self.segments[cell.segment_id].taken_up or cell.step

    def _late_policy(self, cell: Cell) -> Facts | None:
        """The price that said, as the events arrived, what becomes of late ones."""
        if self.segments[cell.segment_id].taken_up:
            return None
        items = {item.price_id for item in self.timeline.subscription.items}
        for price_id in sorted(self.history.of_meter[cell.meter_id]):
            if (price := self.history.price(price_id, cell.step)) and (
                price_id in items or not price["interval"]
            ):
                return price
        return None

    def _rebills(self, cell: Cell, count: Count) -> bool:
        due, price = count.due, self._late_policy(cell)
        if not (price and price["late_events"] == "REBILL" and due.following and due.date):
            return False
        window_ends = due.date + timedelta(hours=price["rebill_hours"])
        on_invoice = any(
            rate.facts["meter_id"] == cell.meter_id for rate in self.tabs[due.part.number].rates.values()
        )
        return on_invoice and due.part.start <= cell.at < due.following[0] and cell.received_at < window_ends

    def _takes(self, count: Count, cell: Cell) -> bool:
        due = count.due
        if count.took == "LATE":
            return self._rebills(cell, count)
        if count.took == "ACCRUED" and due.following:
            return cell.at < due.following[1]
        return count.took != "NONE" and cell.at < due.part.reach

    def _move(self, part: Part, cells: list[Cell]) -> None:
        taken = set(cells)
        self.tabs[part.number].cells += cells
        self.waiting = [cell for cell in self.waiting if cell not in taken]

    def undo(self, undo: Undo) -> None:
        """The period runs on, with what was reported under the change."""
        if undo.due.kind == "PLAN_CHANGE":
            self._move(
                undo.due.part,
                [cell for cell in self.waiting if self._arrival(cell) < undo.step and cell.at < undo.reach],
            )

    def keep(self, keep: Keep) -> None:
        self._move(keep.part, [cell for cell in self.waiting if self._arrival(cell) < keep.step])

    def _place_meters(self, tab: Tab, debts: list[Debt], count: Count) -> None:
        """Another plan's meter joins the rate of its name. Failing that, its events keep their own price."""
        for rate in tab.rates.values():
            rate.meters = {rate.facts["meter_id"]: True}
        used, own = (
            {cell.meter_id for cell in tab.cells},
            {rate.facts["meter_id"] for rate in tab.rates.values()},
        )
        strays = {*used, *(meter_id for meter_id, _, _ in debts)} - own
        for price_id in sorted(
            price_id for meter_id in strays for price_id in self.history.of_meter[meter_id]
        ):
            if (stray := self.history.price(price_id, count.step, count.due.part.start)) is None or stray[
                "interval"
            ]:
                continue
            namesakes = [
                rate
                for rate in tab.rates.values()
                if all(rate.facts[key] == stray[key] for key in ("event_name", "aggregation"))
            ]
            if namesakes and not count.due.part.is_trial:
                namesakes[0].meters[stray["meter_id"]] = (
                    namesakes[0].facts["dimension_key"] == stray["dimension_key"]
                )
            elif stray["meter_id"] in used:
                tab.rates[price_id] = Rate(stray, meters={stray["meter_id"]: True})

    def _flat_fees_before(self, part: Part) -> dict[str, Fraction]:
        cycle_start, paid = (
            part.reach - timedelta(seconds=part.cycle_seconds),
            defaultdict[str, Fraction](Fraction),
        )
        for number, period in self.timeline.stored.items():
            if number < part.number and period.start >= cycle_start:
                for name, fees in self.tabs[number].flat_fees.items():
                    paid[name] = max(paid[name], fees)
        return paid

    def count(self, count: Count, report: Report) -> list[Line]:
        due, part, timeline = count.due, count.due.part, self.timeline
        tab, first = self.tabs[part.number], count.took == "OWN"
        self._move(
            part,
            [cell for cell in self.waiting if self._arrival(cell) < count.step and self._takes(count, cell)],
        )
        tab.cells = self.standing(tab.cells, count.step)
        if first:
            prices = self.history.metered_prices(
                due.terms["plan"], timeline.subscription.currency, count.step, part.start
            )
            tab.rates = {price_id: Rate(facts) for price_id, facts in prices.items()}
        for price_id, rate in tab.rates.items() if count.repriced else ():
            rate.facts = self.history.price(price_id, count.step, part.start) or rate.facts
        if count.took in ("OWN", "ACCRUED"):
            tab.cap = count.terms["spend_cap"]
        undated = part.number == timeline.first_number
        debts = (
            stored_debts(timeline.stored.get(part.number - 1))
            if undated
            else self.tabs[part.number - 1].debts
        )
        self._place_meters(tab, debts, count)
        for rate in tab.rates.values() if first else ():
            rate.flat_paid = self._flat_fees_before(part)[rate.facts["event_name"]]

        priced = {meter_id for rate in tab.rates.values() for meter_id in rate.meters}
        for meter_id in {cell.meter_id for cell in tab.cells} - priced:
            report.differs(
                f"the price of its events on '{self.events.meters[meter_id].event_name}'", None, "one"
            )
        lines = price_usage(self.events, tab, offsets_in_trial(tab) if part.is_trial else debts)
        if count.took != "NONE" or (count.voiding and not count.overtaken):
            sums = {
                (rate.facts["meter_id"], line.dimension, line.quantity)
                for line in lines
                if (rate := tab.rates[line.price_id or 0]).facts["aggregation"] == "SUM" and line.quantity < 0
            }
            tab.debts = sorted([*sums, *(debt for debt in debts if debt[0] not in priced)])
        return [replace(line, covers=due.span) for line in lines]

    def check_places(self, report: Report) -> None:
        """Each event is in the period that should have taken it, is waiting, or shows why it is not billed."""
        timeline, subscription = self.timeline, self.timeline.subscription
        closed = {part.number for part in timeline.parts if part.closing}
        places: list[tuple[Cell, int | None]] = [(cell, None) for cell in self.waiting]
        places += [
            (cell, number if number in closed else None)
            for number, tab in self.tabs.items()
            if number >= timeline.first_number
            for cell in tab.cells
        ]
        opened = [period for period in subscription.periods if period.step]
        for cell, number in places:
            stored, reason = self._stored_in(cell), self.segments[cell.segment_id].unbilled_reason
            says = "not billed" if reason else f"in period {stored}" if stored else "waiting"
            should = f"in period {number}" if number else "not billed" if timeline.ended else "waiting"
            late = any(period.step < cell.step and cell.at < period.start for period in opened)
            if late and (price := self._late_policy(cell)) and price["late_events"] == "REJECT":
                should = "rejected as late"
            if not cell.voiding:
                report.check(self.about(cell), says, should)
            elif number:
                report.differs(
                    f"{self.about(cell)}, which is voided,", f"still billed in period {number}", "taken off"
                )
        for number in sorted(closed & timeline.stored.keys()):
            period = timeline.stored[number]
            on_period = report.on_period(subscription, number, period.end)
            on_period.check(
                "the negative sum that it carries on", sorted(stored_debts(period)), self.tabs[number].debts
            )
