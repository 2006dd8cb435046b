"""Finds and runs the billing work that has fallen due.

Every piece of timed work is a row with a due time. `JOBS` lists the kinds, and `run_next` claims one row and
runs its action. Workers and the sandbox's clock both go through `run_next`, so they cannot bill differently.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from django.db import InterfaceError, OperationalError, connection, transaction
from django.db.models import Exists, OuterRef, QuerySet
from django.db.models.functions import Coalesce

from billing.invoicing.invoices import has_payment_in_flight
from billing.invoicing.plan_switching import undo_deadline
from billing.invoicing.quotes import live_usage_invoice
from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices.emails import send_credit_note
from billing.payments.attempts import recheck_attempt
from billing.payments.refunds import send_refund_on_commit
from billing.payments.retries import rebill_period, retry_invoice
from billing.payments.threshold_surplus import lower_thresholds_to_usage
from billing.renewals.overdue_reminders import send_overdue_reminder
from billing.renewals.renewal import process_due_work, try_to_close
from billing.renewals.threshold_invoices import issue_threshold_invoice
from catalog.foundation.concurrency.thread_limits import one_thread_at_a_time
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.database.prepared_sql import fetch
from catalog.models import Price
from catalog.prices import start_pending_rates
from catalog.stores.models import Store
from subscriptions.locking import lock_customer, read_subscription
from subscriptions.models import Period, Subscription
from subscriptions.states import add_to_timeline
from usage.models import Segment

logger = logging.getLogger(__name__)

# A process's threads do one store's billing one at a time. Running together, they would only queue for its
# next invoice number, which costs far more. A thread waits for at most this many seconds and then goes ahead
# anyway, so one that is stuck on a customer's lock does not stop the others.
MAX_QUEUE_WAIT_SECONDS = 1


@dataclass(frozen=True)
class Job:
    """One kind of timed work: the rows that can fall due, and the action to run on each."""

    rows: QuerySet[Any]
    # The name of the column that has a row's due time.
    due: str
    # The lookup paths from a row to its store and to its subscription. The second is "" if it has none.
    store: str
    subscription: str
    # Called as `action(subscription, row, now)` if `claims_subscription`, and otherwise as `action(row,
    # now)`.
    action: Callable[..., None]
    # Whether claiming a row locks its subscription and customer, rather than only the row.
    claims_subscription: bool = True


def _last_retry_must_wait(subscription: Subscription, invoice: Invoice, now: datetime) -> bool:
    """Returns whether this is the invoice's last retry, and a period that has ended is not billed yet.

    If the last retry fails, the subscription is cancelled. So that period must be billed first.
    """
    no_more_retries = invoice.failures >= len(subscription.store.retry_hours)
    # If the invoice is for a plan change that can still be undone, failing undoes that and cancels nothing.
    would_cancel = no_more_retries and not undo_deadline(subscription, invoice)
    unbilled = subscription.due_at is not None or subscription.awaiting_review
    return would_cancel and unbilled and subscription.period.end <= now


def _retry_payment(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Tries again to collect an invoice that is due for it.

    Before a last retry, a period that has ended is billed instead, and the retry stays due. If that period
    cannot be billed yet, the retry is put off for a day.
    """
    invoice.refresh_from_db()
    if not invoice.collect_at or invoice.collect_at > now or has_payment_in_flight(invoice):
        return
    if invoice.kind == Invoice.Kind.THRESHOLD:
        # Its usage may have fallen since. If so it is reissued for less, rather than retried as it is.
        lower_thresholds_to_usage(subscription, now)
        if Invoice.objects.filter(replaces=invoice).exists():
            return
    # A new card is tried at once, ahead of the schedule. That try cannot cancel anything, so it never waits.
    scheduled = invoice.retry_at is None or invoice.retry_at <= now
    if not (scheduled and _last_retry_must_wait(subscription, invoice, now)):
        retry_invoice(subscription, invoice, now)
        return
    by = Period.IssuedBy.ACTION if subscription.renewal_is_waiting(now) else ""
    if subscription.awaiting_review or not try_to_close(subscription, now, by):
        later = now + timedelta(days=1)
        Invoice.objects.filter(pk=invoice.pk).update(retry_at=later, collect_at=later)


def _rebill(subscription: Subscription, segment: Segment, now: datetime) -> None:
    """Handles a segment of late events whose time to rebill has come.

    The events reissue their period's invoice if that is still possible, and otherwise join the next invoice.
    """
    period = subscription.periods.filter(start=segment.starts_at, rebillable=True).first()
    if period:
        rebill_period(subscription, period, live_usage_invoice(period), now)
    Segment.objects.filter(pk=segment.pk).update(sealed=True, rebill_at=None)


def _process_subscription(subscription: Subscription, row: Subscription, now: datetime) -> None:
    process_due_work(subscription, now)


_UNSETTLED = Attempt.objects.filter(check_at__isnull=False)
# Work on an invoice or on late events waits while a payment is in flight, or the subscription is parked.
_INVOICES = Invoice.objects.filter(
    ~Exists(_UNSETTLED.filter(invoice=OuterRef("pk"))), subscription__parked_reason=""
)
_SEGMENTS = Segment.objects.filter(
    ~Exists(_UNSETTLED.filter(subscription=OuterRef("subscription"), invoice__isnull=False)),
    subscription__parked_reason="",
)
# A credit note's own email waits while a saved card is being charged, because the email about that payment's
# outcome can take it as an attachment.
_CREDIT_NOTES = CreditNote.objects.filter(
    ~Exists(_UNSETTLED.filter(subscription=OuterRef("invoice__subscription"), on_session=False))
)

# Jobs that are due at the same time run in this order. A payment's retry takes in late events itself, so it
# comes before the job that would rebill them.
JOBS = (
    # Ask the gateway about payments and refunds whose outcome is not final.
    Job(
        Attempt.objects.all(), "check_at", "store", "subscription", recheck_attempt, claims_subscription=False
    ),
    Job(
        Refund.objects.all(),
        "check_at",
        "store",
        "invoice__subscription",
        send_refund_on_commit,
        claims_subscription=False,
    ),
    # Retry unpaid invoices, and reissue them for late events.
    Job(_INVOICES, "collect_at", "store", "subscription", _retry_payment),
    Job(_SEGMENTS, "rebill_at", "subscription__store", "subscription", _rebill),
    # Start and renew subscriptions, and issue threshold invoices.
    Job(
        Subscription.objects.filter(parked_reason="").only("customer"),
        "due_at",
        "store",
        "pk",
        _process_subscription,
    ),
    Job(
        Period.objects.filter(subscription__parked_reason=""),
        "threshold_at",
        "subscription__store",
        "subscription",
        issue_threshold_invoice,
    ),
    # Mail overdue reminders, and credit notes that no other email has taken.
    Job(_INVOICES, "remind_at", "store", "subscription", send_overdue_reminder),
    Job(
        _CREDIT_NOTES,
        "mail_at",
        "store",
        "invoice__subscription",
        send_credit_note,
        claims_subscription=False,
    ),
    # Make a price's pending rates its present ones.
    Job(Price.objects.all(), "next_rates_at", "store", "", start_pending_rates, claims_subscription=False),
)


def due_by_store(now: datetime, most: int) -> dict[int, int]:
    """Returns how many rows are due in each store that has any, counting no further than `most`."""
    counts: dict[int, int] = {}
    stores = Store.objects.annotate(its_now=Coalesce("clock", now))
    for job in JOBS:
        due = job.rows.filter(**{job.store: OuterRef("pk"), f"{job.due}__lte": OuterRef("its_now")})
        for store_id, its_now in stores.filter(Exists(due)).values_list("pk", "its_now"):
            rows = job.rows.filter(**{job.store: store_id, f"{job.due}__lte": its_now})
            counts[store_id] = min(most, counts.get(store_id, 0) + rows[:most].count())
    return counts


@cache
def _first_due_query() -> str:
    """Returns the SQL for each job's earliest due time in a store.

    It is built once, because it runs between any two pieces of work, and Django takes longer to build it than
    PostgreSQL takes to run it.
    """
    firsts = []
    for job in JOBS:
        rows = job.rows.filter(**{job.store: placeholder("store"), f"{job.due}__isnull": False})
        statement, parameters = rows.order_by(job.due).values(job.due)[:1].query.sql_with_params()
        firsts.append(f"({connection.ops.compose_sql(statement, parameters)})")  # type: ignore[attr-defined]
    return f"SELECT {', '.join(firsts)}"


def _first_due(store_id: int) -> list[tuple[Job, datetime]]:
    """Returns each job that has work scheduled in the store, with its earliest due time."""
    (times,) = fetch(_first_due_query(), {"store": store_id})
    return [(job, at) for job, at in zip(JOBS, times, strict=True) if at]


def next_due(store_id: int) -> datetime | None:
    """Returns the earliest due time of any work in the store, or None if nothing is scheduled."""
    return min((at for _, at in _first_due(store_id)), default=None)


def park(subscription: Subscription, reason: str, now: datetime) -> None:
    """Parks the subscription: its due work waits until an operator says to try again."""
    Subscription.objects.filter(pk=subscription.pk).update(parked_reason=reason)
    add_to_timeline(subscription, now, f"Parked, because {reason}")


def _act_on_subscription(job: Job, row: Any, now: datetime) -> None:
    """Locks the customer and runs the job's action.

    An action that raises is rolled back, and its subscription is parked, so that it does not block others.
    """
    claimed: Subscription = row if isinstance(row, Subscription) else row.subscription
    lock_customer(claimed.customer_id)
    try:
        with transaction.atomic():
            job.action(read_subscription(claimed.pk), row, now)
    except (OperationalError, InterfaceError):
        raise  # The database is at fault, not this subscription. The next sweep tries again.
    except Exception as error:
        logger.exception("Subscription %s is parked", claimed)
        park(claimed, f"it raised {type(error).__name__}: {error}".replace("\0", "")[:1000], now)


@cache
def _claim_query(job: Job, *, of_one: bool, wait: bool) -> Prepared[Any]:
    """Returns the query that locks the job's earliest due row, or that row's subscription.

    `of_one` limits it to one subscription. Without `wait`, rows that another worker has locked are skipped.
    """
    due = job.rows.filter(
        **{job.store: placeholder("store"), f"{job.due}__lte": placeholder("now", "timestamptz")}
    )
    if of_one:
        due = due.filter(**{job.subscription: placeholder("subscription")})
    row_to_lock = "self"
    if job.claims_subscription and job.subscription != "pk":
        row_to_lock = "subscription"
        due = due.select_related("subscription")
    due = due.select_for_update(no_key=True, skip_locked=not wait, of=[row_to_lock])
    return Prepared(lambda: due.order_by(job.due, "pk")[:1])


def run_next(
    job: Job, store_id: int, now: datetime, *, only: Subscription | None = None, wait: bool = False
) -> bool:
    """Claims one due row and runs its action, in one transaction. Returns False if there was none to claim.

    `only` limits it to one subscription's work. With `wait`, it waits for a locked row instead of skipping
    it.
    """
    if only and not job.subscription:
        return False
    claiming = _claim_query(job, of_one=only is not None, wait=wait)
    with (
        one_thread_at_a_time(("billing", store_id), MAX_QUEUE_WAIT_SECONDS) as let_next_thread_in,
        transaction.atomic(),
    ):
        # This is the first commit hook, so the next thread can start before a later hook calls the gateway.
        transaction.on_commit(let_next_thread_in)
        rows = claiming.objects(store=store_id, now=now, subscription=only.pk if only else None)
        if not rows:
            return False
        (row,) = rows
        if job.claims_subscription:
            _act_on_subscription(job, row, now)
        else:
            job.action(row, now)
    return True


def run_due(
    store_id: int, now: datetime, *, only: Subscription | None = None, most: int | None = None
) -> None:
    """Runs due work until none is left, or until `most` rows are done. It waits for rows that are locked."""
    done = 0
    while done != most:
        due_jobs = [job for job, at in _first_due(store_id) if at <= now]
        # Run one row and then look again, because it may have made work due for an earlier job.
        if not any(run_next(job, store_id, now, only=only, wait=True) for job in due_jobs):
            return
        done += 1
