"""What each refund and each lost dispute should have taken from its invoice, and what undoing one gives back."""

from billing.gateways.base import STRIPE_STEPS
from billing.verify.basics.findings import Report
from billing.verify.basics.records import Row
from billing.verify.money.repayments import Kept, amount_of, check_taken, take


def step_of(attempt: Row) -> int:
    return STRIPE_STEPS.get(attempt.currency, 1) if attempt.gateway == "stripe" else 1


def _check_spread(repayment: Row, lines: list[int] | None, kept: Kept, report: Report) -> None:
    named, amount = [index for index in kept.net if lines is None or index in lines], amount_of(repayment)
    shares = take(
        amount, {index: kept.net[index] for index in named}, {index: kept.tax[index] for index in named}
    )
    check_taken(repayment, shares, kept.sources(amount, payment_first=True), report)


def check_reversal(reversal: Row, undone: Row, amount: int, report: Report) -> None:
    net = {index: net for index, net, _ in undone.share_fields}
    tax = {index: tax for index, _, tax in undone.share_fields}
    shares = [[index, -(net or 0), -(tax or 0)] for index, net, tax in take(amount, net, tax)]
    check_taken(reversal, shares, (-amount, []), report)
    report.check("its reason and state", f"{reversal.reason} {reversal.state}", "REVERSAL DONE")


def check_refund(refund: Row, repayment: Row, invoice: Row, customer: Row, report: Report) -> None:
    undone = "DONE" if refund.reversal_id else "DROPPED"
    state = {"PENDING": "RESERVED", "COMPLETED": "DONE", "FAILED": undone}[refund.status]
    report.check(f"its state, since its refund is {refund.status},", repayment.state, state)
    report.check("being its refund's credit note", refund.credit_note_id == repayment.credit_note_id, True)
    in_money = repayment.from_payment
    for payment in invoice.attempts:
        ours = repayment.step and not refund.made_outside
        if payment.id == refund.attempt_id and ours and in_money != payment.amount:
            in_money -= in_money % step_of(payment)
    report.check("the money refunded", refund.amount - refund.uncovered, in_money)
    if repayment.step and not repayment.voiding_id:
        kept = Kept(invoice, customer, repayment.step)
        _check_spread(repayment, refund.lines, kept, report)
        beyond = max(0, refund.amount - kept.payment) if refund.made_outside else 0
        report.check("what it took beyond the payment", refund.uncovered, beyond)


def check_chargeback(repayment: Row, invoice: Row, customer: Row, report: Report) -> None:
    _check_spread(repayment, None, Kept(invoice, customer, repayment.step), report)
    report.check("what it takes from the payment", repayment.from_payment, amount_of(repayment))
    report.check("its reason and state", f"{repayment.reason} {repayment.state}", "CHARGEBACK DONE")


def check_dispute(dispute: Row, invoice: Row, report: Report) -> None:
    """One that version 0.1.0 recorded is not in the books until the store is reconciled."""
    booked = sum(amount_of(each) for each in invoice.repayments if each.dispute_id == dispute.id)
    lost = dispute.status == "lost" and dispute.uncovered is not None
    report.check(
        f"the money gone in dispute {dispute.reference}, as it is {dispute.status},",
        booked + (dispute.uncovered or 0),
        dispute.amount if lost else 0,
    )
