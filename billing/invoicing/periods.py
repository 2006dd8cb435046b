"""Moves a period from open, through invoiced and awaiting payment, to closed.

The caller holds the subscription's lock.
"""

from datetime import datetime
from typing import Any

from msgspec.structs import replace

from billing.invoicing.invoices import issue_invoice
from billing.invoicing.quotes import Quote
from billing.models import Invoice
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, change_status, open_period
from usage.limits import fire_alerts
from usage.periods import seal


def period_of(subscription: Subscription, invoice: Invoice) -> Period:
    """Returns the invoice's period, using the subscription's own object if that is the same row.

    With two objects for one row, saving either would overwrite changes made to the other.
    """
    return subscription.period if invoice.period_id == subscription.current_period_id else invoice.period


def invoice_period(
    subscription: Subscription, kind: Invoice.Kind, quote: Quote, now: datetime, **more: Any
) -> Invoice:
    """Seals the current period's usage and issues the invoice for it.

    The period is left awaiting payment (`HELD`), and the caller decides when it closes. `more` is passed to
    `issue_invoice`.
    """
    period = subscription.period
    seal(period, quote.usage)
    period.state, period.closed_at = Period.State.HELD, now
    period.rebillable = any(rate.rebills for rate in quote.usage.rates)
    period.save()
    if kind != Invoice.Kind.PLAN_CHANGE:
        # This invoice charges the proration items that were waiting. Keep only those that run on after it.
        kept = [] if period.ends_term else subscription.covers
        subscription.covers = [replace(cover, waiting=False) for cover in kept if cover.end > period.end]
    return issue_invoice(
        subscription, period, kind, quote.bill, now, segment_ids=quote.usage.segment_ids, **more
    )


def advance_period(subscription: Subscription, now: datetime) -> None:
    """Closes the current period and opens the next. A subscription that was in its trial becomes active."""
    period = subscription.period
    period.state = Period.State.CLOSED
    period.save()
    open_period(subscription, *subscription.next_bounds)
    if subscription.status == Status.TRIALING:
        change_status(subscription, Status.ACTIVE)
    fire_alerts(subscription, now)
