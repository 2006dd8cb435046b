"""Edits a customer, and confirms that the buyer at a checkout was that customer."""

from datetime import datetime
from typing import Any

from django.db import transaction

from billing.notices.webhooks import publish_webhook
from subscriptions.customers import update_customer
from subscriptions.dated_terms import record_subscription_terms
from subscriptions.locking import lock_subscription, subscriptions_with_relations
from subscriptions.models import Customer, Subscription
from subscriptions.states import ACCEPTS_USAGE, add_to_timeline, save_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import attribute_events_to_subscription


@transaction.atomic
def edit_customer(customer: Customer, **changes: Any) -> Customer:
    """Changes a customer, and applies the change to their subscriptions.

    A change to the buyer's details replaces those that were given at checkout, except on a subscription whose
    email is unverified. A new external id attributes the events that were waiting under that id.
    """
    # To avoid a deadlock, subscriptions are always locked before their customer.
    list(customer.subscriptions.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    before = Customer.objects.get(pk=customer.pk)
    customer = update_customer(customer, **changes)
    if customer.buyer != before.buyer:
        for subscription in subscriptions_with_relations().filter(
            customer=customer, own_buyer__isnull=False, unproved=False
        ):
            subscription.own_buyer = None
            subscription.save(update_fields=["own_buyer"])
            record_subscription_terms(subscription, customer.updated_at)
    if customer.external_id != before.external_id:
        for subscription in (
            subscriptions_with_relations()
            .filter(customer=customer, status__in=ACCEPTS_USAGE)
            .order_by("started_at", "pk")
        ):
            attribute_events_to_subscription(subscription)
    return customer


@transaction.atomic
def confirm_buyer(subscription: Subscription, now: datetime) -> None:
    """Marks a subscription's email as verified: the customer or the store says that the customer bought it.

    Its card becomes the customer's default if they have none.
    """
    subscription = lock_subscription(subscription.pk)
    if not subscription.unproved:
        return
    subscription.unproved = False
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now)
    Customer.objects.filter(pk=subscription.customer_id, default_card=None).update(
        default_card=subscription.card
    )
    add_to_timeline(subscription, now, "Its buyer was confirmed as the customer")
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)
