import logging
from datetime import datetime
from functools import partial

from django.db import DatabaseError, transaction

from billing.gateways.base import RefundResult
from billing.gateways.selection import gateway_of
from billing.invoicing.invoices import issue_credit_note
from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.attempts import LEASE, next_check
from catalog.currencies import money
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.locking import lock_subscription
from subscriptions.states import note
from subscriptions.webhooks.models import EventType

logger = logging.getLogger(__name__)


def refundable(invoice: Invoice) -> int:
    """What was paid in money, less what is refunded or on its way back."""
    if invoice.status != Invoice.Status.PAID:
        return 0
    return invoice.amount_due - sum(
        refund.amount for refund in invoice.refunds.all() if refund.status != Refund.Status.FAILED
    )


@transaction.atomic
def refund_invoice(invoice: Invoice, amount: int | None, reason: str, now: datetime) -> Refund:
    """Refunds all that is left when `amount` is None. The gateway is called on commit."""
    lock_subscription(invoice.subscription_id)
    invoice = Invoice.objects.get(pk=invoice.pk)
    left = refundable(invoice)
    if not left:
        raise WrongState(f"invoice {invoice} has no payment left to refund")
    if amount is not None and not 0 < amount <= left:
        raise Invalid(f"must be from 1 to {left}, which is what is left to refund", "amount")
    refund = Refund.objects.create(
        store_id=invoice.store_id,
        invoice=invoice,
        attempt=invoice.attempts.get(status=Attempt.Status.SUCCEEDED),
        amount=amount or left,
        reason=reason,
        created_at=now,
    )
    check_refund(refund, now)
    return refund


def check_refund(refund: Refund, now: datetime) -> None:
    refund.check_at = now + LEASE
    refund.save(update_fields=["check_at"])
    transaction.on_commit(partial(pursue_refund, refund, now))


def pursue_refund(refund: Refund, now: datetime) -> None:
    try:
        result = gateway_of(refund.attempt).refund(refund)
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
    invoice = refund.invoice
    refund.status = result.status
    refund.message = result.message
    refund.reference = result.reference or refund.reference
    refund.check_at = next_check(refund.checks, now) if result.status == Refund.Status.PENDING else None
    refund.checks += 1
    if result.status == Refund.Status.COMPLETED:
        refund.credit_note = issue_credit_note(invoice, CreditNote.Reason.REFUND, refund.amount, now)
    refund.save()
    amount = money(refund.amount, invoice.currency)
    if result.status == Refund.Status.COMPLETED:
        note(subscription, now, f"{amount} of invoice {invoice} refunded")
        announce(
            EventType.PAYMENT_REFUNDED,
            subscription,
            now,
            invoice,
            refund={"id": refund.public_id, "amount": refund.amount},
        )
        emails.send_refund(refund, now)
    elif result.status == Refund.Status.FAILED:
        note(subscription, now, f"The refund of {amount} failed: {result.message}")
