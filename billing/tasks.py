"""Every task is safe to repeat and safe to lose."""

import time
from contextlib import nullcontext

from celery import shared_task
from django.conf import settings
from django.utils import timezone

from billing.notices.mailing import due_emails, send_next_email
from billing.payments.reconciliation import reconcile_next_store
from billing.renewals.work import JOBS, due_by_store, run_next
from billing.reports.figures import refresh_large_stores
from billing.verify.watch import audit_some_new_invoices, audit_stores_themselves, look_again
from catalog.foundation.heartbeat import note_heartbeat
from catalog.foundation.hurry import hurry
from catalog.foundation.lanes import lane
from catalog.foundation.leases import holding
from catalog.foundation.locks import Lock
from catalog.stores.models import Store

# A task hands its thread back after this long, so that one busy store cannot starve the others.
TURN_SECONDS = 5
MAIL_THREADS = 4
RECONCILING_THREADS = 2
# Beat starts an audit every five minutes, which goes on where the last one stopped.
AUDIT_SECONDS = 280


@shared_task
def sweep_billing() -> None:
    note_heartbeat("billing")
    for store_id, count in due_by_store(
        timezone.now(), most=settings.WORKER_THREADS * settings.WORKER_PROCESSES
    ).items():
        for _ in range(count):
            hurry("billing.tasks.bill_store", store_id, queue="billing")


@shared_task
def bill_store(store_id: int) -> None:
    turn_ends = time.monotonic() + TURN_SECONDS
    # While a sandbox's clock is being moved, whoever moves it does the work.
    store = Store.objects.get(pk=store_id)
    with (
        holding(Lock.CLOCK, store_id, shared=True, wait=False) if store.sandbox else nullcontext(True) as ours
    ):
        if not ours:
            return
        if store.sandbox:
            store.refresh_from_db()
        for job in JOBS:
            while run_next(job, store_id, store.now()):
                if time.monotonic() > turn_ends:
                    note_heartbeat("billing")  # With every thread busy, the sweep's own may not get a turn.
                    hurry("billing.tasks.bill_store", store_id, queue="billing")
                    return


@shared_task
def sweep_emails() -> None:
    note_heartbeat("delivery")
    for _ in range(due_emails(timezone.now())[:MAIL_THREADS].count()):
        hurry("billing.tasks.send_emails", queue="delivery")


@shared_task
def send_emails() -> None:
    turn_ends = time.monotonic() + TURN_SECONDS
    # Mail shares its worker with webhooks, and a stalled mail server must not take every thread.
    with lane("mail", MAIL_THREADS) as ours:
        while ours and time.monotonic() < turn_ends and send_next_email(timezone.now()):
            pass


@shared_task
def audit_new_invoices() -> None:
    turn_ends, store_ids = time.monotonic() + AUDIT_SECONDS, set()
    with holding(Lock.AUDIT, 0, wait=False) as ours:
        if not ours:
            return
        while time.monotonic() < turn_ends and (audited := audit_some_new_invoices()):
            store_ids |= audited
        audit_stores_themselves(store_ids)
        look_again()


@shared_task
def reconcile_stores() -> None:
    with lane("reconciling", RECONCILING_THREADS) as ours:
        while ours and reconcile_next_store(timezone.now()):
            pass


@shared_task
def refresh_dashboards() -> None:
    with lane("dashboards", 1) as ours:
        if ours:
            refresh_large_stores()
