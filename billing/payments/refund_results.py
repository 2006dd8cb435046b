"""What follows from the gateway's word on a refund. It only ever moves on: from pending to completed to failed."""

from datetime import datetime, timedelta

from django.db import transaction
from django.utils import timezone

from billing.gateways.base import GatewayError, RefundResult, TheirRefund
from billing.gateways.troubles import report_trouble, report_working
from billing.invoicing.credit_notes import (
    complete_repayment,
    drop_repayments,
    left_of,
    reserve_money_gone,
    reverse_repayment,
)
from billing.models import Attempt, CreditNote, Dispute, Mismatch, Refund, Repayment, Trouble
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.attempts import next_check
from billing.payments.disputes import book_dispute
from billing.payments.mismatches import beyond_the_payment, record_loss, report_mismatches
from catalog.currencies import money
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.outbox import mail_operators
from subscriptions.states import note
from subscriptions.webhooks.models import EventType

Status = Refund.Status

# A customer is not told of a refund that was made in the gateway's dashboard longer ago than this.
OLD_NEWS = timedelta(days=7)


def _announce(event: EventType, subscription: Subscription, refund: Refund, now: datetime) -> None:
    told = {"id": refund.public_id, "amount": refund.amount, "creditAmount": refund.credit_amount}
    announce(event, subscription, now, refund.invoice, refund=told)


def complete_refund(subscription: Subscription, refund: Refund, now: datetime) -> None:
    invoice, repayment = refund.invoice, refund.repayment
    refund.status = Status.COMPLETED
    if repayment:
        odd = repayment.from_payment - (refund.amount - refund.uncovered)
        refund.credit_note = complete_repayment(repayment, now, odd)
    refund.save()
    amount = money(refund.amount + refund.credit_amount, invoice.currency)
    note(subscription, now, f"{amount} of invoice {invoice} refunded{' in Stripe' * refund.made_outside}")
    _announce(EventType.PAYMENT_REFUNDED, subscription, refund, now)
    if refund.uncovered:
        record_loss(invoice, refund.reference, refund.uncovered, now)
        report_mismatches(subscription.store, [beyond_the_payment(refund)], now)
    if refund.made_outside and refund.created_at < now - OLD_NEWS:
        CreditNote.objects.filter(refund=refund).update(mail_at=None)
    elif repayment:
        emails.send_refund(refund, now)


def _fail(subscription: Subscription, refund: Refund, now: datetime) -> None:
    """Credits that it gave back stay with the customer, who may have spent them."""
    invoice = refund.invoice
    record_loss(invoice, refund.reference, 0, now)
    if refund.credit_note and refund.repayment:
        refund.reversal = reverse_repayment(refund.repayment, refund.amount - refund.uncovered, now)
    else:
        drop_repayments(Repayment.objects.filter(refund=refund))
    refund.failed_at = now
    refund.save()
    Mismatch.objects.filter(store=refund.store_id, subject=refund.reference).delete()
    disputes = list(Dispute.objects.filter(attempt=refund.attempt_id, uncovered__gt=0))
    for dispute in disputes:
        book_dispute(dispute, now)
    taken_anyway = disputes and not left_of(invoice).payment
    if refund.reversal and not taken_anyway:
        emails.send_refund_failed(refund, now)
    words = f"The refund of {money(refund.amount, invoice.currency)} of invoice {invoice} failed. {refund.message}"
    note(subscription, now, words)
    _announce(EventType.PAYMENT_REFUND_FAILED, subscription, refund, now)
    if refund.checks > 1:  # Whoever asked for it saw the first answer.
        then = (
            "has the money all the same, by a dispute."
            if taken_anyway
            else "does not have the money. It can be refunded again."
        )
        paragraphs = [words, f"{invoice.customer} {then}"]
        mail_operators(
            subscription.store,
            f"A refund of invoice {invoice} failed",
            paragraphs,
            now,
            about=invoice.customer,
        )


@transaction.atomic
def record_refund_result(refund: Refund, result: RefundResult, now: datetime) -> None:
    subscription = lock_subscription(refund.invoice.subscription_id)
    refund.refresh_from_db(from_queryset=Refund.objects.select_for_update(no_key=True))
    undone = refund.status == Status.COMPLETED and result.status == Status.FAILED and result.reference
    if refund.status != Status.PENDING and not undone:
        return
    refund.status, refund.message = result.status, result.message
    refund.reference = result.reference or refund.reference
    refund.check_at = next_check(refund.checks, now) if result.status == Status.PENDING else None
    refund.checks += 1
    refund.save()
    if result.status == Status.COMPLETED:
        complete_refund(subscription, refund, now)
    elif result.status == Status.FAILED:
        _fail(subscription, refund, now)
    if result.stores_fault:
        report_trouble(subscription.store, Trouble.Work.REFUND, result.message, now)
    elif result.reference:
        report_working(refund.store_id, Trouble.Work.REFUND)


def _adopt(payment: Attempt, theirs: TheirRefund, now: datetime) -> Refund:
    assert payment.invoice
    repayment = reserve_money_gone(payment.invoice, CreditNote.Reason.REFUND, theirs.amount)
    return Refund.objects.create(
        store_id=payment.store_id,
        invoice=payment.invoice,
        attempt=payment,
        amount=theirs.amount,
        repayment=repayment,
        made_outside=True,
        uncovered=theirs.amount - (repayment.amount if repayment else 0),
        reason=theirs.reason,
        reference=theirs.result.reference,
        created_at=now - max(timedelta(), timezone.now() - theirs.at),
    )


def _settled_as(payment: Attempt, theirs: TheirRefund) -> Refund | None:
    """One that an operator settled as paid, before we had its id. It gets that now."""
    by_hand = payment.refunds.filter(status=Status.COMPLETED, reference="", amount=theirs.amount)
    unlabelled = by_hand.filter(first_sent_at__lte=theirs.at + timedelta(minutes=1))
    if (
        refund := (by_hand.filter(public_id=theirs.ours) if theirs.ours else unlabelled)
        .order_by("pk")
        .first()
    ):
        refund.reference = theirs.result.reference
        refund.save(update_fields=["reference"])
    return refund


@transaction.atomic
def record_their_refund(payment: Attempt, theirs: TheirRefund, now: datetime) -> None:
    """One that was made elsewhere and has already failed moved no money, and is left out."""
    assert payment.subscription_id
    lock_subscription(payment.subscription_id)
    unanswered = payment.refunds.filter(status=Status.PENDING, reference="")
    refund = (
        payment.refunds.filter(reference=theirs.result.reference).first()
        or unanswered.filter(public_id=theirs.ours).first()
        or _settled_as(payment, theirs)
    )
    if refund is None:
        if theirs.result.status == Status.FAILED:
            return
        if unanswered.exists():
            raise GatewayError("a refund of ours is still on its way to Stripe, and this may be it")
        refund = _adopt(payment, theirs, now)
    record_refund_result(refund, theirs.result, now)
