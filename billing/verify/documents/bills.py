"""What each of a subscription's invoices should say, in the order in which they fell due."""

from dataclasses import replace
from datetime import timedelta
from fractions import Fraction

from billing.verify.basics.arithmetic import Facts, Tariff, nearest, seconds
from billing.verify.basics.findings import Report
from billing.verify.basics.lines import Line, Terms, subtotal, taken_off
from billing.verify.basics.moves import CLOSES, Count, Due, Fee, Glance, Keep, Undo
from billing.verify.basics.records import Row
from billing.verify.counting.usage import Usage
from billing.verify.documents.copies import check_against_copies, lines_from_copies
from billing.verify.documents.thresholds import Thresholds
from billing.verify.documents.versions import Parties, Standing, versions_of
from billing.verify.life.extras import check_one_offs
from billing.verify.life.items import check_releases
from billing.verify.money.corrections import check_correction
from billing.verify.money.repayments import Change, check_unused_time


def _fee_line(fee: Fee) -> Line:
    tariff, quantity = Tariff.read(fee.item["tariff"]), Fraction(fee.item["quantity"])
    amount, _ = tariff.price(quantity)
    if fee.covers and fee.cycle_seconds:
        share = Fraction(amount * seconds(*fee.covers), fee.cycle_seconds)
        amount = nearest(share) if fee.half_up else share // 1
    return Line("FEE", amount, quantity, fee.item["price_id"], fee.name, covers=fee.covers, tariff=tariff)


class Bills:
    def __init__(self, customer: Row, usage: Usage, report: Report) -> None:
        self.customer, self.usage, self.report = customer, usage, report
        self.subscription, self.history = usage.timeline.subscription, usage.history
        firsts = [invoice for invoice in self.subscription.invoices if not invoice.replaces_id]
        self.undated = [each for invoice in firsts if invoice.step is None for each in versions_of(invoice)]
        self.unmatched = [invoice for invoice in firsts if invoice.step and invoice.kind != "THRESHOLD"]
        self.parties = Parties(customer, self.subscription, self.history, report)
        self.thresholds = Thresholds(self.parties)
        self.standings: dict[Due, Standing] = {}
        # Invoices, each with a voiding that called for its correction.
        self.corrected: set[tuple[int, int]] = set()
        self.coupon: Facts | None = None
        self.coupon_uses = 0
        # Before the latest change, in case it is undone.
        self.coupon_before: tuple[Facts | None, int] = (None, 0)

    def check(self) -> None:
        timeline = self.usage.timeline
        for invoice in self.undated:
            on_invoice = self.report.on_invoice(invoice)
            on_invoice.check(
                "being older than dated terms", True, self.subscription.terms[0].cause == "UPGRADE"
            )
            check_against_copies(invoice, self.usage, on_invoice)
        self._correct_undated()
        for move in timeline.moves:
            if isinstance(move, Due):
                self._issue(move, [])
            elif isinstance(move, Count):
                self._count(move)
            elif isinstance(move, Undo):
                self._undo(move)
            elif isinstance(move, Glance):
                self._glance(move)
            elif isinstance(move, Keep):
                self.usage.keep(move)
            elif move.facts["coupon"] != self.coupon:
                self.coupon, self.coupon_uses = move.facts["coupon"], move.facts.get("coupon_periods_used", 0)

        for due, standing in self.standings.items():
            for invoice in list(standing.versions):
                if due.counts:
                    self.report.on_invoice(invoice).differs("the reissue", "issued", None)
                else:
                    standing.tax_anew(invoice.step)
                    standing.check_next()
        self.thresholds.check_the_rest()
        check_releases(self.subscription, timeline.layers.releases, self.customer, self.report)
        for invoice in self.unmatched:
            self.report.on_invoice(invoice).differs("the invoice", "issued", "none: nothing was due")
        for invoice in self.subscription.invoices:
            for each in invoice.repayments:
                if (
                    each.voiding_id
                    and invoice.kind != "THRESHOLD"
                    and (invoice.id, each.voiding_id) not in self.corrected
                ):
                    self.report.on_invoice(invoice).differs("a credit for voided events", "issued", None)
        check_one_offs(
            timeline, {each.id: self.standings[due].last for due in self.standings for each in due.one_offs}
        )
        if self.coupon and self.coupon["periods"]:
            timeline.report.check(
                "the number of its coupon's uses", self.subscription.coupon_periods_used, self.coupon_uses
            )

    def _correct(self, invoice: Row, lines: list[Line], voiding_id: int) -> None:
        self.corrected.add((invoice.id, voiding_id))
        check_correction(invoice, lines, self.usage.voidings[voiding_id], self.customer, self.report)

    def _correct_undated(self) -> None:
        for number, period in self.usage.timeline.stored.items():
            its = [each for each in self.undated if each.period_id == period.id and each.kind in CLOSES]
            counts = {count.get("voiding"): count for count in period.counts}
            for voiding_id in {cell.voiding for cell in self.usage.tabs[number].cells} - {0} if its else ():
                on_invoice = self.report.on_invoice(its[-1])
                if (count := counts.get(voiding_id)) and count["outcome"] == "SETTLED":
                    lines = lines_from_copies(
                        its[-1], self.usage, on_invoice, self.usage.voidings[voiding_id]
                    )
                    self._correct(its[-1], lines, voiding_id)
                elif not count and (its[-1].step or 0) < self.usage.voidings[voiding_id].step:
                    on_invoice.differs("its correction for voided events", "missing", "made")

    def _on_period(self, due: Due) -> Report:
        return self.report.on_period(self.subscription, due.part.number, due.span[1])

    def _find(self, due: Due) -> list[Row]:
        for invoice in self.unmatched:
            in_its_period = (
                due.kind in ("ONE_OFF", "ITEM_CHANGE")
                or self.usage.numbers.get(invoice.period_id) == due.part.number
            )
            if invoice.kind == due.kind and in_its_period:
                self.unmatched = [other for other in self.unmatched if other is not invoice]
                return versions_of(invoice)
        return []

    def _discount(self) -> tuple[int, int]:
        """The percentage and the amount that the coupon takes off now."""
        coupon = self.coupon
        if coupon and (coupon["periods"] is None or self.coupon_uses < coupon["periods"]):
            return (coupon["value"], 0) if coupon["kind"] == "PERCENTAGE" else (0, coupon["value"])
        return 0, 0

    def _glance(self, glance: Glance) -> None:
        part, usage, voiding = glance.part_then, self.usage, glance.voiding
        theirs = (cell.voiding for cell in usage.events.cells if cell.segment_id in usage.segments)
        if voiding and not (self.thresholds.of[glance.part] and not part.closing and voiding.id in theirs):
            return
        lines, versions = usage.so_far(glance), versions_of(glance.invoice) if glance.invoice else []
        terms = Terms(0, *self._discount(), Fraction(0))
        standing = Standing(self.parties, "THRESHOLD", (part.start, part.end), versions, [], terms)
        if not glance.invoice:
            self.thresholds.marks[glance.part] = min(self.thresholds.marks[glance.part], subtotal(lines))
            self.thresholds.lower(glance.part, subtotal(standing.with_usage(lines)), glance.step, voiding)
        else:
            standing.tax_anew(glance.step)
            self.thresholds.issue(glance, standing, lines)

    def _issue(self, due: Due, usage_lines: list[Line]) -> None:
        versions, fees, (percent, fixed) = (
            self._find(due),
            [_fee_line(fee) for fee in due.fees],
            self._discount(),
        )
        fixed *= due.kind != "ITEM_CHANGE"
        if due.at:
            self.coupon_before = self.coupon, self.coupon_uses
            change = Change(due.at, due.step, subtotal(fees), due.kind == "QUANTITY_CHANGE", bool(percent))
            fixed = check_unused_time(self.subscription, change, versions, self.customer, self.report)

        fees += [
            Line("ONE_OFF", each.amount, dimension=each.public_id, name=each.description)
            for each in due.one_offs
        ]
        terms, span = (
            Terms(due.commitment, percent, fixed, Fraction(0)),
            None if due.kind == "ONE_OFF" else due.span,
        )
        standing = self.standings[due] = Standing(self.parties, due.kind, span, versions, fees, terms)
        checkout = next(iter(self.subscription.checkouts), None) if due.kind == "SIGNUP" else None
        standing.tax_anew(due.step, checkout)
        if checkout and checkout.step is None and versions:
            stated = Terms.on(versions[0])
            standing.terms = replace(terms, tax_rate=stated.tax_rate, treatment=stated.treatment)
        if due.kind in CLOSES:
            self.thresholds.deduct(standing, due.part, usage_lines, due.step)
            self.thresholds.lower(due.part, standing.terms.early, due.step)
        lines = standing.lines = standing.with_usage(usage_lines)

        if due.kind != "ITEM_CHANGE" and any(line.kind == "DISCOUNT" and line.amount for line in lines):
            self.coupon_uses += not due.at or bool(percent and (not self.coupon_uses or due.new_cycle))
        if not versions:
            self._on_period(due).differs(
                f"its {due.kind} invoice", "missing", f"one of {subtotal(lines)} before tax"
            )
            return
        invoice = standing.check_next()
        self.report.on_invoice(invoice).check("its date", invoice.issued_at, due.date)
        if due.kind == "RENEWAL":
            self._check_waited(due, invoice)

    def _check_waited(self, due: Due, invoice: Row) -> None:
        settings, report = self.history.settings(due.step), self.report.on_invoice(invoice)
        by = self.usage.timeline.stored[due.part.number].issued_by
        if invoice.issued_at < due.span[1]:
            report.differs("its date", invoice.issued_at, "at or after its period's end")
        elif not by and invoice.issued_at < due.span[1] + timedelta(hours=settings["grace_hours"]):
            report.differs("its date", invoice.issued_at, "after the wait for stragglers")
        if settings["review_above"] is not None and invoice.total > settings["review_above"]:
            report.check(
                f"being approved, as it is above {settings['review_above']},", by == "APPROVAL", True
            )

    def _calls_for_reissue(self, count: Count, before: list[Line], now: list[Line]) -> bool:
        """A retry reissues what has grown, and what a correction to a sum has lowered."""
        if count.repriced or count.took != "ACCRUED" or subtotal(now) > subtotal(before):
            return True
        was, rates = (
            {line.key: line.quantity for line in before},
            self.usage.tabs[count.due.part.number].rates,
        )
        sums = [
            line
            for line in now
            if line.kind == "USAGE" and rates[line.price_id or 0].facts["aggregation"] == "SUM"
        ]
        return subtotal(now) < subtotal(before) and any(line.quantity < was.get(line.key, 0) for line in sums)

    def _count(self, count: Count) -> None:
        due = count.due
        usage_lines = self.usage.count(count, self._on_period(due))
        if due not in self.standings:
            self._issue(due, usage_lines)
            return
        standing = self.standings[due]
        lines = standing.with_usage(usage_lines)
        if not (count.voiding or self._calls_for_reissue(count, standing.lines, lines)):
            return
        voiding, taken = self.usage.voidings.get(count.voiding or 0), taken_off(lines)
        self.thresholds.lower(due.part, taken, count.step, voiding)
        if count.voiding and count.outcome != "REISSUED":
            if standing.last and count.outcome == "SETTLED":
                self._correct(standing.last, lines, count.voiding)
            elif standing.last:
                report = self.report.on_invoice(standing.last)
                report.check("its status, since it was not corrected,", standing.last.status, "VOID")
            return
        standing.lines, terms = lines, standing.terms
        if taken < terms.early:
            tax = None if terms.early_tax is None else terms.tax(taken)
            standing.terms = replace(terms, early=taken, early_tax=tax)
        if count.repriced:
            standing.tax_anew(count.step)
        if standing.versions:
            standing.check_next()
        elif standing.last:
            self.report.on_invoice(standing.last).differs(
                "its reissue", "missing", f"one of {subtotal(lines)} before tax"
            )

    def _undo(self, undo: Undo) -> None:
        self.usage.undo(undo)
        self.thresholds.undo(undo)
        coupon, uses = self.coupon_before
        if coupon == self.coupon:
            self.coupon_uses = min(self.coupon_uses, uses)
        if undo.due in self.standings and (last := self.standings[undo.due].last):
            self.report.on_invoice(last).check(
                "its status, since its change was undone,", last.status, "VOID"
            )
