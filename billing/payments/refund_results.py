"""Applies the gateway's answer to a refund, including a refund that was made in the gateway's dashboard.

A refund's status only moves forward: from pending to completed or failed, and from completed to failed. A
repeated or out-of-date answer therefore changes nothing.
"""

from datetime import datetime, timedelta

from django.db import transaction
from django.utils import timezone

from billing.gateways.base import GatewayError, GatewayRefund, RefundResult
from billing.gateways.incidents import close_incident_if_resolved, report_incident
from billing.invoicing.credit_notes import (
    complete_allocation,
    creditable_balance,
    drop_allocations,
    reserve_external_withdrawal,
    reverse_allocation,
)
from billing.models import Attempt, CreditAllocation, CreditNote, Dispute, GatewayIncident, Mismatch, Refund
from billing.notices import emails
from billing.notices.webhooks import publish_webhook
from billing.payments.attempts import next_check_time
from billing.payments.disputes import account_for_dispute
from billing.payments.mismatches import over_refund_mismatch, record_loss, report_mismatches
from catalog.currencies import money
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.outbox import mail_operators
from subscriptions.states import add_to_timeline
from subscriptions.webhooks.models import EventType

Status = Refund.Status

# The customer is not emailed about a refund that was made in the gateway's dashboard longer ago than this.
MAX_AGE_TO_NOTIFY = timedelta(days=7)


def _announce(event: EventType, subscription: Subscription, refund: Refund, now: datetime) -> None:
    details = {"id": refund.public_id, "amount": refund.amount, "creditAmount": refund.credit_amount}
    publish_webhook(event, subscription, now, refund.invoice, refund=details)


def complete_refund(subscription: Subscription, refund: Refund, now: datetime) -> None:
    """Marks a refund completed, issues its credit note and tells the customer. The caller holds the lock."""
    invoice, allocation = refund.invoice, refund.repayment
    refund.status = Status.COMPLETED
    if allocation:
        # The gateway cannot send less than its smallest increment, so that remainder becomes account credit.
        remainder = allocation.from_payment - (refund.amount - refund.uncovered)
        refund.credit_note = complete_allocation(allocation, now, remainder)
    refund.save()
    amount = money(refund.amount + refund.credit_amount, invoice.currency)
    where = " in Stripe" if refund.made_outside else ""
    add_to_timeline(subscription, now, f"{amount} of invoice {invoice} refunded{where}")
    _announce(EventType.PAYMENT_REFUNDED, subscription, refund, now)
    if refund.uncovered:
        record_loss(invoice, refund.reference, refund.uncovered, now)
        report_mismatches(subscription.store, [over_refund_mismatch(refund)], now)
    if refund.made_outside and refund.created_at < now - MAX_AGE_TO_NOTIFY:
        CreditNote.objects.filter(refund=refund).update(mail_at=None)
    elif allocation:
        emails.send_refund(refund, now)


def _handle_failure(subscription: Subscription, refund: Refund, now: datetime) -> None:
    """Handles a failed refund: frees the amount it reserved, or reverses its credit note if it had one.

    Account credit that the refund returned stays with the customer, who may have spent it.
    """
    invoice = refund.invoice
    record_loss(invoice, refund.reference, 0, now)
    if refund.credit_note and refund.repayment:
        refund.reversal = reverse_allocation(refund.repayment, refund.amount - refund.uncovered, now)
    else:
        drop_allocations(CreditAllocation.objects.filter(refund=refund))
    refund.failed_at = now
    refund.save()
    Mismatch.objects.filter(store=refund.store_id, subject=refund.reference).delete()
    # More of the payment is now left, so a lost dispute that exceeded it can be charged back further.
    disputes = list(Dispute.objects.filter(attempt=refund.attempt_id, uncovered__gt=0))
    for dispute in disputes:
        account_for_dispute(dispute, now)
    taken_by_dispute = disputes and not creditable_balance(invoice).payment
    if refund.reversal and not taken_by_dispute:
        emails.send_refund_failed(refund, now)
    message = f"The refund of {money(refund.amount, invoice.currency)} of invoice {invoice} failed. {refund.message}"
    add_to_timeline(subscription, now, message)
    _announce(EventType.PAYMENT_REFUND_FAILED, subscription, refund, now)
    # An immediate failure needs no email, because whoever asked for the refund saw it.
    if refund.checks > 1:
        consequence = (
            "has the money all the same, by a dispute."
            if taken_by_dispute
            else "does not have the money. It can be refunded again."
        )
        paragraphs = [message, f"{invoice.customer} {consequence}"]
        mail_operators(
            subscription.store,
            f"A refund of invoice {invoice} failed",
            paragraphs,
            now,
            about=invoice.customer,
        )


@transaction.atomic
def record_refund_result(refund: Refund, result: RefundResult, now: datetime) -> None:
    """Saves the gateway's answer on a refund and applies it, unless the answer is out of date."""
    subscription = lock_subscription(refund.invoice.subscription_id)
    refund.refresh_from_db(from_queryset=Refund.objects.select_for_update(no_key=True))
    failed_after_completing = (
        refund.status == Status.COMPLETED and result.status == Status.FAILED and result.reference
    )
    if refund.status != Status.PENDING and not failed_after_completing:
        return
    refund.status, refund.message = result.status, result.message
    refund.reference = result.reference or refund.reference
    refund.check_at = next_check_time(refund.checks, now) if result.status == Status.PENDING else None
    refund.checks += 1
    refund.save()
    if result.status == Status.COMPLETED:
        complete_refund(subscription, refund, now)
    elif result.status == Status.FAILED:
        _handle_failure(subscription, refund, now)
    if result.stores_fault:
        report_incident(subscription.store, GatewayIncident.Work.REFUND, result.message, now)
    elif result.reference:
        close_incident_if_resolved(refund.store_id, GatewayIncident.Work.REFUND)


def _create_outside_refund(payment: Attempt, theirs: GatewayRefund, now: datetime) -> Refund:
    """Creates our record of a refund that was made in the gateway's dashboard.

    It takes as much as is left of the payment. Any more than that is `uncovered`.
    """
    assert payment.invoice
    allocation = reserve_external_withdrawal(payment.invoice, CreditNote.Reason.REFUND, theirs.amount)
    return Refund.objects.create(
        store_id=payment.store_id,
        invoice=payment.invoice,
        attempt=payment,
        amount=theirs.amount,
        repayment=allocation,
        made_outside=True,
        uncovered=theirs.amount - (allocation.amount if allocation else 0),
        reason=theirs.reason,
        reference=theirs.result.reference,
        created_at=now - max(timedelta(), timezone.now() - theirs.at),
    )


def _link_hand_settled_refund(payment: Attempt, theirs: GatewayRefund) -> Refund | None:
    """Finds the refund that an operator settled as paid before we had its Stripe id, and saves that id on it.

    It matches by our id in Stripe's metadata. Without metadata, it matches by its amount and time.
    """
    by_hand = payment.refunds.filter(status=Status.COMPLETED, reference="", amount=theirs.amount)
    if theirs.ours:
        candidates = by_hand.filter(public_id=theirs.ours)
    else:
        candidates = by_hand.filter(first_sent_at__lte=theirs.at + timedelta(minutes=1))
    refund = candidates.order_by("pk").first()
    if refund:
        refund.reference = theirs.result.reference
        refund.save(update_fields=["reference"])
    return refund


@transaction.atomic
def record_gateway_refund(payment: Attempt, theirs: GatewayRefund, now: datetime) -> None:
    """Records a refund that Stripe lists for a payment: updates ours if it matches, or else creates one.

    A refund that was made elsewhere and has already failed moved no money, so it is not recorded. Raises
    GatewayError if nothing matches while a refund of ours has no Stripe id yet, since they may be the same.
    """
    assert payment.subscription_id
    lock_subscription(payment.subscription_id)
    unanswered = payment.refunds.filter(status=Status.PENDING, reference="")
    refund = (
        payment.refunds.filter(reference=theirs.result.reference).first()
        or unanswered.filter(public_id=theirs.ours).first()
        or _link_hand_settled_refund(payment, theirs)
    )
    if refund is None:
        if theirs.result.status == Status.FAILED:
            return
        if unanswered.exists():
            raise GatewayError("a refund of ours is still on its way to Stripe, and this may be it")
        refund = _create_outside_refund(payment, theirs, now)
    record_refund_result(refund, theirs.result, now)
