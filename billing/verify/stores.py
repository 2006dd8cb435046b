"""Verifies a store. It takes no lock, and reads each customer in a short snapshot of their own."""

from collections.abc import Callable, Iterator

from django.db.models import Count, F, Max, Q

from billing.models import Attempt, CreditNote, Invoice, Numbering, SandboxCharge
from billing.verify.customers import check_customer
from catalog.foundation.snapshots import snapshot
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.models import Customer
from usage.models import Total

CUSTOMERS_AT_A_TIME = 1000


def _check_numbers(store: Store) -> Iterator[str]:
    drawn = dict(Numbering.objects.filter(store=store).values_list("series", "last"))
    for series, rows in (("invoice", Invoice.objects), ("credit note", CreditNote.objects)):
        found = rows.filter(store=store).aggregate(count=Count("pk"), highest=Max("number", default=0))
        if not found["count"] == found["highest"] == drawn.get(series, 0):
            yield (
                f"store {store.public_id}: {drawn.get(series, 0)} {series} numbers were drawn, "
                f"but {found['count']} are in use and the highest is {found['highest']}"
            )


def _check_sandbox_gateway(store: Store) -> Iterator[str]:
    """The gateway's own record against ours. An unsettled attempt may rightly be on one side only."""
    charges = SandboxCharge.objects.filter(store=store, succeeded=True)
    agrees = Q(attempt__status=Attempt.Status.SUCCEEDED, attempt__amount=F("amount"))
    for charge in charges.filter(attempt__check_at=None).exclude(agrees):
        yield f"payment {charge.attempt}: the gateway took {charge.amount}, which our record does not show"
    paid = Attempt.objects.filter(
        store=store, gateway="sandbox", status=Attempt.Status.SUCCEEDED, amount__gt=0
    )
    for attempt in paid.exclude(pk__in=charges.values("attempt")):
        yield f"payment {attempt}: we record {attempt.amount} as paid, but the gateway took nothing"


def verify_store(store: Store, checked_one: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Yields each difference as a sentence."""
    with snapshot():
        differences = [*_check_numbers(store), *_check_sandbox_gateway(store)]
    yield from differences
    customers, after = Customer.objects.filter(store=store).order_by("pk"), 0
    while some := list(customers.filter(pk__gt=after)[:CUSTOMERS_AT_A_TIME]):
        for customer in some:
            with snapshot():
                used = Total.objects.filter(segment__subscription__customer=customer).values("meter")
                differences = list(check_customer(customer, Meter.objects.filter(pk__in=used).in_bulk()))
            yield from differences
            checked_one()
        after = some[-1].pk
