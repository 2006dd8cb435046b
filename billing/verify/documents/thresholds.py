"""Checks threshold invoices: what each billed, what later invoices deduct for it, and any surplus.

A threshold invoice is an advance on its period's usage. If the period turns out to cost less than was billed,
the surplus comes off the latest threshold invoice first. An unpaid invoice is reissued for less, and a
settled one is credited.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

from billing.verify.documents.versions import InvoiceContext, InvoiceVersions
from billing.verify.foundation.arithmetic import spread_in_proportion
from billing.verify.foundation.lines import (
    BillSettings,
    Line,
    invoice_tax,
    listed_subtotal,
    metered_amount,
    threshold_deduction,
)
from billing.verify.foundation.records import Record
from billing.verify.foundation.timeline_entries import ExpectedPeriod, InterimRating, UndoneChange
from billing.verify.money.credit_allocations import (
    SETTLED,
    InvoiceRemainder,
    allocation_total,
    check_allocation,
    report_on_allocation,
    split_over_lines,
)


def _spread_over_lines(amount: int, left: dict[int | None, int]) -> dict[int | None, int]:
    """Spreads an amount over what is left of an invoice's lines, up to their sum.

    The carried amount, whose index is None, gets no share.
    """
    lines = {index: each for index, each in left.items() if index is not None}
    shares = spread_in_proportion(min(amount, sum(lines.values())), list(lines.values()))
    return dict[int | None, int](zip(lines, shares, strict=True))


@dataclass
class ThresholdInvoice:
    """A threshold invoice, and how much of it still counts towards its period."""

    standing: InvoiceVersions
    # The period's usage lines when the invoice was first issued.
    usage: list[Line]
    # The version of the invoice that the replay has reached.
    invoice: Record
    # That version's amount at listed prices and its tax, each less any surplus that has been credited.
    net: int
    tax: int

    def advance_to_next_version(self) -> None:
        """Checks the next stored version, and makes it the current one."""
        self.invoice = self.standing.check_next_version()
        self.net, self.tax = listed_subtotal(self.invoice.lines), self.invoice.tax_amount

    def next_version_is_lower(self) -> bool:
        """Returns whether the next stored version deducts more, which means that a surplus reissued it."""
        unchecked = self.standing.versions
        if not unchecked:
            return False
        return BillSettings.stated_on(unchecked[0]).early > BillSettings.stated_on(self.invoice).early

    def check_operator_reissues(self, step: int | None) -> None:
        """Checks an operator's reissues up to sequence number `step`, or all of them if it is None.

        Such a reissue changes only the address and the tax. This stops at a version that a surplus reissued.
        """
        while self.standing.versions and not self.next_version_is_lower():
            if step and self.standing.versions[0].step > step:
                return
            self.standing.determine_tax(self.standing.versions[0].step)
            self.advance_to_next_version()

    def is_deductible(self, step: int) -> bool:
        """Returns whether any of the invoice still counts at `step`. One voided with no reissue does not."""
        was_voided = bool(self.invoice.voided_step) and self.invoice.voided_step < step
        cancelled = was_voided and not self.invoice.replacements
        return bool(self.net) and not cancelled


class ThresholdChecker:
    """Follows one subscription's threshold invoices through its timeline, and checks each."""

    def __init__(self, parties: InvoiceContext) -> None:
        self.parties, self.report = parties, parties.report
        # Each period's threshold invoices.
        self.of: dict[ExpectedPeriod, list[ThresholdInvoice]] = defaultdict(list)
        # Each period's usage amount at its latest threshold invoice, from which the next threshold counts.
        self.marks: dict[ExpectedPeriod, int] = defaultdict(int)
        # The ids of the credit allocations that have been matched with a surplus.
        self.explained: set[int] = set()

    def _deductible(self, period: ExpectedPeriod, step: int) -> list[ThresholdInvoice]:
        """Returns the period's threshold invoices that still count at `step`, oldest first."""
        for each in self.of[period]:
            each.check_operator_reissues(step)
        return sorted(
            (each for each in self.of[period] if each.is_deductible(step)), key=lambda each: each.invoice.id
        )

    @staticmethod
    def _reductions(invoices: list[ThresholdInvoice], owed: int) -> list[tuple[ThresholdInvoice, int, int]]:
        """Returns the amount and the tax to take off each invoice, so that together they come to `owed`.

        The latest invoice is reduced first. With invoices of 5,000 and 3,000 and only 4,000 owed, the second
        loses 3,000 and the first 1,000. An invoice that is reduced to nothing loses all its tax. Otherwise it
        loses enough to leave the right tax on what remains of the invoices at its rate.
        """
        reductions = []
        for index in reversed(range(len(invoices))):
            invoice, up_to_here = invoices[index], invoices[: index + 1]
            net = min(invoice.net, sum(each.net for each in up_to_here) - owed)
            if net <= 0:
                continue
            settings = invoice.standing.terms
            same_rate = [each for each in up_to_here if each.standing.terms.tax_rate == settings.tax_rate]
            remaining = sum(each.net for each in same_rate) - net
            excess_tax = sum(each.tax for each in same_rate) - settings.tax(remaining)
            tax = invoice.tax if net == invoice.net else min(max(excess_tax, 0), invoice.tax)
            reductions.append((invoice, net, tax))
        return reductions

    def set_deduction(
        self, standing: InvoiceVersions, part: ExpectedPeriod, usage: list[Line], step: int
    ) -> None:
        """Sets on `standing` what a new invoice should deduct for the period's earlier threshold invoices."""
        earlier = self._deductible(part, step)
        amount = min(sum(each.net for each in earlier), metered_amount(standing.lines_with_usage(usage)))
        if amount:
            surplus_tax = sum(tax for _, _, tax in self._reductions(earlier, amount))
            tax = sum(each.tax for each in earlier) - surplus_tax
            same_rate = {each.standing.terms.tax_rate for each in earlier} == {standing.terms.tax_rate}
            standing.terms = replace(standing.terms, early=amount, early_tax=tax if same_rate else None)
            standing.deducts = True

    def check_issued(self, glance: InterimRating, standing: InvoiceVersions, usage: list[Line]) -> None:
        """Checks that a threshold invoice was called for and has the right amounts, and starts tracking it."""
        assert glance.invoice
        report, threshold = self.report.on_invoice(glance.invoice), glance.terms.get("threshold_amount")
        growth = listed_subtotal(usage) - self.marks[glance.part]
        if not threshold or growth < threshold:
            report.add_difference(
                "the usage since the last threshold invoice", growth, f"at least the threshold, {threshold}"
            )
        limit = self.parties.history.settings(glance.step)["review_above"]
        if limit is not None:
            report.check(f"being above the limit for review, {limit},", glance.invoice.total > limit, False)
        self.marks[glance.part] = listed_subtotal(usage)
        self.set_deduction(standing, glance.part, usage, glance.step)
        standing.lines = standing.lines_with_usage(usage)
        issued = ThresholdInvoice(standing, usage, glance.invoice, net=0, tax=0)
        self.of[glance.part].append(issued)
        issued.advance_to_next_version()

    def _check_reissued(self, threshold: ThresholdInvoice, net: int, tax: int) -> None:
        """Checks the reissue that takes a surplus of `net` and `tax` off an unpaid threshold invoice.

        The reissue has the same usage lines, and a larger deduction.
        """
        versions = threshold.standing
        before_deduction = listed_subtotal(versions.lines) + threshold_deduction(versions.lines)
        remaining_tax = invoice_tax(versions.lines, versions.terms) - tax
        deduction = threshold_deduction(versions.lines) + net
        deducted_tax = versions.terms.tax(before_deduction) - remaining_tax
        versions.terms = replace(versions.terms, early=deduction, early_tax=deducted_tax)
        versions.deducts = True
        versions.lines = versions.lines_with_usage(threshold.usage)
        threshold.advance_to_next_version()

    def _check_credited(
        self, threshold: ThresholdInvoice, net: int, tax: int, step: int, voiding: Record | None
    ) -> None:
        """Checks the credit or refund of a surplus of `net` and `tax` on a settled threshold invoice."""
        invoice, report = threshold.invoice, self.report.on_invoice(threshold.invoice)
        threshold.net -= net
        threshold.tax -= tax
        report.check("being settled, since it was not reissued for less,", invoice.status in SETTLED, True)
        unexplained = [each for each in invoice.repayments if each.id not in self.explained]
        if voiding:
            allocation = next((each for each in unexplained if each.voiding_id == voiding.id), None)
        else:
            allocation = next((each for each in unexplained if each.reason == "SURPLUS"), None)

        remainder = InvoiceRemainder(invoice, self.parties.customer, allocation.step if allocation else step)
        nets = _spread_over_lines(max(0, net - threshold.standing.terms.included_tax(tax)), remainder.net)
        taxes = _spread_over_lines(tax, remainder.tax)
        amount = min(remainder.creditable_amount, sum(nets.values()) + sum(taxes.values()))
        report.check("its surplus that went back", allocation_total(allocation) if allocation else 0, amount)
        if allocation:
            self.explained.add(allocation.id)
            is_refund = bool(voiding and voiding.refund)
            on_allocation = report_on_allocation(allocation, invoice, self.report)
            shares = split_over_lines(amount, nets, taxes)
            check_allocation(
                allocation, shares, remainder.split_by_source(amount, payment_first=is_refund), on_allocation
            )
            on_allocation.check("being a refund", allocation.reason == "REFUND", is_refund)

    def check_surplus(
        self, part: ExpectedPeriod, owed: int, step: int, voiding: Record | None = None
    ) -> None:
        """Checks that whatever the period's threshold invoices billed above `owed` was taken off them."""
        for threshold, net, tax in self._reductions(self._deductible(part, step), owed):
            if threshold.next_version_is_lower():
                self._check_reissued(threshold, net, tax)
            else:
                self._check_credited(threshold, net, tax, step, voiding)

    def apply_undone_change(self, undo: UndoneChange) -> None:
        """Moves the threshold invoices of the period that an undone change opened to the reopened period."""
        if undo.opened is not undo.due.part:
            self.of[undo.due.part] += self.of.pop(undo.opened, [])
            self.marks[undo.due.part] += self.marks[undo.opened]

    def check_final_state(self) -> None:
        """Checks each threshold invoice's stored surplus, and reports reissues and credits without a cause."""
        for threshold in (each for of_period in self.of.values() for each in of_period):
            threshold.check_operator_reissues(None)
            invoice, report = threshold.invoice, self.report.on_invoice(threshold.invoice)
            for unexplained in threshold.standing.versions:
                self.report.on_invoice(unexplained).add_difference("the reissue", "issued", None)
            says = listed_subtotal(invoice.lines) - invoice.surplus, invoice.tax_amount - invoice.surplus_tax
            report.check("what it still stands for, and its tax,", says, (threshold.net, threshold.tax))
            for each in invoice.repayments:
                if (each.reason == "SURPLUS" or each.voiding_id) and each.id not in self.explained:
                    report.add_difference("a surplus that went back", allocation_total(each), None)
