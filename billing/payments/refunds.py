"""Plans a refund of a paid invoice, and sends it to the gateway. `refund_results` applies the answer."""

import logging
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from functools import partial

from django.db import DatabaseError, connection, transaction

from billing.gateways.base import GatewayError, RefundResult, smallest_increment
from billing.gateways.selection import gateway_for_attempt, stripe_gateway
from billing.invoicing.credit_notes import (
    CreditableBalance,
    allocate_credit,
    creditable_balance,
    spread_over_shares,
)
from billing.models import Attempt, CreditAllocation, CreditNote, Invoice, LineShare, Refund
from billing.payments.attempts import CLAIM_DURATION
from billing.payments.refund_results import complete_refund, record_gateway_refund, record_refund_result
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription

logger = logging.getLogger(__name__)


def refundable_amount(invoice: Invoice) -> int:
    """Returns what was paid, in money and account credit, less what is returned or being returned."""
    return creditable_balance(invoice).amount


def _shares_of_lines(left: CreditableBalance, lines: Collection[int] | None) -> list[LineShare]:
    """Returns what is left of each of these invoice lines, or of all lines if `lines` is None."""
    if lines is None:
        return list(left.shares.values())
    if not lines or not left.shares.keys() >= set(lines):
        known = ", ".join(str(line) for line in left.shares if line is not None)
        raise Invalid(
            f"must name fee, usage, commitment or one-off lines, counted from 0: this invoice has {known}",
            "lines",
        )
    return [share for line, share in left.shares.items() if line in lines]


def plan_refund(
    invoice: Invoice, amount: int | None, lines: Collection[int] | None = None
) -> CreditAllocation:
    """Validates a refund, and returns the unsaved credit allocation that says what it would return and how.

    `amount` includes tax. None means all that is left of `lines`, or of the whole invoice. In a currency that
    Stripe sends only in larger increments, a partial refund of the payment must be a multiple of the
    increment.
    """
    left = creditable_balance(invoice)
    if not left.amount:
        raise WrongState(f"invoice {invoice} has no payment left to refund")
    shares = _shares_of_lines(left, lines)
    maximum = min(left.amount, sum(share.gross for share in shares))
    if not maximum:
        raise Invalid("have nothing left to refund", "lines")
    if amount is not None and not 0 < amount <= maximum:
        scope = "" if lines is None else " of these lines"
        raise Invalid(f"must be from 1 to {maximum}, which is what is left to refund{scope}", "amount")
    allocation = allocate_credit(
        invoice, left, CreditNote.Reason.REFUND, spread_over_shares(shares, amount or maximum)
    )
    remainder = allocation.from_payment - cash_refund_amount(allocation)
    if remainder and amount is not None and amount < min(maximum, left.payment):
        increment = smallest_increment("stripe", invoice.currency)
        raise Invalid(
            f"must be a multiple of {increment}, since Stripe sends {invoice.currency} in no smaller steps",
            "amount",
        )
    return allocation


def _payment_of(invoice: Invoice) -> Attempt | None:
    return invoice.attempts.filter(status=Attempt.Status.SUCCEEDED).first()


def cash_refund_amount(repayment: CreditAllocation) -> int:
    """Returns how much of a credit allocation the gateway sends back as money.

    That is the part that the payment paid, rounded down to the gateway's smallest increment. The remainder
    becomes account credit. A whole payment is never rounded.
    """
    payment, amount = _payment_of(repayment.invoice), repayment.from_payment
    if payment is None or amount == payment.amount:
        return amount
    return amount - amount % smallest_increment(payment.gateway, payment.currency)


def refund_invoice(
    invoice: Invoice, amount: int | None, reason: str, now: datetime, lines: Collection[int] | None = None
) -> Refund:
    """Refunds `amount` of an invoice or, if that is None, all that is left of `lines` or of the invoice.

    The gateway is called on commit. Outside a transaction, refunds that were made in Stripe's dashboard are
    recorded first, so that the amount left is up to date.
    """
    payment = _payment_of(invoice)
    if payment and payment.gateway == "stripe" and not connection.in_atomic_block:
        # It is safe to continue if Stripe cannot be read, since Stripe never refunds more than it took.
        with suppress(GatewayError):
            sync_payment_refunds(payment, now)
    return _plan_and_start_refund(invoice, amount, reason, now, lines)


@transaction.atomic
def _plan_and_start_refund(
    invoice: Invoice, amount: int | None, reason: str, now: datetime, lines: Collection[int] | None
) -> Refund:
    subscription = lock_subscription(invoice.subscription_id)
    invoice = Invoice.objects.get(pk=invoice.pk)
    return start_refund(subscription, plan_refund(invoice, amount, lines), reason, now, lines)


def start_refund(
    subscription: Subscription,
    repayment: CreditAllocation,
    reason: str,
    now: datetime,
    lines: Collection[int] | None = None,
) -> Refund:
    """Reserves a credit allocation, and starts the refund that returns it the way it was paid.

    A refund that returns only account credit completes at once. The caller holds the subscription's lock.
    """
    invoice = repayment.invoice
    repayment.save()
    refund = Refund.objects.create(
        store_id=invoice.store_id,
        invoice=invoice,
        attempt=_payment_of(invoice),
        amount=cash_refund_amount(repayment),
        lines=lines and sorted(set(lines)),
        repayment=repayment,
        reason=reason,
        created_at=now,
    )
    if refund.amount:
        send_refund_on_commit(refund, now)
    else:
        complete_refund(subscription, refund, now)
    return refund


def send_refund_on_commit(refund: Refund, now: datetime) -> None:
    """Claims a pending refund, and sends it or asks the gateway about it after the commit."""
    refund.check_at = now + CLAIM_DURATION
    refund.save(update_fields=["check_at"])
    transaction.on_commit(partial(run_refund, refund, now))


def run_refund(refund: Refund, now: datetime) -> None:
    """Calls the gateway for a refund and records the result. An unexpected error leaves it pending."""
    try:
        result = gateway_for_attempt(refund.payment).refund(refund)
    except DatabaseError:
        raise
    except Exception as error:
        logger.exception("Refund %s raised", refund)
        result = RefundResult(Refund.Status.PENDING, message=f"The gateway could not be asked: {error}")
    record_refund_result(refund, result, now)


def sync_payment_refunds(payment: Attempt, now: datetime) -> None:
    """Updates a payment's refunds from Stripe's, whoever made them. Raises GatewayError.

    Our refunds that have no Stripe id are tried first. One that Stripe refuses then frees the amount it
    reserved, and one whose reply was lost learns its id.
    """
    for refund in payment.refunds.filter(check_at__isnull=False, reference=""):
        run_refund(refund, now)
    for theirs in stripe_gateway(payment.store).records.refunds_of(payment):
        record_gateway_refund(payment, theirs, now)
