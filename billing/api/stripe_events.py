"""Stripe's webhook. An event only tells us where to look: we read the object again and act on that.

So a repeated, late or reordered event does no harm, and neither does a lost one: reconciliation looks too.
"""

from datetime import datetime
from typing import Any

import stripe
from django.db.models import Q

from billing.gateways.base import GatewayError
from billing.gateways.stripe.client import client_for
from billing.models import Attempt, StripeAccount
from billing.payments.attempts import settle_now
from billing.payments.mirroring import mirror_cards, mirror_dispute, mirror_refunds
from billing.selling.cards import see_through
from catalog.foundation.refusals import Invalid
from catalog.stores.api.errors import Unavailable
from catalog.stores.models import Store
from subscriptions.models import Card

TOLERANCE_SECONDS = 300


def _follow(store: Store, kind: str, subject: dict[str, Any], now: datetime) -> None:
    thing, cards = subject.get("object"), Card.objects.all()
    if thing == "dispute":
        mirror_dispute(store, subject["id"], now)
    elif thing == "refund" or kind == "charge.refunded":
        mirror_refunds(store, subject.get("payment_intent") or "", now)
    elif kind == "customer.deleted":
        mirror_cards(store, cards.filter(gateway_customer=subject["id"]))
    elif kind == "payment_method.detached":
        mirror_cards(store, cards.filter(reference=subject["id"]))
    # Stripe tells of an intent as soon as it is made, while its maker is still at work on it.
    elif kind != "payment_intent.created" and subject.get("id"):
        label = (subject.get("metadata") or {}).get("meterbook_attempt", "")
        named = Q(public_id=label) | Q(reference=subject["id"]) | Q(page_reference=subject["id"])
        for attempt in Attempt.objects.filter(named, store=store, check_at__isnull=False):
            see_through(settle_now(attempt, now), now)


def receive_event(account: StripeAccount, body: bytes, signature: str, now: datetime) -> None:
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
        _follow(account.store, event.type, event.to_dict()["data"]["object"], now)
    except GatewayError as error:
        raise Unavailable(str(error)) from None  # Stripe then sends it again.
