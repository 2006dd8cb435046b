import logging
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from functools import partial

from django.db import DatabaseError, connection, transaction

from billing.gateways.base import GatewayError, RefundResult, step_of
from billing.gateways.selection import gateway_of, stripe_gateway
from billing.invoicing.credit_notes import (
    Left,
    left_of,
    repayment_of,
    take_from,
)
from billing.models import Attempt, CreditNote, Invoice, Refund, Repayment, Share
from billing.payments.attempts import LEASE
from billing.payments.refund_results import complete_refund, record_refund_result, record_their_refund
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription

logger = logging.getLogger(__name__)


def refundable(invoice: Invoice) -> int:
    """What was paid, in money and credits, less what has gone back or is on its way."""
    return left_of(invoice).amount


def _named(left: Left, lines: Collection[int] | None) -> list[Share]:
    if lines is None:
        return list(left.shares.values())
    if not lines or not left.shares.keys() >= set(lines):
        known = ", ".join(str(line) for line in left.shares if line is not None)
        raise Invalid(
            f"must name fee, usage, commitment or one-off lines, counted from 0: this invoice has {known}",
            "lines",
        )
    return [share for line, share in left.shares.items() if line in lines]


def plan_refund(invoice: Invoice, amount: int | None, lines: Collection[int] | None = None) -> Repayment:
    """What a refund would return, and how. Nothing is saved."""
    left = left_of(invoice)
    if not left.amount:
        raise WrongState(f"invoice {invoice} has no payment left to refund")
    shares = _named(left, lines)
    if not (most := min(left.amount, sum(share.gross for share in shares))):
        raise Invalid("have nothing left to refund", "lines")
    if amount is not None and not 0 < amount <= most:
        of = "" if lines is None else " of these lines"
        raise Invalid(f"must be from 1 to {most}, which is what is left to refund{of}", "amount")
    repayment = repayment_of(invoice, left, CreditNote.Reason.REFUND, take_from(shares, amount or most))
    odd = repayment.from_payment - in_money(repayment)
    if odd and amount is not None and amount < min(most, left.payment):
        step = step_of("stripe", invoice.currency)
        raise Invalid(
            f"must be a multiple of {step}, since Stripe sends {invoice.currency} in no smaller steps",
            "amount",
        )
    return repayment


def _payment_of(invoice: Invoice) -> Attempt | None:
    return invoice.attempts.filter(status=Attempt.Status.SUCCEEDED).first()


def in_money(repayment: Repayment) -> int:
    """The payment's part, less odd units that its gateway cannot send, which go back as credit."""
    payment, amount = _payment_of(repayment.invoice), repayment.from_payment
    if payment is None or amount == payment.amount:
        return amount
    return amount - amount % step_of(payment.gateway, payment.currency)


def refund_invoice(
    invoice: Invoice, amount: int | None, reason: str, now: datetime, lines: Collection[int] | None = None
) -> Refund:
    """Refunds all that is left of the `lines`, or of the invoice, when `amount` is None.

    The gateway is called on commit.
    """
    payment = _payment_of(invoice)
    if payment and payment.gateway == "stripe" and not connection.in_atomic_block:
        with suppress(GatewayError):  # Stripe itself never refunds more than it took.
            follow_refunds(payment, now)
    return _start_refund(invoice, amount, reason, now, lines)


@transaction.atomic
def _start_refund(
    invoice: Invoice, amount: int | None, reason: str, now: datetime, lines: Collection[int] | None
) -> Refund:
    subscription = lock_subscription(invoice.subscription_id)
    invoice = Invoice.objects.get(pk=invoice.pk)
    return send_back(subscription, plan_refund(invoice, amount, lines), reason, now, lines)


def send_back(
    subscription: Subscription,
    repayment: Repayment,
    reason: str,
    now: datetime,
    lines: Collection[int] | None = None,
) -> Refund:
    """Reserves the repayment, and returns it the way it came. The caller holds the lock."""
    invoice = repayment.invoice
    repayment.save()
    refund = Refund.objects.create(
        store_id=invoice.store_id,
        invoice=invoice,
        attempt=_payment_of(invoice),
        amount=in_money(repayment),
        lines=lines and sorted(set(lines)),
        repayment=repayment,
        reason=reason,
        created_at=now,
    )
    if refund.amount:
        check_refund(refund, now)
    else:
        complete_refund(subscription, refund, now)
    return refund


def check_refund(refund: Refund, now: datetime) -> None:
    refund.check_at = now + LEASE
    refund.save(update_fields=["check_at"])
    transaction.on_commit(partial(pursue_refund, refund, now))


def pursue_refund(refund: Refund, now: datetime) -> None:
    try:
        result = gateway_of(refund.payment).refund(refund)
    except DatabaseError:
        raise
    except Exception as error:
        logger.exception("Refund %s raised", refund)
        result = RefundResult(Refund.Status.PENDING, message=f"The gateway could not be asked: {error}")
    record_refund_result(refund, result, now)


def follow_refunds(payment: Attempt, now: datetime) -> None:
    """Brings a payment's refunds into line with Stripe's, whoever made them. Raises GatewayError.

    Ours go first: one that Stripe refuses frees what it held, and one whose reply was lost learns its id.
    """
    for refund in payment.refunds.filter(check_at__isnull=False, reference=""):
        pursue_refund(refund, now)
    for theirs in stripe_gateway(payment.store).records.refunds_of(payment):
        record_their_refund(payment, theirs, now)
