"""Records what a gateway said of an attempt, and everything that follows from it, in one transaction."""

from dataclasses import asdict
from datetime import datetime, timedelta

import msgspec
from django.db import transaction

from billing.announcements import announce, announce_checkout
from billing.dunning import record_failure
from billing.gateways.base import CardDetails, Result
from billing.models import Attempt, Checkout, Invoice
from billing.outcomes import mark_carried, mark_paid
from billing.signup import Signup, add_subscription, begin_subscription
from catalog.coupons import release_coupon
from subscriptions.customers import customer_with_email
from subscriptions.locking import lock_customer, lock_subscription
from subscriptions.models import Card, Customer, Subscription
from subscriptions.states import note, save_subscription
from subscriptions.webhooks.models import EventType

Status = Attempt.Status

SETTLED = (Status.SUCCEEDED, Status.DECLINED, Status.ABANDONED, Status.TOO_SMALL)


def next_check(checks: int, now: datetime) -> datetime:
    """A minute, doubling up to an hour."""
    return now + timedelta(minutes=min(60, 2 ** min(checks, 6)))


def save_card(customer: Customer, details: CardDetails, now: datetime) -> Card:
    """The caller holds the customer's lock."""
    card = Card.objects.create(
        store_id=customer.store_id, customer=customer, created_at=now, **asdict(details)
    )
    if customer.default_card_id is None:
        customer.default_card = card
        customer.save(update_fields=["default_card"])
    return card


def retry_failed_invoices(subscription: Subscription, now: datetime) -> None:
    """They fall due at once, without using up a retry."""
    subscription.invoices.filter(status=Invoice.Status.OPEN, dunned=True, failures__gt=0).update(
        collect_at=now
    )


def use_card(subscription: Subscription, card: Card, now: datetime) -> None:
    subscription.card = card
    save_subscription(subscription, now)
    retry_failed_invoices(subscription, now)
    note(subscription, now, f"Card changed to {card}")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def _complete_checkout(checkout: Checkout, attempt: Attempt, details: CardDetails, now: datetime) -> None:
    buyer = checkout.buyer
    assert buyer
    customer = customer_with_email(
        checkout.store, buyer.email, name=buyer.name, address=buyer.address, tax_id=buyer.tax_id
    )
    lock_customer(customer.pk)
    attempt.card = save_card(customer, details, now)
    settings = {"card": attempt.card, "coupon": checkout.coupon, "metadata": checkout.metadata}
    if buyer != customer.buyer:
        settings["own_buyer"] = msgspec.to_builtins(buyer)
    subscription = add_subscription(customer, Signup(checkout.offer, settings=settings), now)
    invoice = begin_subscription(subscription, now, prepaid=checkout.bill)
    assert invoice
    checkout.subscription = attempt.subscription = subscription
    attempt.invoice = invoice if attempt.amount else None
    checkout.save()
    attempt.save()
    # A total that a coupon took under the gateway's minimum was not charged; only the card was saved.
    settle = mark_paid if attempt.amount == invoice.total else mark_carried
    settle(subscription, invoice, now)
    announce(EventType.SUBSCRIPTION_CREATED, subscription, now, invoice)


def _follow_checkout(checkout: Checkout, attempt: Attempt, result: Result, now: datetime) -> None:
    if result.status == Status.SUCCEEDED:
        assert result.card
        _complete_checkout(checkout, attempt, result.card, now)
    elif result.status in SETTLED:
        if checkout.coupon:
            release_coupon(checkout.coupon)
        announce_checkout(EventType.PAYMENT_FAILED, checkout, now)
    elif result.status == Status.PROCESSING:
        announce_checkout(EventType.PAYMENT_PROCESSING, checkout, now)


def _follow(subscription: Subscription, attempt: Attempt, result: Result, now: datetime) -> None:
    invoice = attempt.invoice
    if result.never_again and attempt.card_id:
        Card.objects.filter(pk=attempt.card_id).update(declined_for_good=True)
    if invoice and result.status == Status.SUCCEEDED:
        mark_paid(subscription, invoice, now)
    elif invoice and result.status == Status.TOO_SMALL:
        mark_carried(subscription, invoice, now)
    elif invoice and result.status in SETTLED:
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
    attempt.status, attempt.code, attempt.message = result.status, result.code[:64], result.message
    attempt.reference = result.reference or attempt.reference
    attempt.check_at = None if result.status in SETTLED else next_check(attempt.checks, now)
    if attempt.check_at and attempt.abandon_at and attempt.abandon_at > now:
        attempt.check_at = min(attempt.check_at, attempt.abandon_at)
    attempt.checks += 1
    attempt.save()
    if news and isinstance(owner, Checkout):
        _follow_checkout(owner, attempt, result, now)
    elif news and isinstance(owner, Subscription):
        if attempt.invoice:
            attempt.invoice.store = owner.store
        _follow(owner, attempt, result, now)
