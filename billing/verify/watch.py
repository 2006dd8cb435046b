"""Audits each new or changed invoice, and keeps what it finds for the dashboard and the metrics."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from django.db import transaction

from billing.models import Difference, Invoice
from billing.verify.basics.findings import Finding
from billing.verify.basics.history import History
from billing.verify.stores import CUSTOMERS_AT_A_TIME, audit_customers, audit_store_itself
from catalog.stores.models import Store

MOST_KEPT_OF_A_CUSTOMER = 100


@transaction.atomic
def _keep(store_id: int, customer_id: int | None, findings: Sequence[Finding]) -> None:
    found = {(finding.document, finding.text) for finding in findings[:MOST_KEPT_OF_A_CUSTOMER]}
    kept = Difference.objects.filter(store=store_id, customer=customer_id)
    known = {(document, text): pk for pk, document, text in kept.values_list("pk", "document", "text")}
    if gone := [pk for key, pk in known.items() if key not in found]:
        kept.filter(pk__in=gone).delete()
    Difference.objects.bulk_create(
        Difference(store_id=store_id, customer_id=customer_id, document=document, text=text)
        for document, text in sorted(found - known.keys())
    )


def _audit(store_id: int, customer_ids: Collection[int]) -> None:
    for audit in audit_customers(History(store_id), customer_ids):
        _keep(store_id, audit.customer.id, audit.findings)
        seen = [invoice for invoice in audit.customer.invoices if not invoice.audited]
        # One that has been settled or credited meanwhile is left to be seen again.
        for invoice in seen:
            same = Invoice.objects.filter(pk=invoice.id, status=invoice.status)
            same.exclude(credit_notes__gt=max((note.id for note in invoice.credit_notes), default=0)).update(
                audited=True
            )


def audit_some_new_invoices() -> set[int]:
    """The customers of the oldest that wait. Returns the ids of their stores, or none if none waits."""
    waiting = Invoice.objects.filter(audited=False).order_by("pk").values_list("store", "customer")
    by_store = defaultdict(set)
    for store_id, customer_id in waiting[:CUSTOMERS_AT_A_TIME]:
        by_store[store_id].add(customer_id)
    for store_id, customer_ids in by_store.items():
        _audit(store_id, customer_ids)
    return set(by_store)


def audit_stores_themselves(store_ids: Collection[int]) -> None:
    for store in Store.objects.filter(pk__in=store_ids):
        _keep(store.pk, None, audit_store_itself(store))


def look_again() -> None:
    """Has whatever differs audited once more, so that what has been put right stops showing."""
    audit_stores_themselves(list(Difference.objects.filter(customer=None).values_list("store", flat=True)))
    for store_id, customer_id in (
        Difference.objects.exclude(customer=None).values_list("store", "customer").distinct()
    ):
        _audit(store_id, [customer_id])


def accept_differences(difference: Difference) -> None:
    """With all the others on its document. They stop raising the alarm, and `verify` still names them."""
    same = {"store": difference.store_id, "customer": difference.customer_id, "document": difference.document}
    Difference.objects.filter(**same).update(accepted=True)
