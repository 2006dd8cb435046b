"""Checks each of a subscription's invoices, in the order in which they fell due."""

from dataclasses import replace
from datetime import timedelta
from fractions import Fraction

from billing.verify.documents.thresholds import ThresholdChecker
from billing.verify.documents.undated_invoices import check_against_copies, lines_from_copies
from billing.verify.documents.versions import InvoiceContext, InvoiceVersions, versions_of
from billing.verify.foundation.arithmetic import Facts, Tariff, round_half_up, seconds_between
from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import BillSettings, Line, listed_subtotal, threshold_deduction
from billing.verify.foundation.records import Record
from billing.verify.foundation.timeline_entries import (
    PERIOD_CLOSING_KINDS,
    ExpectedFee,
    ExpectedInvoice,
    InterimRating,
    MovedPeriodEnd,
    RatingRun,
    UndoneChange,
)
from billing.verify.lifecycle.item_changes import check_releases
from billing.verify.lifecycle.one_offs_and_coupons import check_one_offs
from billing.verify.metering.usage_replay import UsageReplay
from billing.verify.money.credit_allocations import PlanChange, check_unused_time
from billing.verify.money.voided_events import check_correction


def _fee_line(fee: ExpectedFee) -> Line:
    """Returns the invoice line for a fee, prorated by the second if it is for only a part of its term."""
    tariff, quantity = Tariff.from_facts(fee.item["tariff"]), Fraction(fee.item["quantity"])
    amount, _ = tariff.price(quantity)
    if fee.covers and fee.cycle_seconds:
        share = Fraction(amount * seconds_between(*fee.covers), fee.cycle_seconds)
        amount = round_half_up(share) if fee.half_up else share // 1
    return Line("FEE", amount, quantity, fee.item["price_id"], fee.name, covers=fee.covers, tariff=tariff)


class InvoiceChecker:
    """Walks one subscription's timeline, and compares each expected invoice with the stored one."""

    def __init__(self, customer: Record, usage: UsageReplay, report: Report) -> None:
        self.customer, self.usage, self.report = customer, usage, report
        self.subscription, self.history = usage.timeline.subscription, usage.history
        originals = [invoice for invoice in self.subscription.invoices if not invoice.replaces_id]
        # The invoices that predate the dated terms, and all their reissues.
        self.undated = [
            each for invoice in originals if invoice.step is None for each in versions_of(invoice)
        ]
        # The stored invoices that no expected invoice has claimed yet.
        self.unmatched = [invoice for invoice in originals if invoice.step and invoice.kind != "THRESHOLD"]
        self.parties = InvoiceContext(customer, self.subscription, self.history, report)
        self.thresholds = ThresholdChecker(self.parties)
        # The stored versions of each expected invoice that the replay has reached.
        self.standings: dict[ExpectedInvoice, InvoiceVersions] = {}
        # The (invoice id, voiding id) of each credit that voided events called for.
        self.corrected: set[tuple[int, int]] = set()
        # The current coupon, and how many of its periods have been used.
        self.coupon: Facts | None = None
        self.coupon_uses = 0
        # The coupon and its uses before the latest change of plan or seats, in case that is undone.
        self.coupon_before: tuple[Facts | None, int] = (None, 0)

    def check(self) -> None:
        """Checks all the subscription's invoices, and reports any invoice, reissue or credit without a cause."""
        timeline = self.usage.timeline
        for invoice in self.undated:
            on_invoice = self.report.on_invoice(invoice)
            on_invoice.check(
                "being older than dated terms", True, self.subscription.terms[0].cause == "UPGRADE"
            )
            check_against_copies(invoice, self.usage, on_invoice)
        self._check_undated_voidings()
        for entry in timeline.moves:
            if isinstance(entry, ExpectedInvoice):
                self._check_first_version(entry, [])
            elif isinstance(entry, RatingRun):
                self._apply_rating_run(entry)
            elif isinstance(entry, UndoneChange):
                self._apply_undone_change(entry)
            elif isinstance(entry, InterimRating):
                self._apply_interim_rating(entry)
            elif isinstance(entry, MovedPeriodEnd):
                self.usage.apply_moved_period_end(entry)
            elif entry.facts["coupon"] != self.coupon:
                # The entry is a row of dated terms, and it changes the coupon.
                self.coupon = entry.facts["coupon"]
                self.coupon_uses = entry.facts.get("coupon_periods_used", 0)

        # Any version that is still unchecked is a reissue. An invoice that bills usage needs a rating run for
        # each reissue, so this one has no cause. Any other invoice was reissued by an operator, with new tax.
        for expected, versions in self.standings.items():
            for invoice in list(versions.versions):
                if expected.counts:
                    self.report.on_invoice(invoice).add_difference("the reissue", "issued", None)
                else:
                    versions.determine_tax(invoice.step)
                    versions.check_next_version()
        self.thresholds.check_final_state()
        check_releases(self.subscription, timeline.layers.releases, self.customer, self.report)
        for invoice in self.unmatched:
            self.report.on_invoice(invoice).add_difference("the invoice", "issued", "none: nothing was due")
        for invoice in self.subscription.invoices:
            for each in invoice.repayments:
                if (
                    each.voiding_id
                    and invoice.kind != "THRESHOLD"
                    and (invoice.id, each.voiding_id) not in self.corrected
                ):
                    self.report.on_invoice(invoice).add_difference(
                        "a credit for voided events", "issued", None
                    )
        invoice_of_charge = {
            charge.id: versions.last
            for expected, versions in self.standings.items()
            for charge in expected.one_offs
        }
        check_one_offs(timeline, invoice_of_charge)
        if self.coupon and self.coupon["periods"]:
            timeline.report.check(
                "the number of its coupon's uses", self.subscription.coupon_periods_used, self.coupon_uses
            )

    def _check_voiding_credit(self, invoice: Record, lines: list[Line], voiding_id: int) -> None:
        self.corrected.add((invoice.id, voiding_id))
        check_correction(invoice, lines, self.usage.voidings[voiding_id], self.customer, self.report)

    def _check_undated_voidings(self) -> None:
        """Checks that each undated invoice was corrected for events that were voided after it was issued."""
        for number, period in self.usage.timeline.stored.items():
            invoices = [
                each
                for each in self.undated
                if each.period_id == period.id and each.kind in PERIOD_CLOSING_KINDS
            ]
            run_by_voiding = {run.get("voiding"): run for run in period.counts}
            if not invoices:
                continue
            invoice = invoices[-1]
            for voiding_id in {cell.voiding for cell in self.usage.tabs[number].cells} - {0}:
                on_invoice, run = self.report.on_invoice(invoice), run_by_voiding.get(voiding_id)
                if run and run["outcome"] == "SETTLED":
                    lines = lines_from_copies(
                        invoice, self.usage, on_invoice, self.usage.voidings[voiding_id]
                    )
                    self._check_voiding_credit(invoice, lines, voiding_id)
                elif not run and (invoice.step or 0) < self.usage.voidings[voiding_id].step:
                    on_invoice.add_difference("its correction for voided events", "missing", "made")

    def _on_period(self, expected: ExpectedInvoice) -> Report:
        return self.report.on_period(self.subscription, expected.part.number, expected.span[1])

    def _claim_versions(self, expected: ExpectedInvoice) -> list[Record]:
        """Returns the versions of the oldest unmatched invoice that fits, and marks that invoice as matched."""
        for invoice in self.unmatched:
            in_its_period = (
                expected.kind in ("ONE_OFF", "ITEM_CHANGE")
                or self.usage.numbers.get(invoice.period_id) == expected.part.number
            )
            if invoice.kind == expected.kind and in_its_period:
                self.unmatched = [other for other in self.unmatched if other is not invoice]
                return versions_of(invoice)
        return []

    def _discount(self) -> tuple[int, int]:
        """Returns the percentage and the fixed amount that the coupon takes off at this point."""
        coupon = self.coupon
        if coupon and (coupon["periods"] is None or self.coupon_uses < coupon["periods"]):
            return (coupon["value"], 0) if coupon["kind"] == "PERCENTAGE" else (0, coupon["value"])
        return 0, 0

    def _apply_interim_rating(self, rating: InterimRating) -> None:
        """Checks the threshold invoice that an interim rating issued, or else any surplus that it found."""
        period, usage, voiding = rating.part_then, self.usage, rating.voiding
        if voiding:
            # A voiding matters here only for an open period that has threshold invoices, and only if some of
            # the voided events are this subscription's.
            if not self.thresholds.of[rating.part] or period.closing:
                return
            own_cells = (cell for cell in usage.events.cells if cell.segment_id in usage.segments)
            if not any(cell.voiding == voiding.id for cell in own_cells):
                return
        lines = usage.rate_usage_so_far(rating)
        stored = versions_of(rating.invoice) if rating.invoice else []
        percent_off, amount_off = self._discount()
        settings = BillSettings(
            commitment=0, percent_off=percent_off, amount_off=amount_off, tax_rate=Fraction(0)
        )
        versions = InvoiceVersions(
            self.parties, "THRESHOLD", (period.start, period.end), stored, [], settings
        )
        if rating.invoice:
            versions.determine_tax(rating.step)
            self.thresholds.check_issued(rating, versions, lines)
        else:
            self.thresholds.marks[rating.part] = min(
                self.thresholds.marks[rating.part], listed_subtotal(lines)
            )
            self.thresholds.check_surplus(
                rating.part, listed_subtotal(versions.lines_with_usage(lines)), rating.step, voiding
            )

    def _check_first_version(self, expected: ExpectedInvoice, usage_lines: list[Line]) -> None:
        """Works out an expected invoice's lines, and compares them with the invoice as first issued."""
        stored = self._claim_versions(expected)
        fees = [_fee_line(fee) for fee in expected.fees]
        percent_off, amount_off = self._discount()
        # A coupon's fixed amount does not come off the invoice of any change. For a change of plan or seats,
        # `check_unused_time` says how much of the old fee's discount moves to the new fee.
        if expected.kind == "ITEM_CHANGE":
            amount_off = 0
        if expected.at:
            self.coupon_before = self.coupon, self.coupon_uses
            change = PlanChange(
                expected.at,
                expected.step,
                new_fee=listed_subtotal(fees),
                of_seats=expected.kind == "QUANTITY_CHANGE",
                discounted=bool(percent_off),
            )
            amount_off = check_unused_time(self.subscription, change, stored, self.customer, self.report)

        fees += [
            Line("ONE_OFF", each.amount, dimension=each.public_id, name=each.description)
            for each in expected.one_offs
        ]
        settings = BillSettings(expected.commitment, percent_off, amount_off, tax_rate=Fraction(0))
        span = None if expected.kind == "ONE_OFF" else expected.span
        versions = InvoiceVersions(self.parties, expected.kind, span, stored, fees, settings)
        self.standings[expected] = versions
        checkout = next(iter(self.subscription.checkouts), None) if expected.kind == "SIGNUP" else None
        versions.determine_tax(expected.step, checkout)
        if checkout and checkout.step is None and stored:
            # The checkout was priced before the dated terms existed, so the invoice's own tax rate is
            # trusted.
            stated = BillSettings.stated_on(stored[0])
            versions.terms = replace(settings, tax_rate=stated.tax_rate, treatment=stated.treatment)
        if expected.kind in PERIOD_CLOSING_KINDS:
            self.thresholds.set_deduction(versions, expected.part, usage_lines, expected.step)
            self.thresholds.check_surplus(expected.part, versions.terms.early, expected.step)
        lines = versions.lines = versions.lines_with_usage(usage_lines)

        # A discounted invoice uses one of the coupon's periods, but a change of items never does. A change of
        # plan or seats does so only with a percentage, and only as the coupon's first use or with a new
        # cycle.
        if expected.kind != "ITEM_CHANGE" and any(line.kind == "DISCOUNT" and line.amount for line in lines):
            change_uses_a_period = percent_off and (not self.coupon_uses or expected.new_cycle)
            if not expected.at or change_uses_a_period:
                self.coupon_uses += 1
        if not stored:
            self._on_period(expected).add_difference(
                f"its {expected.kind} invoice", "missing", f"one of {listed_subtotal(lines)} before tax"
            )
            return
        invoice = versions.check_next_version()
        self.report.on_invoice(invoice).check("its date", invoice.issued_at, expected.date)
        if expected.kind == "RENEWAL":
            self._check_grace_and_review(expected, invoice)

    def _check_grace_and_review(self, expected: ExpectedInvoice, invoice: Record) -> None:
        """Checks that a renewal waited out the grace for late events, and was approved if it needed review.

        An approval, or an action such as a change of plan, may issue the renewal before the grace ends.
        """
        settings, report = self.history.settings(expected.step), self.report.on_invoice(invoice)
        issued_by, period_end = self.usage.timeline.stored[expected.part.number].issued_by, expected.span[1]
        if invoice.issued_at < period_end:
            report.add_difference("its date", invoice.issued_at, "at or after its period's end")
        elif not issued_by and invoice.issued_at < period_end + timedelta(hours=settings["grace_hours"]):
            report.add_difference("its date", invoice.issued_at, "after the wait for late events")
        if settings["review_above"] is not None and invoice.total > settings["review_above"]:
            report.check(
                f"being approved, as it is above {settings['review_above']},", issued_by == "APPROVAL", True
            )

    def _calls_for_reissue(self, run: RatingRun, before: list[Line], now: list[Line]) -> bool:
        """Returns whether a later rating run should reissue the invoice, given its lines before and now.

        Every run should, except the run before a payment retry. That reissues only if the invoice has grown,
        or if it has shrunk and a correction has lowered a SUM meter's quantity.
        """
        if run.repriced or run.took != "ACCRUED" or listed_subtotal(now) > listed_subtotal(before):
            return True
        old_quantities = {line.key: line.quantity for line in before}
        rates = self.usage.tabs[run.due.part.number].rates
        sums = [
            line
            for line in now
            if line.kind == "USAGE" and rates[line.price_id or 0].facts["aggregation"] == "SUM"
        ]
        a_sum_fell = any(line.quantity < old_quantities.get(line.key, 0) for line in sums)
        return listed_subtotal(now) < listed_subtotal(before) and a_sum_fell

    def _apply_rating_run(self, run: RatingRun) -> None:
        """Checks what a rating run should have led to: the invoice, a reissue, a credit, or nothing."""
        expected = run.due
        usage_lines = self.usage.apply_rating_run(run, self._on_period(expected))
        if expected not in self.standings:
            self._check_first_version(expected, usage_lines)
            return
        versions = self.standings[expected]
        lines = versions.lines_with_usage(usage_lines)
        if not (run.voiding or self._calls_for_reissue(run, versions.lines, lines)):
            return
        voiding, deducted = self.usage.voidings.get(run.voiding or 0), threshold_deduction(lines)
        self.thresholds.check_surplus(expected.part, deducted, run.step, voiding)
        if run.voiding and run.outcome != "REISSUED":
            if versions.last and run.outcome == "SETTLED":
                self._check_voiding_credit(versions.last, lines, run.voiding)
            elif versions.last:
                report = self.report.on_invoice(versions.last)
                report.check("its status, since it was not corrected,", versions.last.status, "VOID")
            return

        versions.lines, settings = lines, versions.terms
        if deducted < settings.early:
            # The threshold invoices have just lost a surplus, so there is less to deduct from now on.
            tax = None if settings.early_tax is None else settings.tax(deducted)
            versions.terms = replace(settings, early=deducted, early_tax=tax)
        if run.repriced:
            versions.determine_tax(run.step)
        if versions.versions:
            versions.check_next_version()
        elif versions.last:
            self.report.on_invoice(versions.last).add_difference(
                "its reissue", "missing", f"one of {listed_subtotal(lines)} before tax"
            )

    def _apply_undone_change(self, undo: UndoneChange) -> None:
        """Restores the usage and the coupon's uses, and checks that the change's invoice is void."""
        self.usage.apply_undone_change(undo)
        self.thresholds.apply_undone_change(undo)
        coupon, uses = self.coupon_before
        if coupon == self.coupon:
            self.coupon_uses = min(self.coupon_uses, uses)
        invoice = self.standings[undo.due].last if undo.due in self.standings else None
        if invoice:
            self.report.on_invoice(invoice).check(
                "its status, since its change was undone,", invoice.status, "VOID"
            )
