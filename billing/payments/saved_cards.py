"""Records the cards that a gateway has saved, and retries failed invoices when a card changes.

The caller holds the lock on the customer or the subscription.
"""

from dataclasses import asdict
from datetime import datetime

from django.db.models import Q, QuerySet

from billing.gateways.base import CardDetails
from billing.models import Invoice
from billing.notices.webhooks import publish_webhook
from subscriptions.models import Card, Customer, Subscription
from subscriptions.states import add_to_timeline, save_subscription
from subscriptions.webhooks.models import EventType


def save_card(
    customer: Customer, details: CardDetails, now: datetime, *, may_be_default: bool = True
) -> Card:
    """Records a card. With `may_be_default`, it becomes the default if the customer has no usable one."""
    card = Card.objects.create(
        store_id=customer.store_id, customer=customer, created_at=now, **asdict(details)
    )
    if may_be_default and (customer.default_card is None or customer.default_card.declined_for_good):
        customer.default_card = card
        customer.save(update_fields=["default_card"])
    return card


def mark_cards_unusable(cards: QuerySet[Card]) -> None:
    """Marks cards as never to be charged again. The next charge then asks the customer for another card."""
    cards.update(declined_for_good=True)


def retry_failed_invoices(subscription: Subscription, now: datetime) -> None:
    """Makes the subscription's declined and blocked invoices due now. The extra try uses up no retry."""
    waiting = Q(dunned=True, failures__gt=0) | Q(blocks__gt=0, collect_at__isnull=False)
    subscription.invoices.filter(waiting, status=Invoice.Status.OPEN).update(collect_at=now)


def set_subscription_card(subscription: Subscription, card: Card, now: datetime) -> None:
    """Makes this the subscription's card, and has its failed invoices tried again at once."""
    subscription.card = card
    save_subscription(subscription, now)
    retry_failed_invoices(subscription, now)
    add_to_timeline(subscription, now, f"Card changed to {card}")
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)
