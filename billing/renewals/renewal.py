"""A subscription's own due work: starting, the reminder, and closing a period."""

from datetime import datetime

from billing.invoicing.periods import advance_period, invoice_period
from billing.invoicing.plans import switch_to
from billing.invoicing.quotes import live_invoice, quote_renewal
from billing.invoicing.signup import begin_subscription
from billing.models import Invoice
from billing.notices.announcements import announce
from billing.payments.collection import collect
from billing.payments.retries import rebill_period
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, save_subscription
from subscriptions.terms import Cause, date_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import take_up_events
from usage.periods import stop_rebilling


def start_and_collect(subscription: Subscription, now: datetime) -> None:
    invoice = begin_subscription(subscription, now)
    announce(EventType.SUBSCRIPTION_CREATED, subscription, now, invoice)
    if invoice:
        collect(subscription, invoice, now)


def prepare_to_close(subscription: Subscription, now: datetime) -> None:
    """Only the latest closed period can be rebilled, since each period starts from the one before."""
    if subscription.period.number > 1:
        for earlier in subscription.periods.filter(rebillable=True):
            rebill_period(subscription, earlier, live_invoice(earlier), now)
            stop_rebilling(earlier)
    take_up_events(subscription)


def close_period(subscription: Subscription, now: datetime, *, may_hold: bool = True) -> None:
    prepare_to_close(subscription, now)
    invoice = invoice_period(subscription, Invoice.Kind.RENEWAL, quote_renewal(subscription), now)
    final = subscription.in_final_period
    offer = None if final else subscription.next_offer
    # Usage on another product's meters cannot join this period's, so there is nothing to hold it open for.
    moves = offer and offer.product_id != subscription.product_id
    holds = may_hold and subscription.holds_failed_period and not moves
    if offer:
        switch_to(subscription, offer, subscription.next_bounds[0], now)
        date_subscription(subscription, now, Cause.RENEWAL)
    if not final and not holds:
        advance_period(subscription, now)
    save_subscription(subscription, now)
    if offer:
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    collect(subscription, invoice, now)


def bill_ended_periods(subscription: Subscription, now: datetime) -> None:
    """For a subscription that is about to be cancelled. The last of them gets its final invoice."""
    while subscription.period.state == Period.State.OPEN and (end := subscription.period.end) <= now:
        if subscription.status == Status.PAUSED or now < subscription.cycle_ahead.around(end)[1]:
            subscription.ends_at = end
            date_subscription(subscription, now)
        close_period(subscription, now, may_hold=False)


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
