"""Checks threshold invoices: what each billed, what later invoices deduct for it, and any surplus.

A threshold invoice is an advance on its period's usage. If the period turns out to cost less than was billed,
the surplus comes off the latest threshold invoice first. An unpaid invoice is reissued for less, and a
settled one is credited.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

from billing.verify.basics.arithmetic import share_out
from billing.verify.basics.lines import Line, Terms, metered, subtotal, taken_off, tax_of
from billing.verify.basics.moves import Glance, Part, Undo
from billing.verify.basics.records import Row
from billing.verify.documents.versions import Parties, Standing
from billing.verify.money.repayments import SETTLED, Kept, amount_of, check_taken, on_repayment, take


def _spread_over_lines(amount: int, left: dict[int | None, int]) -> dict[int | None, int]:
    """Spreads an amount over what is left of an invoice's lines, up to their sum.

    The carried amount, whose index is None, gets no share.
    """
    lines = {index: each for index, each in left.items() if index is not None}
    shares = share_out(min(amount, sum(lines.values())), list(lines.values()))
    return dict[int | None, int](zip(lines, shares, strict=True))


@dataclass
class Early:
    """A threshold invoice, and how much of it still counts towards its period."""

    standing: Standing
    # The period's usage lines when the invoice was first issued.
    usage: list[Line]
    # The version of the invoice that the replay has reached.
    invoice: Row
    # That version's amount at listed prices and its tax, each less any surplus that has been credited.
    net: int
    tax: int

    def take_next(self) -> None:
        """Checks the next stored version, and makes it the current one."""
        self.invoice = self.standing.check_next()
        self.net, self.tax = subtotal(self.invoice.lines), self.invoice.tax_amount

    def next_is_lowered(self) -> bool:
        """Returns whether the next stored version deducts more, which means that a surplus reissued it."""
        unchecked = self.standing.versions
        return bool(unchecked) and Terms.on(unchecked[0]).early > Terms.on(self.invoice).early

    def catch_up(self, step: int | None) -> None:
        """Checks an operator's reissues up to sequence number `step`, or all of them if it is None.

        Such a reissue changes only the address and the tax. This stops at a version that a surplus reissued.
        """
        while self.standing.versions and not self.next_is_lowered():
            if step and self.standing.versions[0].step > step:
                return
            self.standing.tax_anew(self.standing.versions[0].step)
            self.take_next()

    def stands(self, step: int) -> bool:
        """Returns whether any of the invoice still counts at `step`. One voided with no reissue does not."""
        was_voided = bool(self.invoice.voided_step) and self.invoice.voided_step < step
        cancelled = was_voided and not self.invoice.replacements
        return bool(self.net) and not cancelled


class Thresholds:
    """Follows one subscription's threshold invoices through its timeline, and checks each."""

    def __init__(self, parties: Parties) -> None:
        self.parties, self.report = parties, parties.report
        # Each period's threshold invoices.
        self.of: dict[Part, list[Early]] = defaultdict(list)
        # Each period's usage amount at its latest threshold invoice, from which the next threshold counts.
        self.marks: dict[Part, int] = defaultdict(int)
        # The ids of the credit allocations that have been matched with a surplus.
        self.explained: set[int] = set()

    def _deductible(self, period: Part, step: int) -> list[Early]:
        """Returns the period's threshold invoices that still count at `step`, oldest first."""
        for each in self.of[period]:
            each.catch_up(step)
        return sorted(
            (each for each in self.of[period] if each.stands(step)), key=lambda each: each.invoice.id
        )

    @staticmethod
    def _reductions(invoices: list[Early], owed: int) -> list[tuple[Early, int, int]]:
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

    def deduct(self, standing: Standing, part: Part, usage: list[Line], step: int) -> None:
        """Sets on `standing` what a new invoice should deduct for the period's earlier threshold invoices."""
        earlier = self._deductible(part, step)
        amount = min(sum(each.net for each in earlier), metered(standing.with_usage(usage)))
        if amount:
            surplus_tax = sum(tax for _, _, tax in self._reductions(earlier, amount))
            tax = sum(each.tax for each in earlier) - surplus_tax
            same_rate = {each.standing.terms.tax_rate for each in earlier} == {standing.terms.tax_rate}
            standing.terms = replace(standing.terms, early=amount, early_tax=tax if same_rate else None)
            standing.deducts = True

    def issue(self, glance: Glance, standing: Standing, usage: list[Line]) -> None:
        """Checks that a threshold invoice was called for and has the right amounts, and starts tracking it."""
        assert glance.invoice
        report, threshold = self.report.on_invoice(glance.invoice), glance.terms.get("threshold_amount")
        growth = subtotal(usage) - self.marks[glance.part]
        if not threshold or growth < threshold:
            report.differs(
                "the usage since the last threshold invoice", growth, f"at least the threshold, {threshold}"
            )
        limit = self.parties.history.settings(glance.step)["review_above"]
        if limit is not None:
            report.check(f"being above the limit for review, {limit},", glance.invoice.total > limit, False)
        self.marks[glance.part] = subtotal(usage)
        self.deduct(standing, glance.part, usage, glance.step)
        standing.lines = standing.with_usage(usage)
        issued = Early(standing, usage, glance.invoice, net=0, tax=0)
        self.of[glance.part].append(issued)
        issued.take_next()

    def _check_reissued(self, threshold: Early, net: int, tax: int) -> None:
        """Checks the reissue that takes a surplus of `net` and `tax` off an unpaid threshold invoice.

        The reissue has the same usage lines, and a larger deduction.
        """
        versions = threshold.standing
        before_deduction = subtotal(versions.lines) + taken_off(versions.lines)
        remaining_tax = tax_of(versions.lines, versions.terms) - tax
        deduction = taken_off(versions.lines) + net
        deducted_tax = versions.terms.tax(before_deduction) - remaining_tax
        versions.terms = replace(versions.terms, early=deduction, early_tax=deducted_tax)
        versions.deducts = True
        versions.lines = versions.with_usage(threshold.usage)
        threshold.take_next()

    def _check_credited(self, threshold: Early, net: int, tax: int, step: int, voiding: Row | None) -> None:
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

        remainder = Kept(invoice, self.parties.customer, allocation.step if allocation else step)
        nets = _spread_over_lines(max(0, net - threshold.standing.terms.inside(tax)), remainder.net)
        taxes = _spread_over_lines(tax, remainder.tax)
        amount = min(remainder.money, sum(nets.values()) + sum(taxes.values()))
        report.check("its surplus that went back", amount_of(allocation) if allocation else 0, amount)
        if allocation:
            self.explained.add(allocation.id)
            is_refund = bool(voiding and voiding.refund)
            on_allocation = on_repayment(allocation, invoice, self.report)
            shares = take(amount, nets, taxes)
            check_taken(allocation, shares, remainder.sources(amount, payment_first=is_refund), on_allocation)
            on_allocation.check("being a refund", allocation.reason == "REFUND", is_refund)

    def lower(self, part: Part, owed: int, step: int, voiding: Row | None = None) -> None:
        """Checks that whatever the period's threshold invoices billed above `owed` was taken off them."""
        for threshold, net, tax in self._reductions(self._deductible(part, step), owed):
            if threshold.next_is_lowered():
                self._check_reissued(threshold, net, tax)
            else:
                self._check_credited(threshold, net, tax, step, voiding)

    def undo(self, undo: Undo) -> None:
        """Moves the threshold invoices of the period that an undone change opened to the reopened period."""
        if undo.opened is not undo.due.part:
            self.of[undo.due.part] += self.of.pop(undo.opened, [])
            self.marks[undo.due.part] += self.marks[undo.opened]

    def check_the_rest(self) -> None:
        """Checks each threshold invoice's stored surplus, and reports reissues and credits without a cause."""
        for threshold in (each for of_period in self.of.values() for each in of_period):
            threshold.catch_up(None)
            invoice, report = threshold.invoice, self.report.on_invoice(threshold.invoice)
            for unexplained in threshold.standing.versions:
                self.report.on_invoice(unexplained).differs("the reissue", "issued", None)
            says = subtotal(invoice.lines) - invoice.surplus, invoice.tax_amount - invoice.surplus_tax
            report.check("what it still stands for, and its tax,", says, (threshold.net, threshold.tax))
            for each in invoice.repayments:
                if (each.reason == "SURPLUS" or each.voiding_id) and each.id not in self.explained:
                    report.differs("a surplus that went back", amount_of(each), None)
