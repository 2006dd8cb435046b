"""Timed work. Everything due is a row with a due time; this finds the rows, claims one and runs its action.

Workers and the sandbox's clock both go through `run_next`, so they cannot bill differently.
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

from billing.invoicing.invoices import in_flight
from billing.invoicing.plans import undo_deadline
from billing.invoicing.quotes import live_invoice
from billing.models import Attempt, CreditNote, Invoice, Refund
from billing.notices.emails import send_credit_note
from billing.payments.attempts import check_attempt
from billing.payments.refunds import check_refund
from billing.payments.retries import rebill_period, retry_invoice
from billing.payments.surplus import lower_to_usage_so_far
from billing.renewals.reminders import remind
from billing.renewals.renewal import tend_subscription, try_to_close
from billing.renewals.thresholds import invoice_threshold
from catalog.foundation.fast_sql import fetch
from catalog.foundation.lanes import turn
from catalog.foundation.prepared import Prepared, given
from catalog.models import Price
from catalog.prices import start_pending_rates
from catalog.stores.models import Store
from subscriptions.locking import lock_customer, read_subscription
from subscriptions.models import Period, Subscription
from subscriptions.states import note
from usage.models import Segment

logger = logging.getLogger(__name__)

# A process's threads take turns at a store's work. Together they would only queue for its next invoice number, which
# costs far more. One that waits for a customer holds up the others for no longer than this, in seconds.
PATIENCE = 1


@dataclass(frozen=True)
class Job:
    rows: QuerySet[Any]
    due: str
    # The path from a row to its store, and to its subscription if it has one.
    store: str
    subscription: str
    # Gets the row and the time, and before them the locked subscription if the job `claims_subscription`.
    action: Callable[..., None]
    claims_subscription: bool = True


def _last_retry_waits(subscription: Subscription, invoice: Invoice, now: datetime) -> bool:
    """Its failure would cancel the subscription, so a period that has ended is billed first."""
    last = invoice.failures >= len(subscription.store.retry_hours) and not undo_deadline(
        subscription, invoice
    )
    unbilled = subscription.due_at is not None or subscription.awaiting_review
    return last and unbilled and subscription.period.end <= now


def _collect(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    invoice.refresh_from_db()
    if not invoice.collect_at or invoice.collect_at > now or in_flight(invoice):
        return
    if invoice.kind == Invoice.Kind.THRESHOLD:  # Nobody is dunned for usage that has since fallen.
        lower_to_usage_so_far(subscription, now)
        if Invoice.objects.filter(replaces=invoice).exists():
            return
    # A new card is tried at once, and its failure ends nothing.
    scheduled = invoice.retry_at is None or invoice.retry_at <= now
    if not (scheduled and _last_retry_waits(subscription, invoice, now)):
        retry_invoice(subscription, invoice, now)
        return
    by = Period.IssuedBy.ACTION if subscription.invoice_waits(now) else ""
    if subscription.awaiting_review or not try_to_close(subscription, now, by):
        later = now + timedelta(days=1)
        Invoice.objects.filter(pk=invoice.pk).update(retry_at=later, collect_at=later)


def _rebill(subscription: Subscription, segment: Segment, now: datetime) -> None:
    period = subscription.periods.filter(start=segment.starts_at, rebillable=True).first()
    if period:
        rebill_period(subscription, period, live_invoice(period), now)
    Segment.objects.filter(pk=segment.pk).update(sealed=True, rebill_at=None)


def _tend(subscription: Subscription, row: Subscription, now: datetime) -> None:
    tend_subscription(subscription, now)


_UNSETTLED = Attempt.objects.filter(check_at__isnull=False)
_INVOICES = Invoice.objects.filter(
    ~Exists(_UNSETTLED.filter(invoice=OuterRef("pk"))), subscription__parked_reason=""
)
_SEGMENTS = Segment.objects.filter(
    ~Exists(_UNSETTLED.filter(subscription=OuterRef("subscription"), invoice__isnull=False)),
    subscription__parked_reason="",
)
# A payment's answer brings a mail that they can go with.
_CREDIT_NOTES = CreditNote.objects.filter(
    ~Exists(_UNSETTLED.filter(subscription=OuterRef("invoice__subscription"), on_session=False))
)

# At equal times they run in this order. A retry takes in late events itself, so it comes before their rebill.
JOBS = (
    Job(Attempt.objects.all(), "check_at", "store", "subscription", check_attempt, claims_subscription=False),
    Job(
        Refund.objects.all(),
        "check_at",
        "store",
        "invoice__subscription",
        check_refund,
        claims_subscription=False,
    ),
    Job(_INVOICES, "collect_at", "store", "subscription", _collect),
    Job(_SEGMENTS, "rebill_at", "subscription__store", "subscription", _rebill),
    Job(Subscription.objects.filter(parked_reason="").only("customer"), "due_at", "store", "pk", _tend),
    Job(
        Period.objects.filter(subscription__parked_reason=""),
        "threshold_at",
        "subscription__store",
        "subscription",
        invoice_threshold,
    ),
    Job(_INVOICES, "remind_at", "store", "subscription", remind),
    Job(
        _CREDIT_NOTES,
        "mail_at",
        "store",
        "invoice__subscription",
        send_credit_note,
        claims_subscription=False,
    ),
    Job(Price.objects.all(), "next_rates_at", "store", "", start_pending_rates, claims_subscription=False),
)


def due_by_store(now: datetime, most: int) -> dict[int, int]:
    """How much is due in each store that has anything due, counted no further than `most`."""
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
    """Written once, since it is asked between any two steps and Django takes longer to write it than to run it."""
    firsts = []
    for job in JOBS:
        rows = job.rows.filter(**{job.store: given("store"), f"{job.due}__isnull": False})
        statement, parameters = rows.order_by(job.due).values(job.due)[:1].query.sql_with_params()
        firsts.append(f"({connection.ops.compose_sql(statement, parameters)})")  # type: ignore[attr-defined]
    return f"SELECT {', '.join(firsts)}"


def _first_due(store_id: int) -> list[tuple[Job, datetime]]:
    """Each job that has work in the store, with its earliest time."""
    (times,) = fetch(_first_due_query(), {"store": store_id})
    return [(job, at) for job, at in zip(JOBS, times, strict=True) if at]


def next_due(store_id: int) -> datetime | None:
    return min((at for _, at in _first_due(store_id)), default=None)


def park(subscription: Subscription, reason: str, now: datetime) -> None:
    """Its due work waits until an operator says to try again."""
    Subscription.objects.filter(pk=subscription.pk).update(parked_reason=reason)
    note(subscription, now, f"Parked, because {reason}")


def _act_on_subscription(job: Job, row: Any, now: datetime) -> None:
    claimed: Subscription = row if isinstance(row, Subscription) else row.subscription
    lock_customer(claimed.customer_id)
    try:
        with transaction.atomic():
            job.action(read_subscription(claimed.pk), row, now)
    except (OperationalError, InterfaceError):
        raise  # The database's trouble rather than this subscription's. The next sweep tries again.
    except Exception as error:
        logger.exception("Subscription %s is parked", claimed)
        park(claimed, f"it raised {type(error).__name__}: {error}".replace("\0", "")[:1000], now)


@cache
def _claiming(job: Job, *, of_one: bool, wait: bool) -> Prepared[Any]:
    due = job.rows.filter(**{job.store: given("store"), f"{job.due}__lte": given("now", "timestamptz")})
    if of_one:
        due = due.filter(**{job.subscription: given("subscription")})
    through = job.claims_subscription and job.subscription != "pk"
    if through:
        due = due.select_related("subscription")
    due = due.select_for_update(no_key=True, skip_locked=not wait, of=["subscription" if through else "self"])
    return Prepared(lambda: due.order_by(job.due, "pk")[:1])


def run_next(
    job: Job, store_id: int, now: datetime, *, only: Subscription | None = None, wait: bool = False
) -> bool:
    """Claims one due row and acts on it, in one transaction. False if there was none to claim."""
    if only and not job.subscription:
        return False
    claiming = _claiming(job, of_one=only is not None, wait=wait)
    with turn(("billing", store_id), PATIENCE) as end_turn, transaction.atomic():
        transaction.on_commit(end_turn)  # Before any gateway is called.
        if not (rows := claiming.objects(store=store_id, now=now, subscription=only and only.pk)):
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
    """Runs what is due until nothing is, or for `most` steps, waiting for rows that others hold."""
    steps = 0
    while steps != most and any(
        run_next(job, store_id, now, only=only, wait=True) for job, at in _first_due(store_id) if at <= now
    ):
        steps += 1
