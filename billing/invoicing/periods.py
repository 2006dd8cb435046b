"""A period's way from open, through invoiced, to closed. The caller holds the subscription's lock."""

from datetime import datetime
from typing import Any

from msgspec.structs import replace

from billing.invoicing.invoices import issue_invoice
from billing.invoicing.quotes import Quote
from billing.models import Invoice
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, move, open_period
from usage.limits import fire_alerts
from usage.periods import seal


def period_of(subscription: Subscription, invoice: Invoice) -> Period:
    """The subscription's own object where it is the same row, so that a change to one is not lost on the other."""
    return subscription.period if invoice.period_id == subscription.current_period_id else invoice.period


def invoice_period(
    subscription: Subscription, kind: Invoice.Kind, quote: Quote, now: datetime, **more: Any
) -> Invoice:
    period = subscription.period
    seal(period, quote.usage)
    period.state, period.closed_at = Period.State.HELD, now
    period.rebillable = any(rate.rebills for rate in quote.usage.rates)
    period.save()
    if kind != Invoice.Kind.PLAN_CHANGE:
        kept = [] if period.ends_term else subscription.covers
        subscription.covers = [replace(cover, waiting=False) for cover in kept if cover.end > period.end]
    return issue_invoice(
        subscription, period, kind, quote.bill, now, segment_ids=quote.usage.segment_ids, **more
    )


def advance_period(subscription: Subscription, now: datetime) -> None:
    period = subscription.period
    period.state = Period.State.CLOSED
    period.save()
    open_period(subscription, *subscription.next_bounds)
    if subscription.status == Status.TRIALING:
        move(subscription, Status.ACTIVE)
    fire_alerts(subscription, now)
