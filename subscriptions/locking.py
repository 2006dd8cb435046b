"""Locks a subscription and its customer. Everything takes these locks in the same order, to avoid deadlock:

1. The subscription's row. Workers claim this with SKIP LOCKED.
2. The customer's advisory lock, exclusively, and then the customer's row.
3. The advisory lock on the store's terms, shared, so that no rate or tax is edited in mid-bill.

Ingest takes only the customer's advisory lock, shared, so holding it exclusively stops that customer's
events. It also guards the customer's ledger. A batch of events for many customers locks their rows instead,
since row locks need no room in PostgreSQL's lock table. That is why both are taken here.
"""

from django.db import connection
from django.db.models import QuerySet

from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.database.prepared_sql import fetch
from subscriptions.models import Subscription

# Takes locks 2 and 3 in one statement. The nesting makes PostgreSQL take them in order.
_LOCK = f"""
    SELECT pg_advisory_xact_lock_shared({Lock.TERMS:d}, store_id) FROM (
        SELECT store_id FROM subscriptions_customer
        WHERE id = (SELECT %(customer)s::int FROM pg_advisory_xact_lock({Lock.CUSTOMER:d}, %(customer)s::int))
        FOR NO KEY UPDATE
    ) customer
"""


def subscriptions_with_relations() -> QuerySet[Subscription]:
    """Returns subscriptions with their store, customer, product, current period and card loaded."""
    return Subscription.objects.select_related("store", "customer", "product", "current_period", "card")


_READ = Prepared(lambda: subscriptions_with_relations().filter(pk=placeholder("id")))
_LOCK_ROW = Prepared(
    lambda: Subscription.objects.filter(pk=placeholder("id")).select_for_update(no_key=True).only("customer")
)


def read_subscription(subscription_id: int) -> Subscription:
    """Reads a subscription with its related rows, and locks nothing."""
    return _READ.get(id=subscription_id)


def lock_customer(customer_id: int) -> None:
    """Locks the customer, and shares the lock on their store's terms, until commit."""
    assert connection.in_atomic_block
    fetch(_LOCK, {"customer": customer_id})


def lock_subscription(subscription_id: int) -> Subscription:
    """Locks the subscription and its customer until commit, and returns the subscription freshly read."""
    lock_customer(_LOCK_ROW.get(id=subscription_id).customer_id)
    return read_subscription(subscription_id)
