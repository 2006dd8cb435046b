"""Reading what Stripe has, a page at a time. Each read raises GatewayError if Stripe cannot be asked."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import stripe

from billing.gateways.base import TheirDispute, TheirPayment, TheirRefund
from billing.gateways.stripe.amounts import from_stripe
from billing.gateways.stripe.cards import card_is_removed
from billing.gateways.stripe.errors import asking
from billing.gateways.stripe.refunds import refunds_of, their_refund
from billing.models import Attempt
from subscriptions.models import Card

CLOSED = ("won", "lost", "warning_closed", "prevented")


def _payment(intent: stripe.PaymentIntent) -> TheirPayment:
    said = intent.to_dict()
    return TheirPayment(
        intent.id,
        from_stripe(intent.amount_received, intent.currency) if intent.status == "succeeded" else 0,
        intent.currency.upper(),
        said.get("customer") or "",
        datetime.fromtimestamp(said.get("created", 0), UTC),
        (said.get("metadata") or {}).get("meterbook_attempt", ""),
    )


def _dispute(dispute: stripe.Dispute) -> TheirDispute:
    said = dispute.to_dict()
    return TheirDispute(
        dispute.id,
        said.get("payment_intent") or "",
        from_stripe(dispute.amount, dispute.currency),
        dispute.reason,
        dispute.status,
        dispute.status not in CLOSED,
        datetime.fromtimestamp(said.get("created", 0), UTC),
    )


def _from(since: datetime | None) -> Any:
    return {"limit": 100} | ({"created": {"gte": max(0, int(since.timestamp()))}} if since else {})


class Records:
    def __init__(self, client: stripe.StripeClient) -> None:
        self.client = client

    def payments(self, since: datetime | None) -> Iterator[TheirPayment]:
        with asking():
            yield from map(_payment, self.client.v1.payment_intents.list(_from(since)).auto_paging_iter())

    def refunds(self, since: datetime | None) -> Iterator[TheirRefund]:
        with asking():
            yield from map(their_refund, self.client.v1.refunds.list(_from(since)).auto_paging_iter())

    def disputes(self, since: datetime | None) -> Iterator[TheirDispute]:
        with asking():
            yield from map(_dispute, self.client.v1.disputes.list(_from(since)).auto_paging_iter())

    def payment(self, reference: str) -> TheirPayment | None:
        """None if this account has no such payment."""
        with asking():
            try:
                return _payment(self.client.v1.payment_intents.retrieve(reference))
            except stripe.InvalidRequestError:
                return None

    def dispute(self, reference: str) -> TheirDispute | None:
        with asking():
            try:
                return _dispute(self.client.v1.disputes.retrieve(reference))
            except stripe.InvalidRequestError:
                return None

    def refunds_of(self, payment: Attempt) -> list[TheirRefund]:
        with asking():
            return refunds_of(self.client, payment.reference, payment.currency) if payment.reference else []

    def has_removed(self, card: Card) -> bool:
        with asking():
            return card_is_removed(self.client, card.reference, card.gateway_customer)
