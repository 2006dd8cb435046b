"""Records what a gateway said of an attempt, and everything that follows from it, in one transaction."""

from datetime import datetime, timedelta

from django.db import transaction

from billing.announcements import announce
from billing.checkout_outcomes import follow_checkout
from billing.dunning import record_failure
from billing.gateways.base import Result
from billing.models import Attempt, Checkout
from billing.outcomes import mark_carried, mark_paid
from billing.saved_cards import save_card, use_card
from subscriptions.locking import lock_subscription
from subscriptions.models import Card, Subscription
from subscriptions.webhooks.models import EventType

Status = Attempt.Status


def next_check(checks: int, now: datetime) -> datetime:
    """A minute, doubling up to an hour."""
    return now + timedelta(minutes=min(60, 2 ** min(checks, 6)))


def _follow_subscription(subscription: Subscription, attempt: Attempt, result: Result, now: datetime) -> None:
    invoice = attempt.invoice
    if result.never_again and attempt.card_id:
        Card.objects.filter(pk=attempt.card_id).update(declined_for_good=True)
    if invoice and result.status == Status.SUCCEEDED:
        mark_paid(subscription, invoice, now)
    elif invoice and result.status == Status.TOO_SMALL:
        mark_carried(subscription, invoice, now)
    elif invoice and result.settled:
        record_failure(subscription, invoice, attempt, now)
    elif invoice and result.status == Status.PROCESSING:
        announce(EventType.PAYMENT_PROCESSING, subscription, now, invoice)
    if result.card and subscription.status != Subscription.Status.CANCELLED:
        attempt.card = save_card(subscription.customer, result.card, now)
        attempt.save(update_fields=["card"])
        use_card(subscription, attempt.card, now)


@transaction.atomic
def record_result(attempt: Attempt, result: Result, now: datetime) -> None:
    """Whoever brings a settled result first records it. Any later result changes nothing."""
    owner: Checkout | Subscription
    if attempt.checkout_id:
        owner = Checkout.objects.select_for_update(no_key=True).get(pk=attempt.checkout_id)
    else:
        assert attempt.subscription_id
        owner = lock_subscription(attempt.subscription_id)
    attempt = (
        Attempt.objects.select_for_update(no_key=True, of=["self"])
        .select_related("invoice")
        .get(pk=attempt.pk)
    )
    if attempt.check_at is None:
        return

    news = result.status != attempt.status
    attempt.status = result.status
    attempt.code = result.code[:64]
    attempt.message = result.message
    attempt.reference = result.reference or attempt.reference
    attempt.check_at = None if result.settled else next_check(attempt.checks, now)
    if attempt.check_at and attempt.abandon_at and attempt.abandon_at > now:
        attempt.check_at = min(attempt.check_at, attempt.abandon_at)
    attempt.checks += 1
    attempt.save()
    if news and isinstance(owner, Checkout):
        follow_checkout(owner, attempt, result, now)
    elif news and isinstance(owner, Subscription):
        if attempt.invoice:
            attempt.invoice.store = owner.store
        _follow_subscription(owner, attempt, result, now)
