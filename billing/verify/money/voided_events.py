"""Checks the credit or refund that a settled invoice got when some of its events were voided."""

from fractions import Fraction

from billing.verify.foundation.arithmetic import round_half_up, spread_in_proportion
from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import BillSettings, Line, invoice_tax, net_and_tax_by_line, stated_line
from billing.verify.foundation.records import Record
from billing.verify.money.credit_allocations import (
    SETTLED,
    InvoiceRemainder,
    allocation_total,
    check_allocation,
    report_on_allocation,
    split_over_lines,
)


def _named_refunds(invoice: Record, step: int) -> list[Record]:
    """Returns the allocations of refunds that named their lines, and were made and not failed by `step`."""
    by_id = {each.id: each for each in invoice.repayments}
    allocations = []
    for refund in invoice.refunds:
        if not refund.lines:
            continue
        allocation = by_id[refund.repayment_id]
        if allocation.step < step:
            failed_step = by_id[refund.reversal_id].step if refund.reversal_id else allocation.dropped_step
            if not failed_step or failed_step >= step:
                allocations.append(allocation)
    return allocations


def _expected_shares(
    invoice: Record, lines: list[Line], voiding: Record, remainder: InvoiceRemainder
) -> list[list[int | None]]:
    """Returns the [index, net, tax] that the voiding should take from each of the invoice's lines.

    `lines` are what the invoice would say without the voided events. The credit is the fall in the total,
    spread over the lines that fell. With 19% tax, a usage line that falls from 90,100 to 100 is credited
    90,000 and 17,100 of tax. If the total would rise, nothing is credited or charged.
    """
    settings = BillSettings.stated_on(invoice)
    new_nets, new_taxes = net_and_tax_by_line(lines, settings, invoice_tax(lines, settings))
    new_net_by_key = {lines[index or 0].key: net for index, net in new_nets.items()}
    billed = dict(remainder.paid_for)
    excess_tax = remainder.tax_paid - sum(new_taxes.values())

    def fall_of(index: int | None) -> int:
        """Returns how much more the stored line still bills than it now should."""
        return max(0, billed[index] - new_net_by_key.get(stated_line(invoice.lines[index]).key, 0))

    # What earlier voidings credited is no longer billed.
    for earlier in invoice.repayments:
        if earlier.voiding_id and earlier.step < voiding.step:
            for index, net, tax in earlier.share_fields:
                billed[index] -= net
                excess_tax -= tax
    # A refund that named a line counts towards that line's fall. Other refunds do not.
    refunded = [share for each in _named_refunds(invoice, voiding.step) for share in each.share_fields]
    for index in billed:
        refunded_net = sum(share[1] for share in refunded if share[0] == index)
        refunded_tax = sum(share[2] for share in refunded if share[0] == index)
        counted = min(refunded_net, fall_of(index))
        billed[index] -= counted
        excess_tax -= round_half_up(Fraction(refunded_tax * counted, refunded_net or 1))

    excess_net = sum(billed.values()) - sum(new_net_by_key.values())
    if excess_net < 0 or excess_net + settings.included_tax(excess_tax) <= 0:
        return []
    # Rounding can make the excess tax negative, and the credit must not exceed the fall in the total.
    excess_net = max(0, min(excess_net, excess_net + excess_tax))

    # No line gives more than is left of it. If that limits the credit, only the tax on the smaller amount is
    # credited.
    net_shares = spread_in_proportion(excess_net, [fall_of(index) for index in billed])
    nets = {index: min(share, remainder.net[index]) for index, share in zip(billed, net_shares, strict=True)}
    is_limited = sum(nets.values()) < excess_net
    if is_limited:
        excess_tax = min(excess_tax, round_half_up(sum(nets.values()) * settings.tax_rate))
    tax_to_credit = max(0, excess_tax)
    tax_shares = spread_in_proportion(tax_to_credit, list(nets.values()))
    taxes = {index: min(share, remainder.tax[index]) for index, share in zip(nets, tax_shares, strict=True)}
    if not is_limited:
        # Any tax that those lines could not give comes from the lines that still have some.
        spare = [remainder.tax[index] - taxes[index] for index in nets]
        shortfall = min(tax_to_credit - sum(taxes.values()), sum(spare))
        for index, share in zip(nets, spread_in_proportion(shortfall, spare), strict=True):
            taxes[index] += share
    return split_over_lines(
        min(sum(nets.values()) + sum(taxes.values()), remainder.creditable_amount), nets, taxes
    )


def check_correction(
    invoice: Record, lines: list[Line], voiding: Record, customer: Record, report: Report
) -> None:
    """Checks what a voiding credited or refunded of a settled invoice.

    `lines` are what the invoice would say without the voided events.
    """
    on_invoice = report.on_invoice(invoice)
    on_invoice.check(
        "being settled, since it was not reissued for voided events,", invoice.status in SETTLED, True
    )
    remainder = InvoiceRemainder(invoice, customer, voiding.step)
    shares = _expected_shares(invoice, lines, voiding, remainder)
    amount = sum((net or 0) + (tax or 0) for _, net, tax in shares)
    allocations = [each for each in invoice.repayments if each.voiding_id == voiding.id]
    on_invoice.check("what went back for voided events", sum(map(allocation_total, allocations)), amount)
    for allocation in allocations:
        on_allocation = report_on_allocation(allocation, invoice, report)
        check_allocation(
            allocation, shares, remainder.split_by_source(amount, payment_first=voiding.refund), on_allocation
        )
        on_allocation.check("its reason", allocation.reason, "REFUND" if voiding.refund else "VOIDED_EVENTS")
        if not voiding.refund:
            on_allocation.check("its state", allocation.state, "DONE")
