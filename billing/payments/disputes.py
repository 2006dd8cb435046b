from datetime import datetime

from django.db import transaction

from billing.models import Attempt, Dispute
from billing.notices.announcements import announce
from catalog.currencies import money
from subscriptions.locking import lock_subscription
from subscriptions.states import note
from subscriptions.webhooks.models import EventType

ENDINGS = {
    "won": EventType.PAYMENT_DISPUTE_WON,
    "lost": EventType.PAYMENT_DISPUTE_LOST,
    "prevented": EventType.PAYMENT_DISPUTE_PREVENTED,
}


@transaction.atomic
def record_dispute(
    attempt: Attempt, reference: str, amount: int, reason: str, status: str, now: datetime, *, is_open: bool
) -> None:
    """Shows it to the operator. The invoice stays paid, and the subscription goes on."""
    assert attempt.subscription_id
    subscription = lock_subscription(attempt.subscription_id)
    facts = {
        "attempt": attempt,
        "amount": amount,
        "reason": reason,
        "status": "",
        "is_open": True,
        "created_at": now,
    }
    dispute, is_new = Dispute.objects.get_or_create(
        store_id=attempt.store_id, reference=reference, defaults=facts
    )
    if dispute.status == status:
        return
    dispute.status, dispute.is_open = status, is_open
    dispute.save()
    note(
        subscription,
        now,
        f"Dispute of {money(amount, attempt.currency)} on {attempt.invoice}: {status.replace('_', ' ')}",
    )
    for event in filter(None, [EventType.PAYMENT_DISPUTED if is_new else None, ENDINGS.get(status)]):
        announce(event, subscription, now, attempt.invoice)
