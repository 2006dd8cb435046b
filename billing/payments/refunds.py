import logging
from collections.abc import Collection
from datetime import datetime
from functools import partial

from django.db import DatabaseError, transaction

from billing.gateways.base import RefundResult
from billing.gateways.selection import gateway_of
from billing.invoicing.credit_notes import (
    Left,
    complete_repayment,
    drop_repayments,
    left_of,
    repayment_of,
    take_from,
)
from billing.models import Attempt, CreditNote, Invoice, Refund, Repayment, Share
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.attempts import LEASE, next_check
from catalog.currencies import money
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.states import note
from subscriptions.webhooks.models import EventType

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
            f"must name fee, usage or commitment lines, counted from 0: this invoice has {known}", "lines"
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
    return repayment_of(invoice, left, CreditNote.Reason.REFUND, take_from(shares, amount or most))


@transaction.atomic
def refund_invoice(
    invoice: Invoice, amount: int | None, reason: str, now: datetime, lines: Collection[int] | None = None
) -> Refund:
    """Refunds all that is left of the `lines`, or of the invoice, when `amount` is None.

    The gateway is called on commit.
    """
    subscription = lock_subscription(invoice.subscription_id)
    invoice = Invoice.objects.get(pk=invoice.pk)
    repayment = plan_refund(invoice, amount, lines)
    repayment.save()
    refund = Refund.objects.create(
        store_id=invoice.store_id,
        invoice=invoice,
        attempt=invoice.attempts.filter(status=Attempt.Status.SUCCEEDED).first(),
        amount=repayment.from_payment,
        lines=lines and sorted(set(lines)),
        repayment=repayment,
        reason=reason,
        created_at=now,
    )
    if refund.amount:
        check_refund(refund, now)
    else:
        _complete(subscription, refund, now)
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
    _record(refund, result, now)


@transaction.atomic
def _record(refund: Refund, result: RefundResult, now: datetime) -> None:
    subscription = lock_subscription(refund.invoice.subscription_id)
    refund.refresh_from_db(from_queryset=Refund.objects.select_for_update(no_key=True))
    if refund.check_at is None:
        return
    refund.status = result.status
    refund.message = result.message
    refund.reference = result.reference or refund.reference
    refund.check_at = next_check(refund.checks, now) if result.status == Refund.Status.PENDING else None
    refund.checks += 1
    refund.save()
    if result.status == Refund.Status.COMPLETED:
        _complete(subscription, refund, now)
    elif result.status == Refund.Status.FAILED:
        drop_repayments(Repayment.objects.filter(refund=refund))
        amount = money(refund.amount, refund.invoice.currency)
        note(subscription, now, f"The refund of {amount} failed: {result.message}")


def _complete(subscription: Subscription, refund: Refund, now: datetime) -> None:
    invoice = refund.invoice
    assert refund.repayment
    refund.status, refund.credit_note = Refund.Status.COMPLETED, complete_repayment(refund.repayment, now)
    refund.save()
    note(
        subscription, now, f"{money(refund.repayment.amount, invoice.currency)} of invoice {invoice} refunded"
    )
    told = {"id": refund.public_id, "amount": refund.amount, "creditAmount": refund.credit_amount}
    announce(EventType.PAYMENT_REFUNDED, subscription, now, invoice, refund=told)
    emails.send_refund(refund, now)
