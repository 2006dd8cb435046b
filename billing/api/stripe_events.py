"""Stripe's webhook. An event only tells us where to look: we read the object again and act on that.

So a repeated, late or reordered event does no harm, and neither does a lost one: the sweep looks too.
"""

from datetime import datetime

import stripe

from billing.gateways.stripe.amounts import from_stripe
from billing.gateways.stripe.client import client_for
from billing.gateways.stripe.gateway import trouble
from billing.models import Attempt, Refund, StripeAccount
from billing.payments.attempts import settle_now
from billing.payments.disputes import record_dispute
from billing.payments.refunds import pursue_refund
from billing.selling.cards import see_through
from catalog.foundation.refusals import Invalid
from catalog.stores.api.errors import Unavailable

TOLERANCE_SECONDS = 300
CLOSED = ("won", "lost", "warning_closed", "prevented")


def _follow_dispute(account: StripeAccount, dispute_id: str, now: datetime) -> None:
    try:
        dispute = client_for(account).v1.disputes.retrieve(dispute_id)
    except stripe.StripeError as error:
        raise Unavailable(trouble(error)) from None
    paid = Attempt.objects.filter(store=account.store_id, reference=str(dispute.payment_intent))
    if attempt := paid.first():
        attempt = settle_now(attempt, now)
    if attempt and attempt.invoice_id:
        amount = from_stripe(dispute.amount, dispute.currency)
        record_dispute(
            attempt,
            dispute.id,
            amount,
            dispute.reason,
            dispute.status,
            now,
            is_open=dispute.status not in CLOSED,
        )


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

    subject = event.to_dict()["data"]["object"]
    ours = subject.get("metadata") or {}
    unsettled = {"store": account.store_id, "check_at__isnull": False}
    if subject.get("object") == "dispute":
        _follow_dispute(account, subject["id"], now)
    for attempt in Attempt.objects.filter(public_id=ours.get("meterbook_attempt", ""), **unsettled):
        # Stripe tells of an intent as soon as it is made, while its maker is still at work on it.
        if event.type != "payment_intent.created":
            see_through(settle_now(attempt, now), now)
    for refund in Refund.objects.filter(public_id=ours.get("meterbook_refund", ""), **unsettled):
        pursue_refund(refund, now)
