"""Keeping a card that a gateway holds, and putting it to use. The caller holds the lock."""

from dataclasses import asdict
from datetime import datetime

from django.db.models import Q, QuerySet

from billing.gateways.base import CardDetails
from billing.models import Invoice
from billing.notices.announcements import announce
from subscriptions.models import Card, Customer, Subscription
from subscriptions.states import note, save_subscription
from subscriptions.webhooks.models import EventType


def save_card(
    customer: Customer, details: CardDetails, now: datetime, *, may_be_default: bool = True
) -> Card:
    card = Card.objects.create(
        store_id=customer.store_id, customer=customer, created_at=now, **asdict(details)
    )
    if may_be_default and (customer.default_card is None or customer.default_card.declined_for_good):
        customer.default_card = card
        customer.save(update_fields=["default_card"])
    return card


def retire_cards(cards: QuerySet[Card]) -> None:
    """They are never sent again, so the next charge asks the customer for another."""
    cards.update(declined_for_good=True)


def retry_failed_invoices(subscription: Subscription, now: datetime) -> None:
    """They fall due at once, without using up a retry."""
    waiting = Q(dunned=True, failures__gt=0) | Q(blocks__gt=0, collect_at__isnull=False)
    subscription.invoices.filter(waiting, status=Invoice.Status.OPEN).update(collect_at=now)


def use_card(subscription: Subscription, card: Card, now: datetime) -> None:
    subscription.card = card
    save_subscription(subscription, now)
    retry_failed_invoices(subscription, now)
    note(subscription, now, f"Card changed to {card}")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)
