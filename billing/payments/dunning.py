"""What follows a failed payment. The caller holds the subscription's lock."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from billing.invoicing.invoices import void_invoice
from billing.invoicing.periods import period_of
from billing.invoicing.plans import undo_change, undo_deadline
from billing.models import Attempt, Invoice
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.cancellation import (
    end_subscription,
    stop_dunning,
    void_for_cancellation,
    write_off_what_is_carried,
)
from billing.payments.settling import release
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, move, note, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import stop_rebilling

# Between two charges that are blocked on the store's side.
LONGEST_WAIT = timedelta(hours=6)


def next_retry(
    hours: Sequence[int], first_failure: datetime, failures: int, now: datetime
) -> datetime | None:
    """None when the retries are used up."""
    if failures > len(hours):
        return None
    planned = first_failure + timedelta(hours=hours[failures - 1])
    gap = timedelta(hours=hours[failures - 1] - (hours[failures - 2] if failures > 1 else 0))
    # After an outage the schedule has passed, and the customer still gets the usual time between two tries.
    return planned if planned - now >= gap / 2 else now + gap


def _give_up_change(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    """A change that is not paid for is undone, and nothing is owed for it."""
    invoice.save(update_fields=["failures", "first_failed_at"])
    note(subscription, now, f"Payment of invoice {invoice} failed: {attempt.message}")
    void_invoice(subscription, invoice, now)
    undo_change(subscription, invoice, now)
    release(subscription, invoice, now)
    announce(EventType.PAYMENT_FAILED, subscription, now, invoice)
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    emails.send_change_undone(subscription, invoice, attempt, now)


def _try_again(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    """The card was never asked, so the customer loses no retry, hears nothing, and has no period held for it."""
    wait = timedelta()
    if attempt.status == Attempt.Status.BLOCKED:
        wait = min(LONGEST_WAIT, timedelta(minutes=2 ** min(invoice.blocks, 10)))
        invoice.blocks += 1
        if invoice.blocks == 1:
            note(subscription, now, f"Invoice {invoice} could not be charged, and waits: {attempt.message}")
    if invoice.status == Invoice.Status.OPEN:
        invoice.collect_at = now + wait
    invoice.save(update_fields=["blocks", "collect_at"])
    if invoice.blocks and not invoice.failures and not subscription.in_final_period:
        release(subscription, invoice, now)


def record_failure(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    declined = attempt.status == Attempt.Status.DECLINED
    if not (declined or attempt.on_session or invoice.void_unless_paid):
        _try_again(subscription, invoice, attempt, now)
        return
    if declined and not attempt.on_session:
        invoice.blocks = 0
    counts = declined and attempt.scheduled and invoice.dunned
    if counts:
        invoice.failures += 1
        invoice.first_failed_at = invoice.first_failed_at or now
        invoice.retry_at = next_retry(
            subscription.store.retry_hours, invoice.first_failed_at, invoice.failures, now
        )
        deadline = undo_deadline(subscription, invoice)
        if deadline and (invoice.retry_at is None or invoice.retry_at >= deadline):
            _give_up_change(subscription, invoice, attempt, now)
            return
    gives_up = counts and invoice.retry_at is None
    if gives_up:
        invoice.status, invoice.collect_at, invoice.given_up_at = Invoice.Status.UNCOLLECTIBLE, None, now
    else:
        # A card that came while this attempt was in flight has already asked for the next.
        invoice.collect_at = invoice.collect_at or invoice.retry_at
    invoice.save(
        update_fields=[
            "status",
            "blocks",
            "failures",
            "first_failed_at",
            "retry_at",
            "collect_at",
            "given_up_at",
        ]
    )

    ends_paused = subscription.status == Status.PAUSED and subscription.period.state == Period.State.HELD
    falls_behind = counts and (ends_paused or subscription.status in (Status.ACTIVE, Status.TRIALING))
    if falls_behind:
        move(subscription, Status.PAST_DUE)
    save_subscription(subscription, now)
    if declined:
        note(subscription, now, f"Payment of invoice {invoice} failed: {attempt.message}")
        announce(EventType.PAYMENT_FAILED, subscription, now, invoice)
    if falls_behind:
        announce(EventType.SUBSCRIPTION_PAST_DUE, subscription, now, invoice)

    if invoice.void_unless_paid:
        void_for_cancellation(subscription, invoice, now)
        write_off_what_is_carried(subscription, now)
    elif declined and not attempt.on_session:
        emails.send_failure(invoice, attempt, now)
    if gives_up and subscription.status != Status.CANCELLED:
        stop_rebilling(period_of(subscription, invoice))
        stop_dunning(subscription)
        end_subscription(subscription, "its payment kept failing", now)
