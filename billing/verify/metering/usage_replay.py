"""Works out which period each of a subscription's events belongs to, and the rates at which it is billed."""

from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction

from billing.verify.foundation.arithmetic import Facts, seconds_between
from billing.verify.foundation.events import CustomerEvents, EventCell
from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import Line
from billing.verify.foundation.records import Record
from billing.verify.foundation.store_history import StoreHistory, facts_at
from billing.verify.foundation.timeline_entries import (
    PERIOD_CLOSING_KINDS,
    ExpectedPeriod,
    InterimRating,
    MovedPeriodEnd,
    RatingRun,
    Span,
    UndoneChange,
    parse_time,
)
from billing.verify.lifecycle.timeline import Timeline
from billing.verify.metering.rating import (
    CarryForward,
    MeteredRate,
    PeriodUsage,
    billable_level,
    offsets_in_trial,
    price_usage,
    stored_carry_forwards,
)


class UsageReplay:
    """Follows one subscription's events from their arrival to the period that bills them.

    Events start out waiting. `InvoiceChecker` then passes in the timeline's entries in order, and each moves
    the events that it should take into a period. Events of undated periods stay where they are stored.
    """

    def __init__(
        self, timeline: Timeline, events: CustomerEvents, history: StoreHistory, voidings: list[Record]
    ) -> None:
        self.timeline, self.events, self.history = timeline, events, history
        self.voidings = {voiding.id: voiding for voiding in voidings}
        subscription = timeline.subscription
        self.segments = {segment.id: segment for segment in subscription.segments}
        # Each stored period's number, by its id.
        self.numbers = {period.id: period.number for period in subscription.periods}
        # Each period's usage, by its number.
        self.tabs: dict[int, PeriodUsage] = defaultdict(PeriodUsage)
        # The events that no period has taken yet.
        self.waiting: list[EventCell] = []
        for cell in events.cells:
            if cell.segment_id in self.segments:
                number = self._stored_period_number(cell)
                if number is not None and number < timeline.first_number:
                    self.tabs[number].cells.append(cell)
                else:
                    self.waiting.append(cell)

    def describe(self, cell: EventCell) -> str:
        """Returns the words that name a cell's events in a finding."""
        name = self.events.meters[cell.meter_id].event_name
        plural = "s" if cell.events > 1 else ""
        return f"the usage of '{name}' on {cell.day} ({cell.events} event{plural})"

    def without_voided(self, cells: list[EventCell], step: int | None) -> list[EventCell]:
        """Returns the cells that had not been voided before sequence number `step`.

        A `step` of None means before the dated terms existed, when nothing had been voided.
        """
        return [
            cell for cell in cells if not (cell.voiding and self.voidings[cell.voiding].step < (step or 0))
        ]

    def _stored_period_number(self, cell: EventCell) -> int | None:
        return self.numbers.get(self.segments[cell.segment_id].period_id)

    def _arrival_step(self, cell: EventCell) -> int:
        """Returns the sequence number at which the events reached the subscription.

        For events that were unattributed at first, this is when they were attributed.
        """
        return self.segments[cell.segment_id].taken_up or cell.step

    def _late_policy(self, cell: EventCell) -> Facts | None:
        """Returns the price whose policy on late events applied when the cell's events arrived.

        Returns None for events that were unattributed at first, or if no price applied.
        """
        if self.segments[cell.segment_id].taken_up:
            return None
        rows = self.timeline.subscription.terms
        terms = facts_at(rows, cell.step) or rows[0].facts
        item_price_ids = {item["price_id"] for item in terms["plan"]["items"]}
        for price_id in sorted(self.history.of_meter[cell.meter_id]):
            price = self.history.price(price_id, cell.step)
            # A price without an interval belongs to a product's own meter, and is never an item.
            if price and (price_id in item_price_ids or not price["interval"]):
                return price
        return None

    def _is_rebilled(self, cell: EventCell, run: RatingRun) -> bool:
        """Returns whether the cell's events are late ones that should reissue the run's invoice.

        Their price must say REBILL, their meter must be on the invoice, and they must be stamped in its
        period and have arrived within the price's `rebill_hours` of its issue.
        """
        expected, price = run.due, self._late_policy(cell)
        if not (price and price["late_events"] == "REBILL" and expected.following and expected.date):
            return False
        window_ends = expected.date + timedelta(hours=price["rebill_hours"])
        rates = self.tabs[expected.part.number].rates.values()
        on_invoice = any(rate.facts["meter_id"] == cell.meter_id for rate in rates)
        in_period = expected.part.start <= cell.at < expected.following[0]
        return on_invoice and in_period and cell.received_at < window_ends

    def _run_takes(self, run: RatingRun, cell: EventCell) -> bool:
        """Returns whether a rating run should add these waiting events to its period."""
        expected = run.due
        if run.took == "LATE":
            return self._is_rebilled(cell, run)
        if run.took == "ACCRUED" and expected.following:
            # Usage accrues to a period awaiting payment only until the next boundary.
            return cell.at < expected.following[1]
        return run.took != "NONE" and cell.at < expected.part.reach

    def _assign(self, period: ExpectedPeriod, cells: list[EventCell]) -> None:
        """Moves waiting cells into the period."""
        taken = set(cells)
        self.tabs[period.number].cells += cells
        self.waiting = [cell for cell in self.waiting if cell not in taken]

    def apply_undone_change(self, undo: UndoneChange) -> None:
        """Gives the reopened period the usage that was reported while the change of plan was in force."""
        if undo.due.kind == "PLAN_CHANGE":
            self._assign(
                undo.due.part,
                [
                    cell
                    for cell in self.waiting
                    if self._arrival_step(cell) < undo.step and cell.at < undo.reach
                ],
            )

    def apply_moved_period_end(self, keep: MovedPeriodEnd) -> None:
        """Gives a period whose end has moved all the usage that was reported before the move."""
        self._assign(keep.part, [cell for cell in self.waiting if self._arrival_step(cell) < keep.step])

    def _price_for(self, price_id: int, period: ExpectedPeriod, step: int, terms: Facts) -> Facts | None:
        """Returns a price's facts for the period, with the subscription's negotiated rates if it has any."""
        facts, negotiated = self.history.price(price_id, step, period.start), None
        for since, rates in terms.get("own_rates", {}).get(str(price_id), ()):
            if parse_time(since) <= period.start:
                negotiated = rates
        if facts and negotiated:
            return {
                **facts,
                "tariff": {**negotiated, "tiers": negotiated["tier_table"]},
                "dimension_table": negotiated["dimension_table"],
            }
        return facts

    def _rates_of(
        self, plan: Facts, period: ExpectedPeriod, step: int, terms: Facts
    ) -> dict[int, MeteredRate]:
        """Returns the period's rates, by price id: the plan's, and those of prices removed during it."""

        def metered_price_ids(of_plan: Facts) -> list[int]:
            return list(self.history.metered_prices(of_plan, self.timeline.subscription.currency, step))

        rates = {
            price_id: MeteredRate(self._price_for(price_id, period, step, terms) or {})
            for price_id in sorted({*metered_price_ids(plan), *period.removed})
        }
        if period.left:
            # A trial changed product, so each product's time-weighted meters bill only that product's time.
            since: datetime | None = period.start
            for trial_plan, until in (*period.left, (plan, None)):
                for price_id in metered_price_ids(trial_plan):
                    facts = self._price_for(price_id, period, step, terms) or {}
                    if since and facts["aggregation"] == "TIME_WEIGHTED" and not facts["interval"]:
                        rates.setdefault(price_id, MeteredRate(facts)).times.append((since, until))
                since = until
        return rates

    def _match_meters_to_rates(
        self, usage: PeriodUsage, carried: list[CarryForward], period: ExpectedPeriod, step: int, terms: Facts
    ) -> None:
        """Decides which rate prices each meter that has events or a carry-forward in the period.

        After a change of plan, a period can have usage on a meter that its plan does not price. That usage
        joins the rate of an equivalent meter, which is one with the same name and aggregation. If there is
        none, the events are billed at their own meter's price. In a trial they always are, except for levels.
        """

        def equivalence_key(facts: Facts) -> tuple[str, str]:
            return facts["event_name"], "a level" if facts.get("carries_over") else facts["aggregation"]

        for rate in usage.rates.values():
            rate.meters = {rate.facts["meter_id"]: True}
        with_events = {cell.meter_id for cell in usage.cells}
        unpriced = {*with_events, *(meter_id for meter_id, _, _ in carried)}
        unpriced -= {rate.facts["meter_id"] for rate in usage.rates.values()}
        price_ids = [price_id for meter_id in unpriced for price_id in self.history.of_meter[meter_id]]
        for price_id in sorted(price_ids):
            price = self._price_for(price_id, period, step, terms)
            # Only a product's own meter, whose price has no interval, follows the subscription to another
            # plan.
            if price is None or price["interval"]:
                continue
            equivalent = [
                rate for rate in usage.rates.values() if equivalence_key(rate.facts) == equivalence_key(price)
            ]
            if equivalent and (price.get("carries_over") or not period.is_trial):
                same_dimensions = equivalent[0].facts["dimension_key"] == price["dimension_key"]
                equivalent[0].meters[price["meter_id"]] = same_dimensions
            elif price["meter_id"] in with_events:
                usage.rates[price_id] = MeteredRate(price, meters={price["meter_id"]: True})

    def _levels(
        self, usage: PeriodUsage, period: ExpectedPeriod, span: Span, step: int, *, cut: bool
    ) -> dict[int, Fraction]:
        """Returns the level to bill for each rate whose meter carries over, by price id.

        A level comes from the events of this period and all earlier ones, on any meter of the same name.
        """
        rates = {price_id: rate for price_id, rate in usage.rates.items() if rate.facts.get("carries_over")}
        earlier: list[EventCell] = []
        if rates:
            for number, other in self.tabs.items():
                if number < period.number:
                    earlier += other.cells
        all_readings = [cell for cell in self.without_voided([*earlier, *usage.cells], step) if cell.reading]
        levels = {}
        for price_id, rate in rates.items():
            name = rate.facts["event_name"]
            readings = [cell for cell in all_readings if self.events.meters[cell.meter_id].event_name == name]
            levels[price_id] = billable_level(
                rate.billed_spans(span), readings, rate.facts["aggregation"], cut=cut
            )
        return levels

    def _set_levels(
        self, usage: PeriodUsage, period: ExpectedPeriod, span: Span, step: int, *, cut: bool
    ) -> None:
        """Sets the `level` of each rate that carries over, and the `share` of each time-weighted one."""
        for price_id, level in self._levels(usage, period, span, step, cut=cut).items():
            rate = usage.rates[price_id]
            rate.level = level
            if rate.facts["aggregation"] == "TIME_WEIGHTED":
                rate.share = Fraction(
                    sum(seconds_between(*each) for each in rate.billed_spans(span)), period.cycle_seconds
                )

    def _carried_into(self, period: ExpectedPeriod) -> list[CarryForward]:
        """Returns the negative sums that the previous period carried into this one."""
        if period.number == self.timeline.first_number:
            return stored_carry_forwards(self.timeline.stored.get(period.number - 1))
        return self.tabs[period.number - 1].debts

    def rate_usage_so_far(self, glance: InterimRating) -> list[Line]:
        """Returns an open period's usage lines at an interim rating. No waiting event is moved."""
        period, terms, step = glance.part_then, glance.terms, glance.step
        arrived = [cell for cell in self.waiting if self._arrival_step(cell) <= step and cell.at < period.end]
        # A rating caused by a voiding has the voiding's own sequence number, and must leave its events out.
        after_step = step + 1
        cells = self.without_voided([*self.tabs[period.number].cells, *arrived], after_step)
        usage = PeriodUsage(cells, self._rates_of(terms["plan"], period, step, terms), terms["spend_cap"])
        carried = self._carried_into(period)
        self._match_meters_to_rates(usage, carried, period, step, terms)
        span = period.start, glance.until or period.end
        self._set_levels(usage, period, span, after_step, cut=bool(glance.until))
        for rate in usage.rates.values():
            rate.flat_paid = self._flat_fees_before(period)[rate.facts["event_name"]]
        lines = price_usage(self.events, usage, offsets_in_trial(usage) if period.is_trial else carried)
        return [replace(line, covers=(period.start, period.end)) for line in lines]

    def _flat_fees_before(self, period: ExpectedPeriod) -> dict[str, Fraction]:
        """Returns the most in tiers' flat fees that earlier periods of the cycle reached, by meter name."""
        cycle_start = period.reach - timedelta(seconds=period.cycle_seconds)
        paid: dict[str, Fraction] = defaultdict(Fraction)
        for number, stored in self.timeline.stored.items():
            if number < period.number and stored.start >= cycle_start:
                for name, fees in self.tabs[number].flat_fees.items():
                    paid[name] = max(paid[name], fees)
        return paid

    def apply_rating_run(self, count: RatingRun, report: Report) -> list[Line]:
        """Adds the events that a rating run should take to its period, and returns the period's usage lines.

        The first run fixes the rates, and only an operator's reissue takes newer ones.
        """
        run = count
        expected, period = run.due, run.due.part
        usage, is_first = self.tabs[period.number], run.took == "OWN"
        taken = [
            cell
            for cell in self.waiting
            if self._arrival_step(cell) < run.step and self._run_takes(run, cell)
        ]
        self._assign(period, taken)
        usage.cells = self.without_voided(usage.cells, run.step)

        if is_first:
            usage.rates = self._rates_of(expected.terms["plan"], period, run.step, run.terms)
        if run.repriced:
            for price_id, rate in usage.rates.items():
                rate.facts = self._price_for(price_id, period, run.step, run.terms) or rate.facts
        if run.took in ("OWN", "ACCRUED"):
            usage.cap = run.terms["spend_cap"]
        carried = self._carried_into(period)
        self._match_meters_to_rates(usage, carried, period, run.step, run.terms)
        cut_short = expected.kind != "RENEWAL" or period.restarted
        self._set_levels(usage, period, expected.span, run.step, cut=cut_short)
        if is_first:
            for rate in usage.rates.values():
                rate.flat_paid = self._flat_fees_before(period)[rate.facts["event_name"]]

        priced_meters = {meter_id for rate in usage.rates.values() for meter_id in rate.meters}
        for meter_id in {cell.meter_id for cell in usage.cells} - priced_meters:
            report.add_difference(
                f"the price of its events on '{self.events.meters[meter_id].event_name}'", None, "one"
            )
        lines = price_usage(self.events, usage, offsets_in_trial(usage) if period.is_trial else carried)

        # The carry-forward changes when the run takes events. Voiding events changes it too, unless a later
        # period has already been invoiced.
        if run.took != "NONE" or (run.voiding and not run.overtaken):
            negative_sums = set()
            for line in lines:
                rate = usage.rates[line.price_id or 0]
                if rate.facts["aggregation"] == "SUM" and line.quantity < 0:
                    negative_sums.add(
                        (rate.facts["meter_id"], rate.carry_forward_key or line.dimension, line.quantity)
                    )
            # A negative sum that no rate of this period could use waits for a later period.
            unused = [each for each in carried if each[0] not in priced_meters]
            usage.debts = sorted([*negative_sums, *unused])
        return [replace(line, covers=expected.span) for line in lines]

    def _invoices_are_void(self, period: ExpectedPeriod) -> bool:
        """Returns whether every invoice that closed the period is void, so that nothing bills its usage."""
        closing = [each for each in self.timeline.subscription.invoices if each.kind in PERIOD_CLOSING_KINDS]
        return all(
            each.status == "VOID" for each in closing if self.numbers.get(each.period_id) == period.number
        )

    def check_event_placement(self, report: Report) -> None:
        """Checks that each event is in the right period, is waiting, or shows why it is not billed.

        Also checks the levels and negative sums that periods hand on. Call this after the whole timeline has
        been applied.
        """
        closed = {period.number for period in self.timeline.parts if period.closing}
        self._check_cells(closed, report)
        self._check_levels_after_voiding(report)
        for number in sorted(closed & self.timeline.stored.keys()):
            stored = self.timeline.stored[number]
            on_period = report.on_period(self.timeline.subscription, number, stored.end)
            on_period.check(
                "the negative sum that it carries on",
                sorted(stored_carry_forwards(stored)),
                self.tabs[number].debts,
            )

    def _check_cells(self, closed: set[int], report: Report) -> None:
        """Compares where each cell is stored with where the replay put it."""
        timeline = self.timeline
        # Each cell, with the number of the closed period that should have billed it, if any.
        placements: list[tuple[EventCell, int | None]] = [(cell, None) for cell in self.waiting]
        for period_number, usage in self.tabs.items():
            if period_number >= timeline.first_number:
                billed_in = period_number if period_number in closed else None
                placements += [(cell, billed_in) for cell in usage.cells]
        dated_periods = [period for period in timeline.subscription.periods if period.step]
        for cell, number in placements:
            stored_number = self._stored_period_number(cell)
            if self.segments[cell.segment_id].unbilled_reason:
                says = "not billed"
            elif stored_number:
                says = f"in period {stored_number}"
            else:
                says = "waiting"

            # An event is late if it arrived after a period had opened, and is stamped before that period.
            is_late = any(period.step < cell.step and cell.at < period.start for period in dated_periods)
            policy = self._late_policy(cell) if is_late else None
            if policy and policy["late_events"] == "REJECT":
                should = "rejected as late"
            elif number:
                should = f"in period {number}"
            elif timeline.ended:
                should = "not billed"
            else:
                should = "waiting"

            if not cell.voiding:
                report.check(self.describe(cell), says, should)
            elif number:
                report.add_difference(
                    f"{self.describe(cell)}, which is voided,",
                    f"still billed in period {number}",
                    "taken off",
                )

    def _check_levels_after_voiding(self, report: Report) -> None:
        """Checks that no billed level still rests on a voided event, which may be in an earlier period."""
        last_voiding = max((voiding.step for voiding in self.voidings.values()), default=0)
        if not last_voiding:
            return
        for period in self.timeline.parts:
            expected = period.closing
            if not expected or not expected.counts or self._invoices_are_void(period):
                continue
            usage = self.tabs[period.number]
            cut_short = expected.kind != "RENEWAL" or period.restarted
            levels = self._levels(usage, period, expected.span, last_voiding + 1, cut=cut_short)
            for price_id, level in levels.items():
                on_period = report.on_period(self.timeline.subscription, period.number, period.end)
                on_period.check("its level, without voided events,", usage.rates[price_id].level, level)
