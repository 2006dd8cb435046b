"""The Celery tasks for billing, email, auditing, reconciliation and the dashboards.

Every task is safe to repeat and safe to lose. The work itself is recorded in the database, so the next sweep
finds whatever a lost task left undone.
"""

import time
from contextlib import nullcontext

from django.conf import settings
from django.utils import timezone

from billing.notices.email_delivery import due_emails, send_next_email
from billing.payments.reconciliation import reconcile_next_store
from billing.renewals.due_work import JOBS, due_by_store, run_next
from billing.reports.dashboard import refresh_large_stores
from billing.verify.background_audit import (
    audit_next_invoice_batch,
    recheck_differences,
    refresh_store_wide_differences,
)
from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.concurrency.thread_limits import thread_slot
from catalog.foundation.workers.celery_app import app
from catalog.foundation.workers.enqueueing import enqueue_on_commit
from catalog.foundation.workers.heartbeat import note_heartbeat
from catalog.stores.models import Store

# A task gives up its thread after this long, so that one busy store cannot starve the others.
TIME_SLICE_SECONDS = 5
# The most threads of one process that may send email, or reconcile, at the same time.
MAIL_THREADS = 4
RECONCILING_THREADS = 2
# Celery beat starts an audit every five minutes. Each stops before the next, which continues its work.
AUDIT_SECONDS = 280


@app.task
def sweep_billing() -> None:
    """Enqueues `bill_store` for each store with due work: once per due row, up to the number of threads."""
    note_heartbeat("billing")
    for store_id, count in due_by_store(
        timezone.now(), most=settings.WORKER_THREADS * settings.WORKER_PROCESSES
    ).items():
        for _ in range(count):
            enqueue_on_commit("billing.tasks.bill_store", store_id, queue="billing")


@app.task
def bill_store(store_id: int) -> None:
    """Runs one store's due work, such as renewals and retries. Enqueues itself again if time runs out."""
    deadline = time.monotonic() + TIME_SLICE_SECONDS
    store = Store.objects.get(pk=store_id)
    # While a sandbox's clock is being moved, the process that moves it does the due work instead.
    with (
        hold_lease(Lock.CLOCK, store_id, shared=True, wait=False)
        if store.sandbox
        else nullcontext(True) as acquired
    ):
        if not acquired:
            return
        if store.sandbox:
            store.refresh_from_db()
        for job in JOBS:
            while run_next(job, store_id, store.now()):
                if time.monotonic() > deadline:
                    # When every thread is busy the sweep may not get to run, so record its heartbeat here.
                    note_heartbeat("billing")
                    enqueue_on_commit("billing.tasks.bill_store", store_id, queue="billing")
                    return


@app.task
def sweep_emails() -> None:
    """Enqueues `send_emails` once for each due email, up to `MAIL_THREADS` times."""
    note_heartbeat("delivery")
    for _ in range(due_emails(timezone.now())[:MAIL_THREADS].count()):
        enqueue_on_commit("billing.tasks.send_emails", queue="delivery")


@app.task
def send_emails() -> None:
    """Sends due emails from the outbox until none is left or time runs out."""
    deadline = time.monotonic() + TIME_SLICE_SECONDS
    # Mail shares its worker with webhooks, and a stalled mail server must not take every thread.
    with thread_slot("mail", MAIL_THREADS) as acquired:
        while acquired and time.monotonic() < deadline and send_next_email(timezone.now()):
            pass


@app.task
def audit_new_invoices() -> None:
    """Runs the auditor on new or changed invoices, then on their stores, then on earlier differences.

    Only one audit runs at a time, across all processes.
    """
    deadline, store_ids = time.monotonic() + AUDIT_SECONDS, set()
    with hold_lease(Lock.AUDIT, 0, wait=False) as acquired:
        if not acquired:
            return
        while time.monotonic() < deadline and (audited := audit_next_invoice_batch()):
            store_ids |= audited
        refresh_store_wide_differences(store_ids)
        recheck_differences()


@app.task
def reconcile_stores() -> None:
    """Reconciles each store whose daily comparison with Stripe is due."""
    with thread_slot("reconciling", RECONCILING_THREADS) as acquired:
        while acquired and reconcile_next_store(timezone.now()):
            pass


@app.task
def refresh_dashboards() -> None:
    """Recomputes the cached dashboard figures of large stores."""
    with thread_slot("dashboards", 1) as acquired:
        if acquired:
            refresh_large_stores()
