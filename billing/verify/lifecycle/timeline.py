"""Replays a subscription's dated terms, to find the periods and invoices that it should have had.

A cycle is the time between two bills for usage, and a term is the time that a fee pays for. They are the same
unless the plan bills usage monthly under a longer fee.
"""

from dataclasses import replace
from datetime import datetime
from fractions import Fraction

from billing.verify.foundation.arithmetic import (
    Facts,
    Interval,
    calendar_cycle_at,
    cycle_at,
    round_half_up,
    seconds_between,
)
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.foundation.store_history import StoreHistory
from billing.verify.foundation.timeline_entries import (
    PERIOD_CLOSING_KINDS,
    ExpectedFee,
    ExpectedInvoice,
    ExpectedPeriod,
    InterimRating,
    MovedPeriodEnd,
    RatingRun,
    Span,
    UndoneChange,
    parse_time,
)
from billing.verify.lifecycle.item_changes import Layers


def _fixed_items(plan: Facts) -> list[Facts]:
    """Returns the plan's fixed-price items. Only those have a tariff, which was frozen when it was agreed."""
    return [item for item in plan["items"] if item["tariff"]]


def _with_base_fee(plan: Facts, amount: int) -> Facts:
    """Returns a copy of the plan whose base fee is `amount` for each seat."""
    fee = {"tariff": {"model": "PER_UNIT", "unit_amount": str(amount)}}
    return {**plan, "items": [item if item["price_id"] else item | fee for item in plan["items"]]}


class Timeline:
    """The periods, invoices and rating runs that one subscription should have had, in sequence order.

    The constructor does the whole replay. The dated terms decide the periods' bounds and the fees. The stored
    rating runs and threshold invoices say at what point usage was priced.
    """

    def __init__(
        self, subscription: Record, voidings: list[Record], history: StoreHistory, report: Report
    ) -> None:
        self.subscription, self.history = subscription, history
        self.report = report.on(f"subscription {subscription.public_id}")
        # The stored periods by number, and the expected periods in order.
        self.stored = {period.number: period for period in subscription.periods}
        self.parts: list[ExpectedPeriod] = []
        # The entries of the timeline, in order. A `Record` is a row of dated terms. An invoice that closes a
        # period is not an entry itself, and is reached through its rating runs.
        self.moves: list[
            Record | ExpectedInvoice | RatingRun | UndoneChange | MovedPeriodEnd | InterimRating
        ] = []
        # Every expected invoice, except those for a single one-off charge.
        self.dues: list[ExpectedInvoice] = []
        self.layers = Layers()
        # The number of the first period to replay. Earlier ones were closed before dated terms existed.
        self.first_number = 1
        # The subscription's dated terms at the point that the replay has reached.
        self.terms: Facts = {}
        self.paused = self.ended = False
        self.ended_at: datetime | None = None
        # The latest change of plan or seats, in case it is undone: its invoice, and the anchor before it.
        self.change: tuple[ExpectedInvoice, datetime] | None = None
        # The one-off charges that are waiting for a renewal or a closing invoice.
        self.one_offs: list[Record] = []

        runs = [Record(**run, period=period) for period in subscription.periods for run in period.counts]
        threshold_invoices = [
            each for each in subscription.invoices if each.kind == "THRESHOLD" and not each.replaces_id
        ]
        interim_ratings = [Record(step=each.step, invoice=each, voids=None) for each in threshold_invoices]
        if threshold_invoices:
            # Voiding events may leave the threshold invoices with a surplus.
            interim_ratings += [Record(step=each.step, invoice=None, voids=each) for each in voidings]
        entries = [*subscription.terms, *subscription.one_offs, *runs, *interim_ratings]
        # The entries are plain records, so each kind is recognised by an attribute that only it has.
        for entry in sorted(entries, key=lambda entry: entry.step):
            if hasattr(entry, "facts"):
                self._apply_terms(entry)
            elif hasattr(entry, "voids"):
                self._add_interim_rating(entry.step, entry.invoice, entry.voids)
            elif hasattr(entry, "invoice_now"):
                self._apply_one_off(entry)
            elif entry.period.number >= self.first_number:
                self._apply_rating_run(entry)

    @property
    def latest_period(self) -> ExpectedPeriod:
        return self.parts[-1]

    def _add_interim_rating(
        self, step: int, invoice: Record | None = None, voiding: Record | None = None
    ) -> None:
        if not self.parts:
            return
        period = self.latest_period
        until: datetime | None = None
        if self.ended_at:
            ended_at = max(period.start, self.ended_at.replace(microsecond=0))
            if ended_at < period.end:
                until = ended_at
        self.moves.append(InterimRating(step, period, replace(period), self.terms, invoice, voiding, until))

    def _is_final(self, end: datetime) -> bool:
        """Returns whether a period that ends at `end` is the last, given the subscription's scheduled end."""
        return bool(self.terms["ends_at"] and parse_time(self.terms["ends_at"]) <= end)

    def _interval_at(self, interval: Interval, at: datetime) -> Span:
        """Returns the whole interval that contains `at`, by the calendar or counted from the anchor."""
        if zone := self.terms.get("calendar"):
            return calendar_cycle_at(zone, interval, max(at, self.anchor))
        return cycle_at(self.anchor, interval, at)

    def _term_at(self, at: datetime) -> Span:
        return self._interval_at(self.terms["plan"]["interval"], at)

    def _cycle_at(self, at: datetime) -> Span:
        return (
            self._interval_at(["MONTHLY", 1], at) if self.terms["plan"].get("monthly") else self._term_at(at)
        )

    def _clip_to_anchor(self, whole: Span) -> Span:
        """Returns the part of the span from the anchor on. A calendar cycle can start before the anchor."""
        return max(whole[0], self.anchor), whole[1]

    def _open_cycle(self, number: int, at: datetime) -> None:
        """Opens a period for the cycle that contains `at`."""
        whole = self._cycle_at(at)
        self._open_period(number, self._clip_to_anchor(whole), whole)
        self.latest_period.short_first = self.latest_period.start > whole[0]

    def _fees_of_term(self, at: datetime) -> list[ExpectedFee]:
        """Returns the plan's fixed fees for the term that contains `at`, prorated if the term is short."""
        term = self._term_at(at)
        return [
            ExpectedFee(item, self._clip_to_anchor(term), seconds_between(*term), half_up=True)
            for item in _fixed_items(self.terms["plan"])
        ]

    def _open_period(
        self, number: int, span: Span, cycle: Span | None = None, *, is_trial: bool = False
    ) -> None:
        """Adds an expected period. `cycle` is the whole cycle, if `span` may be only a part of it."""
        self.parts.append(ExpectedPeriod(number, *span, seconds_between(*(cycle or span)), is_trial))
        self.latest_period.ends_term = is_trial or self._term_at(span[0])[1] == span[1]

    def _expect_invoice(self, kind: str, step: int, terms: Facts, fees: list[ExpectedFee]) -> ExpectedInvoice:
        """Adds an expected invoice for the latest period, and returns it.

        An invoice that closes the period gets the prorated commitment. A renewal or a closing invoice also
        collects the waiting proration items and one-off charges.
        """
        period = self.latest_period
        expected = ExpectedInvoice(kind, period, (period.start, period.end), step, terms, fees)
        self.dues.append(expected)
        if kind in PERIOD_CLOSING_KINDS:
            period.closing = expected
            prorated = Fraction(
                terms["commitment"] * seconds_between(period.start, period.end), period.cycle_seconds
            )
            if period.is_trial:
                expected.commitment = 0
            elif period.short_first and kind == "RENEWAL":
                expected.commitment = round_half_up(prorated)
            else:
                expected.commitment = prorated // 1
        else:
            self.moves.append(expected)
        if kind in ("RENEWAL", "CLOSING"):
            expected.fees = [*fees, *self.layers.bill(term_ends=period.ends_term)]
            expected.one_offs = [
                each for each in self.one_offs if not each.deleted_step or each.deleted_step >= step
            ]
            self.one_offs = []
        return expected

    def _apply_one_off(self, charge: Record) -> None:
        """Queues a one-off charge for a later invoice, or expects an invoice of its own."""
        if not charge.invoice_now:
            self.one_offs.append(charge)
            return
        # The invoice belongs to no period, and the subscription may have no open one, so use a placeholder.
        at = charge.created_at
        placeholder = ExpectedPeriod(number=0, start=at, end=at, cycle_seconds=1)
        self.moves.append(
            ExpectedInvoice(
                "ONE_OFF", placeholder, (at, at), charge.step, self.terms, [], date=at, one_offs=[charge]
            )
        )

    def _move_trial_end(self, row: Record) -> None:
        trial, end = self.latest_period, parse_time(self.terms["trial_end"])
        self.report.check(
            "being in a trial when its end was moved", trial.is_trial and not trial.closing, True
        )
        self.anchor = trial.end = trial.reach = end
        trial.cycle_seconds = seconds_between(trial.start, end)
        self.moves.append(MovedPeriodEnd(row.step, trial))

    def _restart(self, row: Record) -> None:
        """Ends the running period and moves the anchor, for a subscription resumed with a new period."""
        period = self.latest_period
        self.anchor = period.end = period.reach = row.since.replace(microsecond=0)
        period.restarted, period.short_first = True, False
        self.moves.append(MovedPeriodEnd(row.step, period))

    def _change_items(self, row: Record, old_plan: Facts) -> None:
        """Applies a change of items: notes the metered prices removed, and prorates the fixed fees."""
        period, plan = self.latest_period, self.terms["plan"]
        self.report.check("its plan, but for the items,", {**plan, "items": []}, {**old_plan, "items": []})

        def overlap(old_id: int, new_id: int) -> bool:
            """Returns whether two metered prices could bill the same event."""
            old, new = (self.history.price(price_id, row.step) or {} for price_id in (old_id, new_id))
            same_meter, same_field, same_value = (
                old.get(name, "") == new.get(name, "")
                for name in ("meter_id", "filter_field", "filter_value")
            )
            filters_are_disjoint = same_field and not same_value
            return same_meter and not filters_are_disjoint

        metered_before = {item["price_id"] for item in old_plan["items"] if not item["tariff"]}
        metered_now = {item["price_id"] for item in plan["items"] if not item["tariff"]}
        removed, added = {*period.removed, *(metered_before - metered_now)}, metered_now - metered_before
        # A removed price still bills this period, unless an added price replaces it.
        period.removed = tuple(old for old in removed if not any(overlap(old, new) for new in added))
        if not period.is_trial:
            at = max(row.since.replace(microsecond=0), period.start)
            term = self._term_at(at)
            if fees := self.layers.change(row, old_plan, (at, term[1]), seconds_between(*term)):
                self._expect_invoice("ITEM_CHANGE", row.step, self.terms, fees).date = row.since

    def _close_early(self, row: Record) -> None:
        """Cuts the running period short and expects a closing invoice, for a cancellation that bills usage."""
        period = self.latest_period
        period.end = min(period.end, max(period.start, row.since.replace(microsecond=0)))
        self._expect_invoice("CLOSING", row.step, self.terms, []).date = row.since

    def _apply_terms(self, row: Record) -> None:
        """Applies one row of the subscription's dated terms, according to its cause."""
        before, self.terms = self.terms, row.facts
        self.moves.append(row)
        self._check_agreed_fees(row, before)
        if row.cause == "UPGRADE":
            self._start_from_upgrade()
        elif row.cause == "START":
            self._start(row)
        elif row.cause == "CHANGE":
            self._change_plan(row, before)
        elif row.cause == "UNDO":
            self._undo_change(row)
        elif row.cause.startswith("ITEMS"):
            self._change_items(row, before["plan"])
        else:
            # No other cause may change the plan. A renewal's change was already applied by `_renew`.
            self.report.check(f"its plan from {row.since:%Y-%m-%d}", self.terms["plan"], before["plan"])
        if row.cause == "TRIAL":
            self._move_trial_end(row)
        elif row.cause == "CLOSE":
            self._close_early(row)
        elif row.cause == "RESTART":
            self._restart(row)
        elif row.cause == "SURPLUS":
            self._add_interim_rating(row.step)
        if (
            row.cause == "RESUME"
            and self.parts
            and row.since > self.latest_period.end
            and not self._is_final(self.latest_period.end)
        ):
            # The period ended during the pause, so the next one starts at the resume.
            self.anchor = row.since.replace(microsecond=0)
        if row.cause == "PAUSE":
            self.paused = True
        elif row.cause in ("RESUME", "RESTART"):
            self.paused = False
        if row.cause in ("CANCEL", "END"):
            self.ended, self.ended_at = True, row.since
        if row.cause == "CANCEL" and self.parts:
            # A period that has already ended must be billed before the cancellation.
            period = self.latest_period
            if period.end <= row.since and not period.closing and period.number in self.stored:
                self.report.on_period(self.subscription, period.number, period.end).add_difference(
                    "its invoice", None, "issued"
                )

    def _check_agreed_fees(self, row: Record, before: Facts) -> None:
        """Checks that each fixed fee is unchanged, was negotiated, or is a price from the catalog.

        A fee is agreed once, and the subscription keeps it from then on.
        """
        if row.cause in ("UPGRADE", "UNDO"):
            return
        # A checkout that predates the dated terms may have a fee of which they have no record.
        if any(checkout.step is None for checkout in self.subscription.checkouts):
            return
        already_agreed = []
        for plan in (before.get("plan"), before.get("next_plan")):
            if plan:
                already_agreed += [(plan["product_id"], item["tariff"]) for item in plan["items"]]
        if "agreed_amount" in row.facts:
            negotiated = _with_base_fee(row.facts["plan"], row.facts["agreed_amount"])
            already_agreed += [
                (negotiated["product_id"], item["tariff"])
                for item in negotiated["items"]
                if not item["price_id"]
            ]
        for plan in filter(None, (row.facts["plan"], row.facts["next_plan"])):
            for item in _fixed_items(plan):
                is_new = (plan["product_id"], item["tariff"]) not in already_agreed
                if is_new and not self.history.was_catalog_price(plan, item):
                    self.report.add_difference("the fee agreed", item["tariff"], "a price of its product")

    def _start_from_upgrade(self) -> None:
        """Starts the replay for a subscription that predates the dated terms, from the state in its first
        row.
        """
        period, status = self.terms["period"], self.terms["status"]
        span = parse_time(period["start"]), parse_time(period["end"])
        self.anchor = parse_time(self.terms["anchor"])
        self.paused, self.ended = status == "PAUSED", status == "CANCELLED"
        self.first_number = period["number"] if period["state"] == "OPEN" else period["number"] + 1
        if period["state"] == "OPEN":
            cycle_seconds = period["cycle_seconds"] or seconds_between(*span)
            self.parts.append(ExpectedPeriod(period["number"], *span, cycle_seconds, period["is_trial"]))
        elif not self.ended and not self._is_final(span[1]):
            self._open_period(self.first_number, self._cycle_at(span[1]))

    def _start(self, row: Record) -> None:
        """Opens the first period, and expects a signup invoice if the plan has fixed fees.

        In a trial that invoice has a single fee of 0.
        """
        started, billed_from = parse_time(self.terms["started_at"]), parse_time(self.terms["billed_from"])
        trial_end = self.terms["trial_end"] and parse_time(self.terms["trial_end"])
        self.anchor = trial_end or started
        in_trial = bool(trial_end and billed_from < trial_end)
        if in_trial:
            self._open_period(1, (started, trial_end), is_trial=True)
        else:
            self._open_cycle(1, billed_from)
        if fees := self._fees_of_term(billed_from):
            if in_trial:
                free = {"price_id": None, "quantity": 1, "tariff": {"model": "FLAT"}}
                fees = [ExpectedFee(free, (started, trial_end))]
            self._expect_invoice("SIGNUP", row.step, self.terms, fees).date = row.since

    def _change_plan(self, row: Record, before: Facts) -> None:
        """Applies an immediate change of plan or seats, which invoices the new fee for the rest of the term.

        A change of product also closes the period and opens another. In a trial nothing is invoiced.
        """
        period, plan, old_anchor = self.latest_period, self.terms["plan"], self.anchor
        at = max(row.since.replace(microsecond=0), period.start)
        new_cycle = plan["interval"] != before["plan"]["interval"]
        if new_cycle:
            self.anchor = period.end if period.is_trial else at
        if period.is_trial:
            if plan["product_id"] != before["plan"]["product_id"]:
                period.left += ((before["plan"], at),)
            return
        cycle, term = self._cycle_at(at), self._term_at(at)
        rest_of_cycle = (at, cycle[1])
        fees = [ExpectedFee(item, (at, term[1]), seconds_between(*term)) for item in plan["items"]]
        if plan["product_id"] == before["plan"]["product_id"]:
            expected = self._expect_invoice("QUANTITY_CHANGE", row.step, before, fees)
        else:
            period.end = at
            expected = self._expect_invoice("PLAN_CHANGE", row.step, before, fees)
            self._open_period(period.number + 1, rest_of_cycle, cycle)
        expected.following, expected.date = rest_of_cycle, row.since
        expected.at, expected.new_cycle = at, new_cycle
        self.change = expected, old_anchor

    def _undo_change(self, row: Record) -> None:
        """Reverses the latest change of plan or seats, and reopens any period that it closed."""
        if self.change is None:  # The change predates the dated terms.
            return
        expected, self.anchor = self.change
        self.change = None
        self.report.check("its plan after the change was undone", self.terms["plan"], expected.terms["plan"])
        self.moves.append(UndoneChange(row.step, expected, self.latest_period.end, self.latest_period))
        if expected.kind == "PLAN_CHANGE":
            self.parts.pop()
            self.latest_period.end, self.latest_period.closing = self.latest_period.reach, None

    def _renew(self, step: int) -> ExpectedInvoice:
        """Closes the latest period with a renewal invoice, and opens the next unless the subscription ends."""
        period, terms = self.latest_period, self.terms
        final = self._is_final(period.end)
        if self.paused and not final:
            self.report.on_period(self.subscription, period.number, period.end).add_difference(
                "its renewal", "issued", "none while paused"
            )
        if final:
            charges_final_fee = (
                terms["final_base_fee"]
                and self.history.settings(step)["final_base_fee"]
                and not period.is_trial
                and period.ends_term
            )
            fees = (
                [ExpectedFee(item, None) for item in _fixed_items(terms["plan"])] if charges_final_fee else []
            )
            expected = self._expect_invoice("RENEWAL", step, terms, fees)
            expected.holds = True
            return expected

        # A scheduled plan and a newly negotiated fee both take effect at the end of the term.
        plan = terms["plan"]
        if period.ends_term and terms["next_plan"]:
            plan = terms["next_plan"]
        if period.ends_term and "next_amount" in terms:
            plan = _with_base_fee(plan, terms["next_amount"])
        if plan["interval"] != terms["plan"]["interval"]:
            self.anchor = self._clip_to_anchor(self._cycle_at(period.end))[0]
        self.terms = {**terms, "plan": plan}
        fees = self._fees_of_term(period.end) if period.ends_term else []
        expected = self._expect_invoice("RENEWAL", step, terms, fees)
        # Usage on another product's meters cannot accrue to this period.
        expected.holds = terms["holds_failed_period"] and plan["product_id"] == terms["plan"]["product_id"]
        self._open_cycle(period.number + 1, period.end)
        expected.following = self.latest_period.start, self.latest_period.end
        return expected

    def _apply_rating_run(self, stored: Record) -> None:
        """Adds a stored rating run to the timeline, or reports it if it should not have happened.

        A period's first run is its renewal, unless a change of plan or a cancellation has closed the period.
        The first run, and no other, takes the period's OWN events. A run may take ACCRUED events only if the
        period can await payment.
        """
        period = next((each for each in self.parts if each.number == stored.period.number), None)
        expected = period.closing if period else None
        if period and expected is None and stored.took == "OWN" and not self.ended:
            expected = self._renew(stored.step)
            expected.date = stored.period.closed_at
        is_first = expected is not None and not expected.counts
        if (
            expected is None
            or is_first != (stored.took == "OWN")
            or (stored.took == "ACCRUED" and not expected.holds)
        ):
            self.report.on_period(self.subscription, stored.period.number).add_difference(
                "a count of its usage", stored.took, None
            )
            return
        run = RatingRun(
            stored.step,
            stored.took,
            stored.repriced,
            expected,
            self.terms,
            voiding=getattr(stored, "voiding", None),
            outcome=getattr(stored, "outcome", ""),
            overtaken=any(each.closing for each in self.parts if each.number > expected.part.number),
        )
        expected.counts.append(run)
        self.moves.append(run)
