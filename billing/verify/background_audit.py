"""Audits new and changed invoices in the background, and stores the findings for the dashboard and metrics."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from django.db import transaction

from billing.models import Difference, Invoice
from billing.verify.foundation.findings import Finding
from billing.verify.foundation.store_history import StoreHistory
from billing.verify.stores import CUSTOMERS_AT_A_TIME, audit_customers, audit_store_wide_records
from catalog.stores.models import Store

MAX_DIFFERENCES_PER_CUSTOMER = 100


@transaction.atomic
def _save_findings(store_id: int, customer_id: int | None, findings: Sequence[Finding]) -> None:
    """Makes the stored differences of a customer, or with None of the store itself, match the findings.

    A difference that is found again keeps its row, and so stays accepted if it was.
    """
    found = {(finding.document, finding.text) for finding in findings[:MAX_DIFFERENCES_PER_CUSTOMER]}
    stored = Difference.objects.filter(store=store_id, customer=customer_id)
    known = {(document, text): pk for pk, document, text in stored.values_list("pk", "document", "text")}
    if gone := [pk for key, pk in known.items() if key not in found]:
        stored.filter(pk__in=gone).delete()
    Difference.objects.bulk_create(
        Difference(store_id=store_id, customer_id=customer_id, document=document, text=text)
        for document, text in sorted(found - known.keys())
    )


def _audit_and_save(store_id: int, customer_ids: Collection[int]) -> None:
    """Audits the customers, stores the findings, and marks their invoices as audited."""
    for audit in audit_customers(StoreHistory(store_id), customer_ids):
        _save_findings(store_id, audit.customer.id, audit.findings)
        seen = [invoice for invoice in audit.customer.invoices if not invoice.audited]
        # An invoice that was settled or credited after the snapshot stays unaudited, so that it is seen
        # again.
        for invoice in seen:
            last_note_id = max((note.id for note in invoice.credit_notes), default=0)
            same_status = Invoice.objects.filter(pk=invoice.id, status=invoice.status)
            same_status.exclude(credit_notes__gt=last_note_id).update(audited=True)


def audit_next_invoice_batch() -> set[int]:
    """Audits the customers of a batch of the oldest unaudited invoices.

    Returns the ids of their stores, which is an empty set if no invoice is waiting.
    """
    waiting = Invoice.objects.filter(audited=False).order_by("pk").values_list("store", "customer")
    by_store = defaultdict(set)
    for store_id, customer_id in waiting[:CUSTOMERS_AT_A_TIME]:
        by_store[store_id].add(customer_id)
    for store_id, customer_ids in by_store.items():
        _audit_and_save(store_id, customer_ids)
    return set(by_store)


def refresh_store_wide_differences(store_ids: Collection[int]) -> None:
    """Audits each store's store-wide records, and stores the findings."""
    for store in Store.objects.filter(pk__in=store_ids):
        _save_findings(store.pk, None, audit_store_wide_records(store))


def recheck_differences() -> None:
    """Audits each store and customer that has a stored difference, so that corrected ones stop showing."""
    refresh_store_wide_differences(
        list(Difference.objects.filter(customer=None).values_list("store", flat=True))
    )
    for store_id, customer_id in (
        Difference.objects.exclude(customer=None).values_list("store", "customer").distinct()
    ):
        _audit_and_save(store_id, [customer_id])


def accept_differences(difference: Difference) -> None:
    """Accepts a difference, and every other on the same document.

    They leave the dashboard and the metrics, but `meterbook verify` still reports them.
    """
    same = {"store": difference.store_id, "customer": difference.customer_id, "document": difference.document}
    Difference.objects.filter(**same).update(accepted=True)
