"""What the gateway refuses for the store's own reasons, and the work that waits for that to be mended."""

from datetime import datetime
from typing import Any

from django.db import transaction
from django.db.models import QuerySet

from billing.models import Attempt, Invoice, Refund, Trouble
from catalog.foundation.hurry import hurry
from catalog.foundation.locks import Lock, lock_until_commit
from catalog.stores.models import Store
from subscriptions.outbox import mail_operators

Work = Trouble.Work


def blocked_invoices() -> QuerySet[Invoice]:
    return Invoice.objects.filter(status=Invoice.Status.OPEN, collect_at__isnull=False, blocks__gt=0)


def _unknown_payments(store_id: int) -> QuerySet[Attempt]:
    return Attempt.objects.filter(store=store_id, check_at__isnull=False, status=Attempt.Status.UNKNOWN)


def _unanswered_refunds(store_id: int) -> QuerySet[Refund]:
    return Refund.objects.filter(store=store_id, check_at__isnull=False).exclude(message="")


@transaction.atomic
def report_trouble(store: Store, work: Work, reason: str, now: datetime) -> None:
    """The operators are mailed when trouble begins, and not again until all of it has ended."""
    lock_until_commit(Lock.TROUBLE, store.pk)
    begins = not Trouble.objects.filter(store=store).exists()
    trouble, _ = Trouble.objects.update_or_create(
        store=store, work=work, defaults={"reason": reason}, create_defaults={"reason": reason, "since": now}
    )
    if begins:
        paragraphs = [
            str(trouble),
            "This is not your customers' fault, so none is emailed, loses a retry or is cancelled for it.",
            "Mend the account in Stripe, or set the store's keys again. What is waiting then goes on by itself.",
        ]
        mail_operators(store, f"Stripe is refusing {store}", paragraphs, now)


@transaction.atomic
def report_working(store_id: int, work: Work) -> None:
    """The trouble is over once nothing waits on it: an account can take one card and not know the next."""
    if not (trouble := Trouble.objects.filter(store=store_id, work=work)).exists():
        return
    waiting: dict[Work, list[QuerySet[Any]]] = {
        Work.CHARGE: [blocked_invoices().filter(store=store_id), _unknown_payments(store_id)],
        Work.REFUND: [_unanswered_refunds(store_id)],
    }
    if not any(rows.exists() for rows in waiting.get(work, [])):
        trouble.delete()


@transaction.atomic
def resume(store_id: int, now: datetime) -> int:
    """Makes all that waits fall due, and says how much that is. A row that is locked is being tried already."""
    waiting: list[tuple[QuerySet[Any], str]] = [
        (blocked_invoices().filter(store=store_id), "collect_at"),
        (_unknown_payments(store_id), "check_at"),
        (_unanswered_refunds(store_id), "check_at"),
    ]
    count = 0
    for rows, due in waiting:
        later = rows.filter(**{f"{due}__gt": now}).select_for_update(no_key=True, skip_locked=True)
        count += rows.model.objects.filter(pk__in=list(later.values_list("pk", flat=True))).update(
            **{due: now}
        )
    if count:
        hurry("billing.tasks.bill_store", store_id, queue="billing")
    return count
