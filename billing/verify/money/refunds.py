"""Checks what each refund and each lost dispute took from its invoice, and what reversing one restored."""

from billing.gateways.base import STRIPE_INCREMENTS
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.money.credit_allocations import (
    InvoiceRemainder,
    allocation_total,
    check_allocation,
    split_over_lines,
)


def gateway_increment(attempt: Record) -> int:
    """Returns the multiple of minor units in which the payment's gateway moves money.

    This is usually 1, but Stripe moves KWD, for example, only in multiples of 10.
    """
    return STRIPE_INCREMENTS.get(attempt.currency, 1) if attempt.gateway == "stripe" else 1


def _check_spread(
    allocation: Record, lines: list[int] | None, remainder: InvoiceRemainder, report: Report
) -> None:
    """Checks that an allocation is spread over what is left of the named lines, or of all if None."""
    indexes = [index for index in remainder.net if lines is None or index in lines]
    amount = allocation_total(allocation)
    nets = {index: remainder.net[index] for index in indexes}
    taxes = {index: remainder.tax[index] for index in indexes}
    check_allocation(
        allocation,
        split_over_lines(amount, nets, taxes),
        remainder.split_by_source(amount, payment_first=True),
        report,
    )


def check_reversal(reversal: Record, undone: Record, amount: int, report: Report) -> None:
    """Checks that a reversal restores `amount` of the allocation `undone`, to its lines and to the payment.

    A reversal follows a refund that fails after it completed, or a lost dispute that is won after all.
    """
    net = {index: net for index, net, _ in undone.share_fields}
    tax = {index: tax for index, _, tax in undone.share_fields}
    shares = [[index, -(net or 0), -(tax or 0)] for index, net, tax in split_over_lines(amount, net, tax)]
    check_allocation(reversal, shares, (-amount, []), report)
    report.check("its reason and state", f"{reversal.reason} {reversal.state}", "REVERSAL DONE")


def check_refund(
    refund: Record, repayment: Record, invoice: Record, customer: Record, report: Report
) -> None:
    """Checks a refund against its credit allocation, and the allocation against what the invoice had left."""
    # A refund that fails after it completed keeps its allocation, and gets a reversal.
    state_if_failed = "DONE" if refund.reversal_id else "DROPPED"
    state = {"PENDING": "RESERVED", "COMPLETED": "DONE", "FAILED": state_if_failed}[refund.status]
    report.check(f"its state, since its refund is {refund.status},", repayment.state, state)
    report.check("being its refund's credit note", refund.credit_note_id == repayment.credit_note_id, True)
    # Meterbook rounds a partial refund down to a multiple that the gateway can move.
    in_money = repayment.from_payment
    is_rounded = repayment.step and not refund.made_outside
    for payment in invoice.attempts:
        if payment.id == refund.attempt_id and is_rounded and in_money != payment.amount:
            in_money -= in_money % gateway_increment(payment)
    report.check("the money refunded", refund.amount - refund.uncovered, in_money)
    # The shares of a refund for voided events are checked with the voiding.
    if repayment.step and not repayment.voiding_id:
        remainder = InvoiceRemainder(invoice, customer, repayment.step)
        _check_spread(repayment, refund.lines, remainder, report)
        # Only a refund made in the gateway's own dashboard can exceed what was left of the payment.
        excess = max(0, refund.amount - remainder.payment) if refund.made_outside else 0
        report.check("what it took beyond the payment", refund.uncovered, excess)


def check_chargeback(repayment: Record, invoice: Record, customer: Record, report: Report) -> None:
    """Checks that a lost dispute's allocation is spread over all the lines, and comes only from the payment."""
    _check_spread(repayment, None, InvoiceRemainder(invoice, customer, repayment.step), report)
    report.check("what it takes from the payment", repayment.from_payment, allocation_total(repayment))
    report.check("its reason and state", f"{repayment.reason} {repayment.state}", "CHARGEBACK DONE")


def check_dispute(dispute: Record, invoice: Record, report: Report) -> None:
    """Checks that a lost dispute's whole amount is accounted for, and that no other dispute took anything.

    A lost dispute whose `uncovered` is None was recorded by version 0.1.0. It is not in the books until the
    store is reconciled.
    """
    booked = sum(allocation_total(each) for each in invoice.repayments if each.dispute_id == dispute.id)
    lost = dispute.status == "lost" and dispute.uncovered is not None
    report.check(
        f"the money gone in dispute {dispute.reference}, as it is {dispute.status},",
        booked + (dispute.uncovered or 0),
        dispute.amount if lost else 0,
    )
