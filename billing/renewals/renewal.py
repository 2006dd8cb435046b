"""Starts a subscription, gives notice of its renewal, and renews it when its period ends.

A renewal can wait for two things: the store's grace for late events, and an operator's review if its total
exceeds the review limit. Except for `end_grace`, these functions need the caller to hold the subscription's
lock.
"""

from datetime import datetime, timedelta

from django.db import transaction

from billing.invoicing.invoices import PaymentInFlight
from billing.invoicing.ledger import carried_balance
from billing.invoicing.periods import advance_period, invoice_period
from billing.invoicing.plan_switching import apply_next_base_fee, switch_to_offer
from billing.invoicing.quotes import live_usage_invoice, quote_renewal
from billing.invoicing.signup import begin_subscription
from billing.models import Invoice
from billing.notices.links import absolute_url
from billing.notices.webhooks import publish_webhook
from billing.payments.collection import collect
from billing.payments.retries import rebill_period
from billing.payments.threshold_surplus import return_threshold_surplus
from catalog.currencies import money
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from catalog.foundation.refusals import WrongState
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.email_content import Button
from subscriptions.locking import lock_subscription, subscriptions_with_relations
from subscriptions.models import Period, Subscription
from subscriptions.outbox import mail_operators
from subscriptions.states import Status, add_to_timeline, save_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import attribute_events_to_subscription
from usage.periods import stop_rebilling

# How long to wait when a payment in flight keeps a period from closing.
CLOSE_RETRY_DELAY = timedelta(minutes=10)

_REBILLABLE = Prepared(
    lambda: Period.objects.filter(subscription=placeholder("subscription"), rebillable=True)
)


def start_and_collect(subscription: Subscription, now: datetime) -> None:
    """Starts a pending subscription, announces it, and collects its signup invoice."""
    invoice = begin_subscription(subscription, now)
    publish_webhook(EventType.SUBSCRIPTION_CREATED, subscription, now, invoice)
    if invoice:
        collect(subscription, invoice, now)


def prepare_to_close(subscription: Subscription, now: datetime) -> None:
    """Gathers the usage that must be in place before the current period is priced.

    Late events that are waiting to reissue an earlier period's invoice do so now, and that period takes no
    more. Only the latest closed period may be rebilled, because each period starts from the one before. Then
    any unattributed events that belong to the subscription are attributed to it.
    """
    if subscription.period.number > 1:
        for earlier in _REBILLABLE.objects(subscription=subscription.pk):
            earlier.subscription = subscription
            rebill_period(subscription, earlier, live_usage_invoice(earlier), now)
            stop_rebilling(earlier)
    attribute_events_to_subscription(subscription)


def _keep_for_review(subscription: Subscription, total: int, now: datetime) -> None:
    """Marks the renewal as awaiting review instead of issuing it, and tells the store's operators."""
    period, store = subscription.period, subscription.store
    period.review_at = now
    period.save(update_fields=["review_at"])
    save_subscription(subscription, now)
    amount = money(total, subscription.currency)
    add_to_timeline(subscription, now, f"Its renewal of {amount} awaits review")
    draft = {"total": total, "currency": subscription.currency, "reviewAbove": store.review_above}
    publish_webhook(EventType.SUBSCRIPTION_AWAITING_REVIEW, subscription, now, draft=draft)
    paragraphs = [
        f"The renewal of {subscription.customer} on {subscription.product} ({subscription}) comes to {amount}, "
        f"which is above {money(store.review_above or 0, subscription.currency)}.",
        "It has not been issued or charged. Look at the draft, void any false events, and approve it.",
    ]
    button = Button(
        "See the draft", absolute_url("admin:subscriptions_subscription_change", str(subscription.pk))
    )
    subject = f"A renewal of {amount} awaits your review"
    mail_operators(store, subject, paragraphs, now, about=subscription.customer, button=button)


def close_period(subscription: Subscription, now: datetime, *, may_hold: bool = True, by: str = "") -> None:
    """Issues and collects the current period's renewal, or keeps it for review if it exceeds the limit.

    A scheduled change of plan or fee takes effect here. The next period opens at once, unless this is the
    final period or the subscription has `holds_failed_period` set. The period is then left awaiting payment
    until its invoice is settled. `may_hold=False` overrides `holds_failed_period`.

    `by` is the `Period.IssuedBy` that brings the renewal about, or "" if it simply fell due.
    """
    prepare_to_close(subscription, now)
    quote = quote_renewal(subscription)
    if subscription.store.review_above is not None and by != Period.IssuedBy.APPROVAL:
        total = quote.bill.total + carried_balance(subscription)
        if subscription.store.exceeds_review_limit(total):
            _keep_for_review(subscription, total, now)
            return
    subscription.period.issued_by = by
    return_threshold_surplus(subscription, subscription.period, quote.bill, now)
    invoice = invoice_period(subscription, Invoice.Kind.RENEWAL, quote, now)
    final = subscription.in_final_period
    offer = None if final else subscription.offer_at_period_end
    # A period awaits payment so that later usage can join it. Usage on another product's meters could not.
    changes_product = offer and offer.product_id != subscription.product_id
    awaits_payment = may_hold and subscription.holds_failed_period and not changes_product
    if offer:
        switch_to_offer(subscription, offer, subscription.next_bounds[0], now)
    renegotiated = subscription.next_amount is not None and subscription.period.ends_term and not final
    if renegotiated:
        apply_next_base_fee(subscription)
    if offer or renegotiated:
        record_subscription_terms(subscription, now, Cause.RENEWAL)
    if not final and not awaits_payment:
        advance_period(subscription, now)
    save_subscription(subscription, now)
    if offer or renegotiated:
        publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    collect(subscription, invoice, now)


def try_to_close(subscription: Subscription, now: datetime, by: str = "") -> bool:
    """Calls `close_period`, and returns whether the renewal was issued.

    It is not issued if it awaits review, or if a threshold invoice would have to be lowered while its payment
    is in flight.
    """
    period = subscription.period
    try:
        # A savepoint costs a round trip, and is needed only where there are threshold invoices to lower.
        with transaction.atomic(savepoint=period.has_thresholds):
            close_period(subscription, now, by=by)
    except PaymentInFlight:
        return False
    return period.state != Period.State.OPEN


def refuse_if_awaiting_review(subscription: Subscription) -> None:
    if subscription.awaiting_review:
        raise WrongState(
            "its renewal is above the limit for review; void any false events, and approve it first"
        )


def bill_ended_periods(subscription: Subscription, now: datetime, *, as_final: bool = True) -> None:
    """Issues the renewal of every period that has already ended, before the subscription is cancelled.

    With `as_final`, the subscription is set to end with the last of them, whose invoice is then final.
    """
    while subscription.period.state == Period.State.OPEN and (end := subscription.period.end) <= now:
        refuse_if_awaiting_review(subscription)
        last = subscription.status == Status.PAUSED or now < subscription.cycle_ahead.bounds_at(end)[1]
        if as_final and last:
            subscription.ends_at = end
            record_subscription_terms(subscription, now)
        close_period(subscription, now, may_hold=False, by=Period.IssuedBy.ACTION)


def end_grace(subscription: Subscription, now: datetime) -> None:
    """Issues now the renewals that are waiting for late events, without waiting for the grace to end.

    This is for an action that needs the running period's fee to be paid, such as a change of plan. It stops
    at a renewal that awaits review, or if an error has stopped (parked) the subscription's billing. Call it
    outside a transaction, so that each renewal is charged before the next thing happens.
    """
    while subscription.bounds_while_renewal_waits(now):
        with transaction.atomic():
            subscription = lock_subscription(subscription.pk)
            if (
                subscription.awaiting_review
                or subscription.parked_reason
                or not subscription.bounds_while_renewal_waits(now)
            ):
                return
            close_period(subscription, now, by=Period.IssuedBy.ACTION)
        subscription = subscriptions_with_relations().get(pk=subscription.pk)


def _announce_upcoming_renewal(subscription: Subscription, now: datetime) -> None:
    """Gives notice that the subscription will soon renew, or that its trial will soon end."""
    period = subscription.period
    period.reminded = True
    period.save(update_fields=["reminded"])
    save_subscription(subscription, now)
    publish_webhook(
        EventType.SUBSCRIPTION_TRIAL_ENDING if period.is_trial else EventType.SUBSCRIPTION_RENEWING,
        subscription,
        now,
    )


def process_due_work(subscription: Subscription, now: datetime) -> None:
    """Does the one thing that is due for the subscription, if anything still is.

    That is to start it, to give notice of its renewal, to wait out the grace, or to renew it.
    """
    if subscription.due_at is None or subscription.due_at > now:
        return
    if subscription.status == Status.PENDING:
        start_and_collect(subscription, now)
    elif now < subscription.period.end:
        _announce_upcoming_renewal(subscription, now)
    elif now < subscription.period.end + subscription.store.grace:
        # Saving moves `due_at` to the end of the grace.
        save_subscription(subscription, now)
    elif not try_to_close(subscription, now) and not subscription.awaiting_review:
        Subscription.objects.filter(pk=subscription.pk).update(due_at=now + CLOSE_RETRY_DELAY)
