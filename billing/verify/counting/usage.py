"""Which events belong to each period, and what they come to."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction

from billing.verify.basics.arithmetic import Facts, seconds
from billing.verify.basics.events import Cell, Events
from billing.verify.basics.findings import Report
from billing.verify.basics.history import History, held_at
from billing.verify.basics.lines import Line
from billing.verify.basics.moves import CLOSES, Count, Glance, Keep, Part, Span, Undo, moment
from billing.verify.basics.records import Row
from billing.verify.counting.tabs import (
    Debt,
    Rate,
    Tab,
    level_over,
    offsets_in_trial,
    price_usage,
    stored_debts,
)
from billing.verify.life.timeline import Timeline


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
        rows = self.timeline.subscription.terms
        items = {item["price_id"] for item in (held_at(rows, cell.step) or rows[0].facts)["plan"]["items"]}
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

    def _price_for(self, price_id: int, part: Part, step: int, terms: Facts) -> Facts | None:
        """The rates negotiated for the period, or else the price's own."""
        facts, own = self.history.price(price_id, step, part.start), None
        for since, rates in terms.get("own_rates", {}).get(str(price_id), ()):
            own = rates if moment(since) <= part.start else own
        if facts and own:
            return {
                **facts,
                "tariff": {**own, "tiers": own["tier_table"]},
                "dimension_table": own["dimension_table"],
            }
        return facts

    def _rates_of(self, plan: Facts, part: Part, step: int, terms: Facts) -> dict[int, Rate]:
        def priced(of: Facts) -> list[int]:
            return list(self.history.metered_prices(of, self.timeline.subscription.currency, step))

        rates = {
            price_id: Rate(self._price_for(price_id, part, step, terms) or {})
            for price_id in sorted({*priced(plan), *part.removed})
        }
        since: datetime | None = part.start
        for held, until in (*part.left, (plan, None)) if part.left else ():
            for price_id in priced(held):
                facts = self._price_for(price_id, part, step, terms) or {}
                if since and facts["aggregation"] == "TIME_WEIGHTED" and not facts["interval"]:
                    rates.setdefault(price_id, Rate(facts)).times.append((since, until))
            since = until
        return rates

    def _place_meters(self, tab: Tab, debts: list[Debt], part: Part, step: int, terms: Facts) -> None:
        """Another plan's meter joins the rate of its name. Failing that, its events keep their own price."""

        def kind(facts: Facts) -> tuple[str, str]:
            return facts["event_name"], "a level" if facts.get("carries_over") else facts["aggregation"]

        for rate in tab.rates.values():
            rate.meters = {rate.facts["meter_id"]: True}
        used = {cell.meter_id for cell in tab.cells}
        strays = {*used, *(meter_id for meter_id, _, _ in debts)}
        strays -= {rate.facts["meter_id"] for rate in tab.rates.values()}
        for price_id in sorted(
            price_id for meter_id in strays for price_id in self.history.of_meter[meter_id]
        ):
            if (stray := self._price_for(price_id, part, step, terms)) is None or stray["interval"]:
                continue
            namesakes = [rate for rate in tab.rates.values() if kind(rate.facts) == kind(stray)]
            if namesakes and (stray.get("carries_over") or not part.is_trial):
                alike = namesakes[0].facts["dimension_key"] == stray["dimension_key"]
                namesakes[0].meters[stray["meter_id"]] = alike
            elif stray["meter_id"] in used:
                tab.rates[price_id] = Rate(stray, meters={stray["meter_id"]: True})

    def _levels(self, tab: Tab, part: Part, span: Span, step: int, *, cut: bool) -> dict[int, Fraction]:
        """From its own events and earlier periods'."""
        carriers = {
            price_id: rate.facts for price_id, rate in tab.rates.items() if rate.facts.get("carries_over")
        }
        earlier = [
            cell
            for number, other in self.tabs.items()
            if carriers and number < part.number
            for cell in other.cells
        ]
        known = [cell for cell in self.standing([*earlier, *tab.cells], step) if cell.reading]
        return {
            price_id: level_over(
                tab.rates[price_id].spans(span),
                [
                    cell
                    for cell in known
                    if self.events.meters[cell.meter_id].event_name == facts["event_name"]
                ],
                facts["aggregation"],
                cut=cut,
            )
            for price_id, facts in carriers.items()
        }

    def _set_levels(self, tab: Tab, part: Part, span: Span, step: int, *, cut: bool) -> None:
        for price_id, level in self._levels(tab, part, span, step, cut=cut).items():
            rate = tab.rates[price_id]
            rate.level = level
            if rate.facts["aggregation"] == "TIME_WEIGHTED":
                rate.share = Fraction(sum(seconds(*each) for each in rate.spans(span)), part.cycle_seconds)

    def _debts_into(self, part: Part) -> list[Debt]:
        if part.number == self.timeline.first_number:
            return stored_debts(self.timeline.stored.get(part.number - 1))
        return self.tabs[part.number - 1].debts

    def so_far(self, glance: Glance) -> list[Line]:
        """What an open period's usage came to. It takes nothing in."""
        part, terms, step = glance.part_then, glance.terms, glance.step
        arrived = [cell for cell in self.waiting if self._arrival(cell) <= step and cell.at < part.end]
        # A voiding's own glance must find its events gone.
        cells = self.standing([*self.tabs[part.number].cells, *arrived], step + 1)
        tab, debts = (
            Tab(cells, self._rates_of(terms["plan"], part, step, terms), terms["spend_cap"]),
            self._debts_into(part),
        )
        self._place_meters(tab, debts, part, step, terms)
        self._set_levels(tab, part, (part.start, glance.until or part.end), step + 1, cut=bool(glance.until))
        for rate in tab.rates.values():
            rate.flat_paid = self._flat_fees_before(part)[rate.facts["event_name"]]
        lines = price_usage(self.events, tab, offsets_in_trial(tab) if part.is_trial else debts)
        return [replace(line, covers=(part.start, part.end)) for line in lines]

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
        due, part = count.due, count.due.part
        tab, first = self.tabs[part.number], count.took == "OWN"
        self._move(
            part,
            [cell for cell in self.waiting if self._arrival(cell) < count.step and self._takes(count, cell)],
        )
        tab.cells = self.standing(tab.cells, count.step)
        if first:
            tab.rates = self._rates_of(due.terms["plan"], part, count.step, count.terms)
        for price_id, rate in tab.rates.items() if count.repriced else ():
            rate.facts = self._price_for(price_id, part, count.step, count.terms) or rate.facts
        if count.took in ("OWN", "ACCRUED"):
            tab.cap = count.terms["spend_cap"]
        debts = self._debts_into(part)
        self._place_meters(tab, debts, part, count.step, count.terms)
        self._set_levels(tab, part, due.span, count.step, cut=due.kind != "RENEWAL" or part.restarted)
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
                (rate.facts["meter_id"], rate.debtor or line.dimension, line.quantity)
                for line in lines
                if (rate := tab.rates[line.price_id or 0]).facts["aggregation"] == "SUM" and line.quantity < 0
            }
            tab.debts = sorted([*sums, *(debt for debt in debts if debt[0] not in priced)])
        return [replace(line, covers=due.span) for line in lines]

    def _was_forgiven(self, part: Part) -> bool:
        closing = [each for each in self.timeline.subscription.invoices if each.kind in CLOSES]
        return all(
            each.status == "VOID" for each in closing if self.numbers.get(each.period_id) == part.number
        )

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
        last = max((voiding.step for voiding in self.voidings.values()), default=0)
        for part in timeline.parts if last else ():
            if (due := part.closing) and due.counts and not self._was_forgiven(part):
                tab = self.tabs[part.number]
                for price_id, level in self._levels(
                    tab, part, due.span, last + 1, cut=due.kind != "RENEWAL" or part.restarted
                ).items():
                    on_period = report.on_period(subscription, part.number, part.end)
                    on_period.check("its level, without voided events,", tab.rates[price_id].level, level)
        for number in sorted(closed & timeline.stored.keys()):
            period = timeline.stored[number]
            on_period = report.on_period(subscription, number, period.end)
            on_period.check(
                "the negative sum that it carries on", sorted(stored_debts(period)), self.tabs[number].debts
            )
