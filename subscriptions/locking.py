"""The one lock order: a subscription's row, then its customer's advisory lock.

The row lock is what workers claim with SKIP LOCKED. Ingest takes only the customer's lock, shared, so
holding it exclusively stops that customer's events. It also guards the customer's ledger.
"""

from django.db.models import QuerySet

from catalog.foundation.locks import Lock, lock_until_commit
from subscriptions.models import Subscription


def with_relations() -> QuerySet[Subscription]:
    return Subscription.objects.select_related("store", "customer", "product", "current_period", "card")


def lock_customer(customer_id: int) -> None:
    lock_until_commit(Lock.CUSTOMER, customer_id)


def lock_subscription(subscription_id: int) -> Subscription:
    """Locks it until commit, and reads it again."""
    rows = Subscription.objects.filter(pk=subscription_id).select_for_update(no_key=True)
    lock_customer(rows.values_list("customer_id", flat=True).get())
    return with_relations().get(pk=subscription_id)
