"""A subscription's own due work: starting, the reminder, and closing a period."""

from datetime import datetime

from billing.invoicing.periods import advance_period, invoice_period
from billing.invoicing.quotes import live_invoice, quote_renewal
from billing.invoicing.signup import base_item, begin_subscription
from billing.models import Invoice
from billing.notices.announcements import announce
from billing.payments.collection import collect
from billing.payments.retries import rebill_period
from subscriptions.models import Subscription
from subscriptions.offers import Offer
from subscriptions.states import Status, note, save_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import take_up_events
from usage.periods import stop_rebilling


def start_and_collect(subscription: Subscription, now: datetime) -> None:
    invoice = begin_subscription(subscription, now)
    announce(EventType.SUBSCRIPTION_CREATED, subscription, now, invoice)
    if invoice:
        collect(subscription, invoice, now)


def switch_to(subscription: Subscription, offer: Offer, start: datetime, now: datetime) -> None:
    """Puts the subscription on another product's terms. A new interval counts its cycles from `start`."""
    if (offer.interval, offer.interval_count) != (subscription.interval, subscription.interval_count):
        subscription.anchor = start
        subscription.interval = offer.interval
        subscription.interval_count = offer.interval_count
    moved = offer.product_id != subscription.product_id
    if moved:
        subscription.former_product_ids = sorted({*subscription.former_product_ids, subscription.product_id})
        subscription.product_id = offer.product_id
        subscription.commitment = offer.commitment
    subscription.next_offer = None
    subscription.items.all().delete()
    base_item(subscription, offer).save()
    note(subscription, now, f"Moved to {offer.title}" if moved else f"Quantity changed to {offer.quantity}")


def prepare_to_close(subscription: Subscription, now: datetime) -> None:
    """Only the latest closed period can be rebilled, since each period starts from the one before."""
    if subscription.period.number > 1:
        for earlier in subscription.periods.filter(rebillable=True):
            rebill_period(subscription, earlier, live_invoice(earlier), now)
            stop_rebilling(earlier)
    take_up_events(subscription)


def close_period(subscription: Subscription, now: datetime) -> None:
    prepare_to_close(subscription, now)
    invoice = invoice_period(subscription, Invoice.Kind.RENEWAL, quote_renewal(subscription), now)
    final = subscription.in_final_period
    offer = None if final else subscription.next_offer
    # Usage on another product's meters cannot join this period's, so there is nothing to hold it open for.
    holds = subscription.holds_failed_period and not (offer and offer.product_id != subscription.product_id)
    if offer:
        switch_to(subscription, offer, subscription.next_bounds[0], now)
    if not final and not holds:
        advance_period(subscription, now)
    save_subscription(subscription, now)
    if offer:
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    collect(subscription, invoice, now)


def _remind(subscription: Subscription, now: datetime) -> None:
    period = subscription.period
    period.reminded = True
    period.save(update_fields=["reminded"])
    save_subscription(subscription, now)
    announce(
        EventType.SUBSCRIPTION_TRIAL_ENDING if period.is_trial else EventType.SUBSCRIPTION_RENEWING,
        subscription,
        now,
    )


def tend_subscription(subscription: Subscription, now: datetime) -> None:
    """Does the one thing that is due, if any still is. The caller holds the lock."""
    if subscription.due_at is None or subscription.due_at > now:
        return
    if subscription.status == Status.PENDING:
        start_and_collect(subscription, now)
    elif now < subscription.period.end:
        _remind(subscription, now)
    else:
        close_period(subscription, now)
