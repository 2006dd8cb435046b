"""Keeps customers from being charged twice after a backup is restored.

A restored database knows nothing of the payments that were taken after its backup was made.
"""

from datetime import datetime

from django.db import transaction
from django.db.models import Exists, OuterRef, Q

from billing.models import Invoice
from billing.renewals.due_work import park
from subscriptions.models import Subscription

REASON = (
    "it was restored from a backup, and may have been charged since that was taken. "
    "Look for the payment in Stripe first."
)


@transaction.atomic
def park_possibly_charged(now: datetime) -> int:
    """Parks each subscription that may have been charged since the backup, and returns how many there were.

    Those are the subscriptions in live stores that pay by card, and that are due to start, are due to renew,
    or have an invoice that is waiting for another charge.
    """
    starts = Q(status=Subscription.Status.PENDING, due_at__lte=now)
    renews = Q(due_at__isnull=False, current_period__end__lte=now)
    retries = Exists(Invoice.objects.filter(subscription=OuterRef("pk"), collect_at__isnull=False))
    by_card = Subscription.objects.filter(store__sandbox=False, by_transfer=False)
    doubtful = list(by_card.filter(starts | renews | retries))
    for subscription in doubtful:
        park(subscription, REASON, now)
    return len(doubtful)
