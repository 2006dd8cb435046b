"""Handles the events that Stripe's webhook delivers.

An event only says which object to look at: we fetch that object from Stripe again, and act on its present
state. So a repeated, late or reordered event does no harm. Neither does a lost one, because reconciliation
looks at the same objects.
"""

from datetime import datetime
from typing import Any

import stripe
from django.db.models import Q

from billing.gateways.base import GatewayError
from billing.gateways.stripe.client import client_for
from billing.models import Attempt, StripeAccount
from billing.payments.attempts import refresh_from_gateway
from billing.payments.stripe_sync import sync_dispute, sync_refunds, sync_removed_cards
from billing.selling.cards import finish_on_session_attempt
from catalog.foundation.refusals import Invalid
from catalog.stores.api.errors import Unavailable
from catalog.stores.models import Store
from subscriptions.models import Card

TOLERANCE_SECONDS = 300


def _sync_subject(store: Store, kind: str, subject: dict[str, Any], now: datetime) -> None:
    """Brings our records up to date with the dispute, refund, card or payment that an event is about."""
    object_type, cards = subject.get("object"), Card.objects.all()
    if object_type == "dispute":
        sync_dispute(store, subject["id"], now)
    elif object_type == "refund" or kind == "charge.refunded":
        sync_refunds(store, subject.get("payment_intent") or "", now)
    elif kind == "customer.deleted":
        sync_removed_cards(store, cards.filter(gateway_customer=subject["id"]))
    elif kind == "payment_method.detached":
        sync_removed_cards(store, cards.filter(reference=subject["id"]))
    # `payment_intent.created` is skipped: it arrives while our own request is still working on that payment.
    elif kind != "payment_intent.created" and subject.get("id"):
        label = (subject.get("metadata") or {}).get("meterbook_attempt", "")
        named = Q(public_id=label) | Q(reference=subject["id"]) | Q(page_reference=subject["id"])
        for attempt in Attempt.objects.filter(named, store=store, check_at__isnull=False):
            finish_on_session_attempt(refresh_from_gateway(attempt, now), now)


def receive_event(account: StripeAccount, body: bytes, signature: str, now: datetime) -> None:
    """Checks an event's signature, and that it is of the key's mode (live or test), and then handles it."""
    if not account.webhook_secret:
        raise Invalid("this store has no Stripe webhook secret")
    try:
        event = client_for(account).construct_event(
            body, signature, account.webhook_secret, TOLERANCE_SECONDS
        )
    except (stripe.SignatureVerificationError, ValueError):
        raise Invalid("is wrong, or more than five minutes old", "Stripe-Signature") from None
    if event.livemode != account.livemode:
        raise Invalid("the event's mode is not that of the store's key")

    try:
        _sync_subject(account.store, event.type, event.to_dict()["data"]["object"], now)
    except GatewayError as error:
        raise Unavailable(str(error)) from None  # A 503 makes Stripe send the event again.
