"""Ending a subscription, and accounting for whatever that leaves unbilled."""

from datetime import datetime

from django.db.models import Sum

from billing.bill import Kind
from billing.invoicing.invoices import void_invoice
from billing.invoicing.ledger import write_off_carried
from billing.invoicing.lines import waiting_cover_lines
from billing.models import Invoice, OneOff, Repayment, WriteOff
from billing.notices import emails
from billing.notices.announcements import announce
from catalog.currencies import money
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, move, note, save_subscription
from subscriptions.terms import Cause, date_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import amount_ahead, forgo_waiting, period_usage, stop_rebilling


def write_off(subscription: Subscription, amount: int, reason: str, now: datetime) -> None:
    if amount > 0:
        WriteOff.objects.create(
            store_id=subscription.store_id, subscription=subscription, amount=amount, reason=reason, at=now
        )
        note(subscription, now, f"{money(amount, subscription.currency)} forgone: {reason}")


def write_off_what_is_carried(subscription: Subscription, now: datetime) -> None:
    write_off(
        subscription,
        write_off_carried(subscription, now),
        "too small to charge, with no invoice to follow",
        now,
    )


def uninvoiced_usage(subscription: Subscription) -> int:
    """What its usage comes to, beyond any invoice that the current period has had."""
    period = subscription.period
    if subscription.status == Status.PENDING:
        return 0
    closing = period.invoices.exclude(kind__in=Invoice.FEES_ONLY).order_by("pk")
    invoice = None if period.state == Period.State.OPEN else closing.last()
    invoiced = invoice.bill.amount_of(Kind.USAGE) if invoice else period.threshold_mark
    return max(0, period_usage(subscription, period).amount - invoiced) + amount_ahead(subscription)


def stop_dunning(subscription: Subscription, but: Invoice | None = None) -> None:
    """Its unpaid invoices stay open to pay. One that has only ever been blocked still gets its first charge."""
    unpaid = subscription.invoices.filter(status=Invoice.Status.OPEN).exclude(pk=but.pk if but else 0)
    unpaid.exclude(blocks__gt=0, failures=0).update(collect_at=None)
    unpaid.update(dunned=False, retry_at=None)


def end_subscription(subscription: Subscription, why: str, now: datetime, cause: Cause = Cause.END) -> None:
    """The caller holds the lock. `why` is shown to the customer, and beside each event left unbilled."""
    period = subscription.period
    for rebillable in subscription.periods.filter(rebillable=True):
        stop_rebilling(rebillable)
    write_off(subscription, uninvoiced_usage(subscription), "usage that no invoice followed", now)
    forgo_waiting(subscription, f"the subscription ended: {why}")
    one_offs = subscription.one_offs.filter(status=OneOff.Status.WAITING)
    unbilled = sum(each.amount for each in one_offs) + sum(
        line.amount for line in waiting_cover_lines(subscription)
    )
    write_off(subscription, unbilled, "charges that no invoice followed", now)
    subscription.covers = []
    one_offs.update(status=OneOff.Status.FORGONE)
    write_off_what_is_carried(subscription, now)

    period.state = Period.State.CLOSED
    period.rebillable = False
    # What threshold invoices have billed above its usage then goes back.
    period.threshold_at = now if period.has_thresholds and period.rates is None else None
    period.closed_at = period.closed_at or now
    period.save()
    move(subscription, Status.CANCELLED)
    subscription.cancelled_at = now
    subscription.ends_at = min(subscription.ends_at or now, now)
    subscription.next_offer, subscription.next_amount, subscription.parked_reason = None, None, ""
    save_subscription(subscription, now)
    date_subscription(subscription, now, cause)
    note(subscription, now, f"Cancelled: {why}")
    if subscription.has_started:
        announce(EventType.SUBSCRIPTION_CANCELLED, subscription, now)
        emails.send_cancellation(subscription, why, now)


def void_for_cancellation(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    unused_time = Repayment.objects.filter(pays=invoice).aggregate(applied=Sum("applied", default=0))[
        "applied"
    ]
    void_invoice(subscription, invoice, now)
    write_off(
        subscription,
        invoice.total - invoice.carried_amount - unused_time,
        f"invoice {invoice} was voided",
        now,
    )
