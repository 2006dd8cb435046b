"""Handles a failed payment: schedules retries, marks the subscription past due, and finally cancels it.

The caller holds the subscription's lock.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

from billing.invoicing.invoices import void_invoice
from billing.invoicing.periods import period_of
from billing.invoicing.plan_switching import undo_change, undo_deadline
from billing.models import Attempt, Invoice
from billing.notices import emails
from billing.notices.webhooks import publish_webhook
from billing.payments.cancellation import (
    end_subscription,
    stop_dunning,
    void_for_cancellation,
    write_off_carried_balance,
)
from billing.payments.settling import continue_after_invoice
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, add_to_timeline, change_status, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import stop_rebilling

# The longest wait between two tries of a charge that is blocked by the store's key or account.
MAX_BLOCKED_WAIT = timedelta(hours=6)


def next_retry(
    hours: Sequence[int], first_failure: datetime, failures: int, now: datetime
) -> datetime | None:
    """Returns when to retry after this many failures, or None if the retries are used up.

    `hours` is the store's schedule, counted from the first failure. After an outage the planned time may be
    close or past. If less than half the usual gap remains, the customer gets a whole gap from now. For
    example, with [24, 48], a first retry that runs at hour 40 puts the second at hour 64, not 48.
    """
    if failures > len(hours):
        return None
    next_hour = hours[failures - 1]
    previous_hour = hours[failures - 2] if failures > 1 else 0
    planned = first_failure + timedelta(hours=next_hour)
    gap = timedelta(hours=next_hour - previous_hour)
    if planned - now >= gap / 2:
        return planned
    return now + gap


def _give_up_change(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    """Undoes an unpaid change of plan or seats, and voids its invoice so that nothing is owed."""
    invoice.save(update_fields=["failures", "first_failed_at"])
    add_to_timeline(subscription, now, f"Payment of invoice {invoice} failed: {attempt.message}")
    void_invoice(subscription, invoice, now)
    undo_change(subscription, invoice, now)
    continue_after_invoice(subscription, invoice, now)
    publish_webhook(EventType.PAYMENT_FAILED, subscription, now, invoice)
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    emails.send_change_undone(subscription, invoice, attempt, now)


def _reschedule_without_penalty(
    subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime
) -> None:
    """Schedules another charge after an attempt that the card is not to blame for, such as a blocked one.

    The customer loses no retry and gets no email. After a blocked charge the wait starts at a minute and
    doubles. The period advances meanwhile, unless it is the last or the invoice has also been declined.
    """
    wait = timedelta()
    if attempt.status == Attempt.Status.BLOCKED:
        wait = min(MAX_BLOCKED_WAIT, timedelta(minutes=2 ** min(invoice.blocks, 10)))
        invoice.blocks += 1
        if invoice.blocks == 1:
            add_to_timeline(
                subscription, now, f"Invoice {invoice} could not be charged, and waits: {attempt.message}"
            )
    if invoice.status == Invoice.Status.OPEN:
        invoice.collect_at = now + wait
    invoice.save(update_fields=["blocks", "collect_at"])
    if invoice.blocks and not invoice.failures and not subscription.in_final_period:
        continue_after_invoice(subscription, invoice, now)


def record_failure(subscription: Subscription, invoice: Invoice, attempt: Attempt, now: datetime) -> None:
    """Applies a failed attempt to its invoice and its subscription.

    Only the decline of a scheduled charge uses up a retry and makes the subscription past due. After the last
    retry the invoice becomes UNCOLLECTIBLE and the subscription is cancelled. The invoice for a change of
    plan or seats is different: the change is undone instead, once no retry is left before the period ends.
    """
    declined = attempt.status == Attempt.Status.DECLINED
    if not (declined or attempt.on_session or invoice.void_unless_paid):
        _reschedule_without_penalty(subscription, invoice, attempt, now)
        return
    if declined and not attempt.on_session:
        invoice.blocks = 0
    uses_retry = declined and attempt.scheduled and invoice.dunned
    if uses_retry:
        invoice.failures += 1
        invoice.first_failed_at = invoice.first_failed_at or now
        invoice.retry_at = next_retry(
            subscription.store.retry_hours, invoice.first_failed_at, invoice.failures, now
        )
        deadline = undo_deadline(subscription, invoice)
        if deadline and (invoice.retry_at is None or invoice.retry_at >= deadline):
            _give_up_change(subscription, invoice, attempt, now)
            return
    gives_up = uses_retry and invoice.retry_at is None
    if gives_up:
        invoice.status, invoice.collect_at, invoice.given_up_at = Invoice.Status.UNCOLLECTIBLE, None, now
    else:
        # If a new card arrived while this attempt was in flight, `collect_at` is already set to try it.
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

    # A paused subscription falls behind only if its period awaits payment, as after its final invoice.
    paused_awaiting_payment = (
        subscription.status == Status.PAUSED and subscription.period.state == Period.State.HELD
    )
    falls_behind = uses_retry and (
        paused_awaiting_payment or subscription.status in (Status.ACTIVE, Status.TRIALING)
    )
    if falls_behind:
        change_status(subscription, Status.PAST_DUE)
    save_subscription(subscription, now)
    if declined:
        add_to_timeline(subscription, now, f"Payment of invoice {invoice} failed: {attempt.message}")
        publish_webhook(EventType.PAYMENT_FAILED, subscription, now, invoice)
    if falls_behind:
        publish_webhook(EventType.SUBSCRIPTION_PAST_DUE, subscription, now, invoice)

    if invoice.void_unless_paid:
        void_for_cancellation(subscription, invoice, now)
        write_off_carried_balance(subscription, now)
    elif declined and not attempt.on_session:
        emails.send_payment_failed(invoice, attempt, now)
    if gives_up and subscription.status != Status.CANCELLED:
        stop_rebilling(period_of(subscription, invoice))
        stop_dunning(subscription)
        end_subscription(subscription, "its payment kept failing", now)
