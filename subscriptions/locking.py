"""The one lock order: a subscription's row, its customer's advisory lock and row, then the store's terms, shared.

The row lock is what workers claim with SKIP LOCKED. Ingest takes only the customer's lock, shared, so
holding it exclusively stops that customer's events. It also guards the customer's ledger.
A batch for many customers takes their rows instead, since those need no room in PostgreSQL's table of locks.
"""

from django.db import connection
from django.db.models import QuerySet

from catalog.foundation.fast_sql import fetch
from catalog.foundation.locks import Lock
from catalog.foundation.prepared import Prepared, given
from subscriptions.models import Subscription

_LOCK = f"""
    SELECT pg_advisory_xact_lock_shared({Lock.TERMS:d}, store_id) FROM (
        SELECT store_id FROM subscriptions_customer
        WHERE id = (SELECT %(customer)s::int FROM pg_advisory_xact_lock({Lock.CUSTOMER:d}, %(customer)s::int))
        FOR NO KEY UPDATE
    ) customer
"""


def with_relations() -> QuerySet[Subscription]:
    return Subscription.objects.select_related("store", "customer", "product", "current_period", "card")


_READ = Prepared(lambda: with_relations().filter(pk=given("id")))
_LOCK_ROW = Prepared(
    lambda: Subscription.objects.filter(pk=given("id")).select_for_update(no_key=True).only("customer")
)


def read_subscription(subscription_id: int) -> Subscription:
    return _READ.get(id=subscription_id)


def lock_customer(customer_id: int) -> None:
    assert connection.in_atomic_block
    fetch(_LOCK, {"customer": customer_id})


def lock_subscription(subscription_id: int) -> Subscription:
    """Locks it until commit, and reads it again."""
    lock_customer(_LOCK_ROW.get(id=subscription_id).customer_id)
    return read_subscription(subscription_id)
