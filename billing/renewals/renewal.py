"""A subscription's own due work: starting, the reminder, and closing a period."""

from datetime import datetime, timedelta

from django.db import transaction

from billing.invoicing.invoices import PaymentInFlight
from billing.invoicing.ledger import carried_balance
from billing.invoicing.periods import advance_period, invoice_period
from billing.invoicing.plans import switch_to, take_next_amount
from billing.invoicing.quotes import live_invoice, quote_renewal
from billing.invoicing.signup import begin_subscription
from billing.models import Invoice
from billing.notices.announcements import announce
from billing.notices.links import absolute
from billing.payments.collection import collect
from billing.payments.retries import rebill_period
from billing.payments.surplus import settle_thresholds
from catalog.currencies import money
from catalog.foundation.prepared import Prepared, given
from catalog.foundation.refusals import WrongState
from subscriptions.locking import lock_subscription, with_relations
from subscriptions.models import Period, Subscription
from subscriptions.outbox import Button, mail_operators
from subscriptions.states import Status, note, save_subscription
from subscriptions.terms import Cause, date_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import take_up_events
from usage.periods import stop_rebilling

TRY_AGAIN = timedelta(minutes=10)

_REBILLABLE = Prepared(lambda: Period.objects.filter(subscription=given("subscription"), rebillable=True))


def start_and_collect(subscription: Subscription, now: datetime) -> None:
    invoice = begin_subscription(subscription, now)
    announce(EventType.SUBSCRIPTION_CREATED, subscription, now, invoice)
    if invoice:
        collect(subscription, invoice, now)


def prepare_to_close(subscription: Subscription, now: datetime) -> None:
    """Only the latest closed period can be rebilled, since each period starts from the one before."""
    if subscription.period.number > 1:
        for earlier in _REBILLABLE.objects(subscription=subscription.pk):
            earlier.subscription = subscription
            rebill_period(subscription, earlier, live_invoice(earlier), now)
            stop_rebilling(earlier)
    take_up_events(subscription)


def _keep_for_review(subscription: Subscription, total: int, now: datetime) -> None:
    period, store = subscription.period, subscription.store
    period.review_at = now
    period.save(update_fields=["review_at"])
    save_subscription(subscription, now)
    amount = money(total, subscription.currency)
    note(subscription, now, f"Its renewal of {amount} awaits review")
    draft = {"total": total, "currency": subscription.currency, "reviewAbove": store.review_above}
    announce(EventType.SUBSCRIPTION_AWAITING_REVIEW, subscription, now, draft=draft)
    paragraphs = [
        f"The renewal of {subscription.customer} on {subscription.product} ({subscription}) comes to {amount}, "
        f"which is above {money(store.review_above or 0, subscription.currency)}.",
        "It has not been issued or charged. Look at the draft, void any false events, and approve it.",
    ]
    button = Button(
        "See the draft", absolute("admin:subscriptions_subscription_change", str(subscription.pk))
    )
    subject = f"A renewal of {amount} awaits your review"
    mail_operators(store, subject, paragraphs, now, about=subscription.customer, button=button)


def close_period(subscription: Subscription, now: datetime, *, may_hold: bool = True, by: str = "") -> None:
    """Issues its renewal, or keeps it for review. `by` is what brings that about, if the time does not."""
    prepare_to_close(subscription, now)
    quote = quote_renewal(subscription)
    if subscription.store.review_above is not None and by != Period.IssuedBy.APPROVAL:
        total = quote.bill.total + carried_balance(subscription)
        if subscription.store.reviews(total):
            _keep_for_review(subscription, total, now)
            return
    subscription.period.issued_by = by
    settle_thresholds(subscription, subscription.period, quote.bill, now)
    invoice = invoice_period(subscription, Invoice.Kind.RENEWAL, quote, now)
    final = subscription.in_final_period
    offer = None if final else subscription.offer_due
    # Usage on another product's meters cannot join this period's, so there is nothing to hold it open for.
    moves = offer and offer.product_id != subscription.product_id
    holds = may_hold and subscription.holds_failed_period and not moves
    if offer:
        switch_to(subscription, offer, subscription.next_bounds[0], now)
    renegotiated = subscription.next_amount is not None and subscription.period.ends_term and not final
    if renegotiated:
        take_next_amount(subscription)
    if offer or renegotiated:
        date_subscription(subscription, now, Cause.RENEWAL)
    if not final and not holds:
        advance_period(subscription, now)
    save_subscription(subscription, now)
    if offer or renegotiated:
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    collect(subscription, invoice, now)


def try_to_close(subscription: Subscription, now: datetime, by: str = "") -> bool:
    """False if it awaits review, or if a threshold invoice must be lowered while its payment is in flight."""
    period = subscription.period
    try:
        with transaction.atomic(savepoint=period.has_thresholds):
            close_period(subscription, now, by=by)
    except PaymentInFlight:
        return False
    return period.state != Period.State.OPEN


def refuse_under_review(subscription: Subscription) -> None:
    if subscription.awaiting_review:
        raise WrongState(
            "its renewal is above the limit for review; void any false events, and approve it first"
        )


def bill_ended_periods(subscription: Subscription, now: datetime, *, as_final: bool = True) -> None:
    """For a subscription that is about to be cancelled. With `as_final`, the last of them gets its final invoice."""
    while subscription.period.state == Period.State.OPEN and (end := subscription.period.end) <= now:
        refuse_under_review(subscription)
        last = subscription.status == Status.PAUSED or now < subscription.cycle_ahead.around(end)[1]
        if as_final and last:
            subscription.ends_at = end
            date_subscription(subscription, now)
        close_period(subscription, now, may_hold=False, by=Period.IssuedBy.ACTION)


def end_grace(subscription: Subscription, now: datetime) -> None:
    """Issues the renewals that wait for stragglers, for an action that needs the running period's fee paid.

    Call it outside a transaction, so that each is charged before the next step.
    """
    while subscription.bounds_ahead(now):
        with transaction.atomic():
            subscription = lock_subscription(subscription.pk)
            if (
                subscription.awaiting_review
                or subscription.parked_reason
                or not subscription.bounds_ahead(now)
            ):
                return
            close_period(subscription, now, by=Period.IssuedBy.ACTION)
        subscription = with_relations().get(pk=subscription.pk)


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
    elif now < subscription.period.end + subscription.store.grace:
        save_subscription(subscription, now)
    elif not try_to_close(subscription, now) and not subscription.awaiting_review:
        Subscription.objects.filter(pk=subscription.pk).update(due_at=now + TRY_AGAIN)
