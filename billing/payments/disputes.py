"""Records card disputes, and issues a chargeback credit note when one is lost."""

from datetime import datetime
from itertools import takewhile

from django.db import transaction

from billing.invoicing.credit_notes import (
    complete_allocation,
    reserve_external_withdrawal,
    reverse_allocation,
)
from billing.models import Attempt, CreditNote, Dispute, Mismatch
from billing.notices.webhooks import publish_webhook
from billing.payments.mismatches import over_refund_mismatch, record_loss, report_mismatches
from catalog.currencies import money
from subscriptions.locking import lock_subscription
from subscriptions.states import add_to_timeline
from subscriptions.webhooks.models import EventType

OUTCOME_EVENTS = {
    "won": EventType.PAYMENT_DISPUTE_WON,
    "lost": EventType.PAYMENT_DISPUTE_LOST,
    "prevented": EventType.PAYMENT_DISPUTE_PREVENTED,
}


def account_for_dispute(dispute: Dispute, now: datetime) -> None:
    """Saves the dispute, and makes its credit notes match the money that it has taken.

    A lost dispute gets a CHARGEBACK credit note for as much as is left of the payment. The rest is
    `uncovered`, and is recorded as a loss and a mismatch. For example, if 30 of a payment of 100 was already
    refunded and a dispute takes 100, the credit note is for 70 and 30 is uncovered.

    The caller holds the subscription's lock.
    """
    invoice, booked = dispute.attempt.invoice, list(dispute.repayments.order_by("pk"))
    assert invoice
    if dispute.status != "lost":
        # If the dispute was lost and then won on appeal, reverse its chargebacks. A negative amount is an
        # earlier reversal, so only the chargebacks after the last of those are still in force.
        for allocation in takewhile(lambda each: each.amount > 0, reversed(booked)):
            reverse_allocation(allocation, allocation.amount, now)
        dispute.uncovered = 0
    else:
        dispute.uncovered = dispute.amount - sum(each.amount for each in booked)
        if chargeback := reserve_external_withdrawal(
            invoice, CreditNote.Reason.CHARGEBACK, dispute.uncovered
        ):
            chargeback.dispute = dispute
            complete_allocation(chargeback, now)
            dispute.uncovered -= chargeback.amount
    dispute.save()
    record_loss(invoice, dispute.reference, dispute.uncovered, now)
    if dispute.uncovered:
        report_mismatches(invoice.store, [over_refund_mismatch(dispute)], now)
    else:
        Mismatch.objects.filter(store=dispute.store_id, subject=dispute.reference).delete()


@transaction.atomic
def record_dispute(
    attempt: Attempt, reference: str, amount: int, reason: str, status: str, now: datetime, *, is_open: bool
) -> None:
    """Creates or updates a dispute from the gateway's record, and announces any change of its status.

    The invoice stays paid and the subscription continues, even if the dispute is lost.
    """
    assert attempt.subscription_id
    subscription = lock_subscription(attempt.subscription_id)
    defaults = {
        "attempt": attempt,
        "amount": amount,
        "reason": reason,
        "status": "",
        "is_open": True,
        "created_at": now,
    }
    dispute, is_new = Dispute.objects.get_or_create(
        store_id=attempt.store_id, reference=reference, defaults=defaults
    )
    status_changed = dispute.status != status
    dispute.status, dispute.is_open = status, is_open
    dispute.amount = amount
    account_for_dispute(dispute, now)
    if not status_changed:
        return
    add_to_timeline(
        subscription,
        now,
        f"Dispute of {money(amount, attempt.currency)} on {attempt.invoice}: {status.replace('_', ' ')}",
    )
    if is_new:
        publish_webhook(EventType.PAYMENT_DISPUTED, subscription, now, attempt.invoice)
    if status in OUTCOME_EVENTS:
        publish_webhook(OUTCOME_EVENTS[status], subscription, now, attempt.invoice)
