"""Edits a customer, and confirms that the buyer at a checkout was that customer."""

from datetime import datetime
from typing import Any

from django.db import transaction

from billing.notices.announcements import announce
from subscriptions.customers import update_customer
from subscriptions.locking import lock_subscription, with_relations
from subscriptions.models import Customer, Subscription
from subscriptions.states import ACCEPTS_USAGE, note, save_subscription
from subscriptions.terms import date_subscription
from subscriptions.webhooks.models import EventType
from usage.attribution import take_up_events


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
        for subscription in with_relations().filter(
            customer=customer, own_buyer__isnull=False, unproved=False
        ):
            subscription.own_buyer = None
            subscription.save(update_fields=["own_buyer"])
            date_subscription(subscription, customer.updated_at)
    if customer.external_id != before.external_id:
        for subscription in (
            with_relations().filter(customer=customer, status__in=ACCEPTS_USAGE).order_by("started_at", "pk")
        ):
            take_up_events(subscription)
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
    date_subscription(subscription, now)
    Customer.objects.filter(pk=subscription.customer_id, default_card=None).update(
        default_card=subscription.card
    )
    note(subscription, now, "Its buyer was confirmed as the customer")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)
