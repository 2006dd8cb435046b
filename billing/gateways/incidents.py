"""Gateway incidents: refusals that only the store can fix, such as a revoked key.

A store has at most one incident for each kind of work. The charges and refunds that an incident stops are not
counted as failures: they wait, and are tried again.
"""

from datetime import datetime
from typing import Any

from django.db import transaction
from django.db.models import QuerySet

from billing.models import Attempt, GatewayIncident, Invoice, Refund
from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.foundation.workers.enqueueing import enqueue_on_commit
from catalog.stores.models import Store
from subscriptions.outbox import mail_operators

Work = GatewayIncident.Work


def blocked_invoices() -> QuerySet[Invoice]:
    """Returns the open invoices, of all stores, that wait to be charged again after a blocked charge."""
    return Invoice.objects.filter(status=Invoice.Status.OPEN, collect_at__isnull=False, blocks__gt=0)


def _unknown_payments(store_id: int) -> QuerySet[Attempt]:
    return Attempt.objects.filter(store=store_id, check_at__isnull=False, status=Attempt.Status.UNKNOWN)


def _unanswered_refunds(store_id: int) -> QuerySet[Refund]:
    """Returns the pending refunds whose last try ended in an error, which is kept in `message`."""
    return Refund.objects.filter(store=store_id, check_at__isnull=False).exclude(message="")


@transaction.atomic
def report_incident(store: Store, work: Work, reason: str, now: datetime) -> None:
    """Opens an incident for this kind of work, or updates the reason of the existing one.

    The operators are emailed when the store's first incident opens, and not again until all of its incidents
    have closed.
    """
    lock_until_commit(Lock.TROUBLE, store.pk)
    is_first = not GatewayIncident.objects.filter(store=store).exists()
    incident, _ = GatewayIncident.objects.update_or_create(
        store=store, work=work, defaults={"reason": reason}, create_defaults={"reason": reason, "since": now}
    )
    if is_first:
        paragraphs = [
            str(incident),
            "This is not your customers' fault, so none is emailed, loses a retry or is cancelled for it.",
            "Fix the account in Stripe, or set the store's keys again. What is waiting then goes on by itself.",
        ]
        mail_operators(store, f"Stripe is refusing {store}", paragraphs, now)


@transaction.atomic
def close_incident_if_resolved(store_id: int, work: Work) -> None:
    """Closes the incident for this kind of work, unless a charge or a refund is still waiting on it.

    One success does not prove that the incident is over: an account can charge one card and not know the
    next.
    """
    incident = GatewayIncident.objects.filter(store=store_id, work=work)
    if not incident.exists():
        return
    waiting: dict[Work, list[QuerySet[Any]]] = {
        Work.CHARGE: [blocked_invoices().filter(store=store_id), _unknown_payments(store_id)],
        Work.REFUND: [_unanswered_refunds(store_id)],
    }
    if not any(rows.exists() for rows in waiting.get(work, [])):
        incident.delete()


@transaction.atomic
def retry_waiting_work(store_id: int, now: datetime) -> int:
    """Makes the store's blocked invoices, unknown payments and unanswered refunds due now.

    Returns how many it brought forward. A locked row is skipped, because it is already being tried.
    """
    waiting: list[tuple[QuerySet[Any], str]] = [
        (blocked_invoices().filter(store=store_id), "collect_at"),
        (_unknown_payments(store_id), "check_at"),
        (_unanswered_refunds(store_id), "check_at"),
    ]
    count = 0
    for rows, due_field in waiting:
        later = rows.filter(**{f"{due_field}__gt": now}).select_for_update(no_key=True, skip_locked=True)
        ids = list(later.values_list("pk", flat=True))
        count += rows.model.objects.filter(pk__in=ids).update(**{due_field: now})
    if count:
        enqueue_on_commit("billing.tasks.bill_store", store_id, queue="billing")
    return count
