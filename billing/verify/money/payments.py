"""Checks an invoice's status against its payments and, in a sandbox, those against the gateway's record."""

from billing.gateways.base import MINIMUM_CHARGES
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.money.ledger import LARGEST_CHARGE
from billing.verify.money.refunds import gateway_increment


def _check_gateway(attempt: Record, refunds: list[Record], report: Report) -> None:
    """Compares a payment and its refunds with the sandbox gateway's own record.

    A payment or a refund that is still pending is skipped, since only one side may know of it yet.
    """
    if attempt.check_at is None:
        taken = [
            f"{charge.amount} {charge.currency}" for charge in attempt.gateway_charges if charge.succeeded
        ]
        recorded = f"{attempt.amount} {attempt.currency}" if attempt.status == "SUCCEEDED" else None
        report.check(
            f"what the gateway took for payment {attempt.public_id}", " and ".join(taken) or None, recorded
        )
    pending = {refund.public_id for refund in refunds if refund.status == "PENDING"}
    at_gateway = {
        each.reference: each.amount for each in attempt.gateway_refunds if each.reference not in pending
    }
    completed = {
        refund.reference if refund.made_outside else refund.public_id: refund.amount
        for refund in refunds
        if refund.status == "COMPLETED" and refund.amount
    }
    report.check(f"what the gateway gave back of payment {attempt.public_id}", at_gateway, completed)


def check_payments(invoice: Record, ended: bool, report: Report) -> None:
    """Checks that each payment is for the amount due, and that the invoice's status fits its payments.

    `ended` is True if the invoice's subscription has been cancelled. "Odd units" are the few minor units that
    a gateway cannot move, which join the next invoice.
    """
    due, status = invoice.total - invoice.credit_applied, invoice.status
    paid = sum(attempt.amount for attempt in invoice.attempts if attempt.status == "SUCCEEDED")
    report.check(
        f"what was paid on it, as it is {status},", paid, due - invoice.carried_on if status == "PAID" else 0
    )
    if status != "PAID":
        report.check(f"its odd units, as it is {status},", invoice.carried_on, 0)
    for attempt in invoice.attempts:
        says = f"{attempt.amount} {attempt.currency}"
        # A charge is rounded down to a multiple that the gateway can move. Version 0.1.0 did not round, so
        # the exact amount is accepted too.
        asked = (
            due if attempt.amount == due else due // gateway_increment(attempt) * gateway_increment(attempt)
        )
        report.check(
            f"payment {attempt.public_id}, by the amount that it shows as due,",
            says,
            f"{asked} {invoice.currency}",
        )
        if attempt.gateway == "sandbox":
            _check_gateway(
                attempt, [each for each in invoice.refunds if each.attempt_id == attempt.id], report
            )

    too_small = due < MINIMUM_CHARGES.get(invoice.currency, 1) or any(
        each.status == "TOO_SMALL" for each in invoice.attempts
    )
    report.check(
        f"having a date of payment, as it is {status},", invoice.paid_at is not None, status == "PAID"
    )
    if status == "UNCOLLECTIBLE" and not ended:
        report.add_difference("its status, while its subscription goes on,", status, "OPEN")
    too_large = invoice.total > LARGEST_CHARGE or any(each.status == "TOO_LARGE" for each in invoice.attempts)
    if invoice.replacements:
        report.check("its status, since it was reissued,", status, "VOID")
    elif due == 0 and status != "VOID":
        report.check("its status, with nothing to pay,", status, "PAID")
    elif (status == "CARRIED" and not too_small) or (status == "HELD" and not too_large):
        report.add_difference(f"its status, with {due} to pay,", status, "OPEN")
