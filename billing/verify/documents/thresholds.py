"""Threshold invoices: what each should have billed, what the period's own takes off, and what goes back."""

from collections import defaultdict
from dataclasses import dataclass, replace

from billing.verify.basics.arithmetic import share_out
from billing.verify.basics.lines import Line, Terms, metered, subtotal, taken_off, tax_of
from billing.verify.basics.moves import Glance, Part, Undo
from billing.verify.basics.records import Row
from billing.verify.documents.versions import Parties, Standing
from billing.verify.money.repayments import SETTLED, Kept, amount_of, check_taken, on_repayment, take


@dataclass
class Early:
    standing: Standing
    usage: list[Line]
    # Its version of the moment, and what that still stands for at listed prices.
    invoice: Row
    net: int
    tax: int

    def take_next(self) -> None:
        self.invoice = self.standing.check_next()
        self.net, self.tax = subtotal(self.invoice.lines), self.invoice.tax_amount

    def next_is_lowered(self) -> bool:
        return any(Terms.on(each).early > Terms.on(self.invoice).early for each in self.standing.versions[:1])

    def catch_up(self, step: int | None) -> None:
        """With an operator's reissues."""
        while self.standing.versions and not self.next_is_lowered():
            if step and self.standing.versions[0].step > step:
                return
            self.standing.tax_anew(self.standing.versions[0].step)
            self.take_next()

    def stands(self, step: int) -> bool:
        forgiven = not self.invoice.replacements and (self.invoice.voided_step or step) < step
        return bool(self.net) and not forgiven


class Thresholds:
    def __init__(self, parties: Parties) -> None:
        self.parties, self.report = parties, parties.report
        self.of: dict[Part, list[Early]] = defaultdict(list)
        # The usage amount at each period's latest one.
        self.marks: dict[Part, int] = defaultdict(int)
        self.explained: set[int] = set()

    def _live(self, part: Part, step: int) -> list[Early]:
        for early in self.of[part]:
            early.catch_up(step)
        return sorted((each for each in self.of[part] if each.stands(step)), key=lambda each: each.invoice.id)

    @staticmethod
    def _cuts(live: list[Early], owed: int) -> list[tuple[Early, int, int]]:
        cuts = []
        for at in reversed(range(len(live))):
            early, rate = live[at], live[at].standing.terms.tax_rate
            if (net := min(early.net, sum(each.net for each in live[: at + 1]) - owed)) > 0:
                alike = [each for each in live[: at + 1] if each.standing.terms.tax_rate == rate]
                over = sum(each.tax for each in alike) - early.standing.terms.tax(
                    sum(each.net for each in alike) - net
                )
                cuts.append((early, net, early.tax if net == early.net else min(max(over, 0), early.tax)))
        return cuts

    def deduct(self, standing: Standing, part: Part, usage: list[Line], step: int) -> None:
        """Sets what a new invoice for the period takes off."""
        live = self._live(part, step)
        if amount := min(sum(each.net for each in live), metered(standing.with_usage(usage))):
            tax = sum(each.tax for each in live) - sum(tax for _, _, tax in self._cuts(live, amount))
            alike = {each.standing.terms.tax_rate for each in live} == {standing.terms.tax_rate}
            standing.terms, standing.deducts = (
                replace(standing.terms, early=amount, early_tax=tax if alike else None),
                True,
            )

    def issue(self, glance: Glance, standing: Standing, usage: list[Line]) -> None:
        assert glance.invoice
        report, threshold = self.report.on_invoice(glance.invoice), glance.terms.get("threshold_amount")
        if (new := subtotal(usage) - self.marks[glance.part]) < (threshold or new + 1):
            report.differs(
                "the usage since the last threshold invoice", new, f"at least the threshold, {threshold}"
            )
        if (limit := self.parties.history.settings(glance.step)["review_above"]) is not None:
            report.check(f"being above the limit for review, {limit},", glance.invoice.total > limit, False)
        self.marks[glance.part] = subtotal(usage)
        self.deduct(standing, glance.part, usage, glance.step)
        standing.lines = standing.with_usage(usage)
        self.of[glance.part].append(early := Early(standing, usage, glance.invoice, 0, 0))
        early.take_next()

    def _reissued(self, early: Early, net: int, tax: int) -> None:
        standing = early.standing
        whole = subtotal(standing.lines) + taken_off(standing.lines)
        left_tax = tax_of(standing.lines, standing.terms) - tax
        off, off_tax = taken_off(standing.lines) + net, standing.terms.tax(whole) - left_tax
        standing.terms, standing.deducts = replace(standing.terms, early=off, early_tax=off_tax), True
        standing.lines = standing.with_usage(early.usage)
        early.take_next()

    def _credited(self, early: Early, net: int, tax: int, step: int, voiding: Row | None) -> None:
        invoice, report = early.invoice, self.report.on_invoice(early.invoice)
        early.net, early.tax = early.net - net, early.tax - tax
        report.check("being settled, since it was not reissued for less,", invoice.status in SETTLED, True)
        stated = [
            each
            for each in invoice.repayments
            if each.id not in self.explained
            and (each.voiding_id == voiding.id if voiding else each.reason == "SURPLUS")
        ][:1]
        kept = Kept(invoice, self.parties.customer, stated[0].step if stated else step)
        most = []
        for wanted, left in ((max(0, net - early.standing.terms.inside(tax)), kept.net), (tax, kept.tax)):
            lines = {index: amount for index, amount in left.items() if index is not None}
            parts = share_out(min(wanted, sum(lines.values())), list(lines.values()))
            most.append(dict[int | None, int](zip(lines, parts, strict=True)))
        amount = min(kept.money, sum(sum(each.values()) for each in most))
        report.check("its surplus that went back", sum(map(amount_of, stated)), amount)
        for repayment in stated:
            self.explained.add(repayment.id)
            refund = bool(voiding and voiding.refund)
            on_it = on_repayment(repayment, invoice, self.report)
            check_taken(repayment, take(amount, *most), kept.sources(amount, payment_first=refund), on_it)
            on_it.check("being a refund", repayment.reason == "REFUND", refund)

    def lower(self, part: Part, owed: int, step: int, voiding: Row | None = None) -> None:
        for early, net, tax in self._cuts(self._live(part, step), owed):
            if early.next_is_lowered():
                self._reissued(early, net, tax)
            else:
                self._credited(early, net, tax, step, voiding)

    def undo(self, undo: Undo) -> None:
        if undo.opened is not undo.due.part:
            self.of[undo.due.part] += self.of.pop(undo.opened, [])
            self.marks[undo.due.part] += self.marks[undo.opened]

    def check_the_rest(self) -> None:
        for early in (each for of_part in self.of.values() for each in of_part):
            early.catch_up(None)
            invoice, report = early.invoice, self.report.on_invoice(early.invoice)
            for unexplained in early.standing.versions:
                self.report.on_invoice(unexplained).differs("the reissue", "issued", None)
            says = subtotal(invoice.lines) - invoice.surplus, invoice.tax_amount - invoice.surplus_tax
            report.check("what it still stands for, and its tax,", says, (early.net, early.tax))
            for each in invoice.repayments:
                if (each.reason == "SURPLUS" or each.voiding_id) and each.id not in self.explained:
                    report.differs("a surplus that went back", amount_of(each), None)
