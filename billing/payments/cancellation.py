"""Ends a subscription, and writes off the amounts that no invoice will now collect.

Every kind of ending comes here: a cancellation, a scheduled end, and the last failed retry. The caller holds
the subscription's lock.
"""

from datetime import datetime

from django.db.models import Sum

from billing.bill import Kind
from billing.invoicing.invoices import void_invoice
from billing.invoicing.ledger import write_off_carried
from billing.invoicing.lines import waiting_cover_lines
from billing.models import CreditAllocation, Invoice, OneOff, WriteOff
from billing.notices import emails
from billing.notices.webhooks import publish_webhook
from catalog.currencies import money
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, add_to_timeline, change_status, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import future_usage_amount, period_usage, stop_rebilling, write_off_waiting_usage


def write_off(subscription: Subscription, amount: int, reason: str, now: datetime) -> None:
    """Records an amount that will never be collected, if it is above 0, and notes it on the timeline."""
    if amount > 0:
        WriteOff.objects.create(
            store_id=subscription.store_id, subscription=subscription, amount=amount, reason=reason, at=now
        )
        add_to_timeline(subscription, now, f"{money(amount, subscription.currency)} forgone: {reason}")


def write_off_carried_balance(subscription: Subscription, now: datetime) -> None:
    """Writes off the amounts that were too small to charge and were waiting for a next invoice."""
    write_off(
        subscription,
        write_off_carried(subscription, now),
        "too small to charge, with no invoice to follow",
        now,
    )


def uninvoiced_usage(subscription: Subscription) -> int:
    """Returns the cost of the usage that has not been invoiced, in the current period and in later ones."""
    period = subscription.period
    if subscription.status == Status.PENDING:
        return 0
    usage_invoices = period.invoices.exclude(kind__in=Invoice.MID_PERIOD_KINDS).order_by("pk")
    invoice = None if period.state == Period.State.OPEN else usage_invoices.last()
    # Until the period has its own invoice, only threshold invoices have billed its usage.
    invoiced = invoice.bill.amount_of(Kind.USAGE) if invoice else period.threshold_mark
    return max(0, period_usage(subscription, period).amount - invoiced) + future_usage_amount(subscription)


def stop_dunning(subscription: Subscription, but: Invoice | None = None) -> None:
    """Stops retrying the subscription's open invoices, except for `but`. They can still be paid.

    An invoice whose charges have only ever been blocked still gets its first real charge.
    """
    unpaid = subscription.invoices.filter(status=Invoice.Status.OPEN).exclude(pk=but.pk if but else 0)
    unpaid.exclude(blocks__gt=0, failures=0).update(collect_at=None)
    unpaid.update(dunned=False, retry_at=None)


def end_subscription(subscription: Subscription, why: str, now: datetime, cause: Cause = Cause.END) -> None:
    """Closes the current period, writes off whatever is unbilled, and marks the subscription CANCELLED.

    `why` is shown to the customer, and beside each event that is left unbilled.
    """
    period = subscription.period
    for rebillable in subscription.periods.filter(rebillable=True):
        stop_rebilling(rebillable)
    write_off(subscription, uninvoiced_usage(subscription), "usage that no invoice followed", now)
    write_off_waiting_usage(subscription, f"the subscription ended: {why}")
    one_offs = subscription.one_offs.filter(status=OneOff.Status.WAITING)
    unbilled = sum(each.amount for each in one_offs)
    unbilled += sum(line.amount for line in waiting_cover_lines(subscription))
    write_off(subscription, unbilled, "charges that no invoice followed", now)
    subscription.covers = []
    one_offs.update(status=OneOff.Status.FORGONE)
    write_off_carried_balance(subscription, now)

    period.state = Period.State.CLOSED
    period.rebillable = False
    # If the period has only threshold invoices, make it due for a check that credits whatever they billed
    # above its usage.
    period.threshold_at = now if period.has_thresholds and period.rates is None else None
    period.closed_at = period.closed_at or now
    period.save()
    change_status(subscription, Status.CANCELLED)
    subscription.cancelled_at = now
    subscription.ends_at = min(subscription.ends_at or now, now)
    subscription.next_offer, subscription.next_amount, subscription.parked_reason = None, None, ""
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now, cause)
    add_to_timeline(subscription, now, f"Cancelled: {why}")
    if subscription.has_started:
        publish_webhook(EventType.SUBSCRIPTION_CANCELLED, subscription, now)
        emails.send_cancellation(subscription, why, now)


def void_for_cancellation(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Voids an unpaid invoice of a cancelled subscription, and writes off its amount.

    The write-off leaves out what was carried from earlier invoices, which returns to the carried balance. It
    also leaves out the part that a plan change's unused time was to pay.
    """
    allocations = CreditAllocation.objects.filter(pays=invoice)
    unused_time = allocations.aggregate(applied=Sum("applied", default=0))["applied"]
    void_invoice(subscription, invoice, now)
    write_off(
        subscription,
        invoice.total - invoice.carried_amount - unused_time,
        f"invoice {invoice} was voided",
        now,
    )
