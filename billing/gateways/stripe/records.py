"""Reads payments, refunds and disputes from Stripe, for reconciliation and for webhooks."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import stripe

from billing.gateways.base import GatewayDispute, GatewayPayment, GatewayRefund
from billing.gateways.stripe.amounts import from_stripe
from billing.gateways.stripe.cards import card_is_removed
from billing.gateways.stripe.errors import as_gateway_errors
from billing.gateways.stripe.refunds import parse_refund, refunds_of
from billing.models import Attempt
from subscriptions.models import Card

CLOSED_DISPUTE_STATUSES = ("won", "lost", "warning_closed", "prevented")


def _parse_payment(intent: stripe.PaymentIntent) -> GatewayPayment:
    fields = intent.to_dict()
    return GatewayPayment(
        intent.id,
        from_stripe(intent.amount_received, intent.currency) if intent.status == "succeeded" else 0,
        intent.currency.upper(),
        fields.get("customer") or "",
        datetime.fromtimestamp(fields.get("created", 0), UTC),
        (fields.get("metadata") or {}).get("meterbook_attempt", ""),
    )


def _parse_dispute(dispute: stripe.Dispute) -> GatewayDispute:
    fields = dispute.to_dict()
    return GatewayDispute(
        dispute.id,
        fields.get("payment_intent") or "",
        from_stripe(dispute.amount, dispute.currency),
        dispute.reason,
        dispute.status,
        dispute.status not in CLOSED_DISPUTE_STATUSES,
        datetime.fromtimestamp(fields.get("created", 0), UTC),
    )


def _list_parameters(since: datetime | None) -> Any:
    parameters: dict[str, Any] = {"limit": 100}
    if since:
        parameters["created"] = {"gte": max(0, int(since.timestamp()))}
    return parameters


class StripeRecords:
    """Read-only access to one Stripe account. Each method raises GatewayError if Stripe cannot be read.

    Lists are fetched a page at a time.
    """

    def __init__(self, client: stripe.StripeClient) -> None:
        self.client = client

    def payments(self, since: datetime | None) -> Iterator[GatewayPayment]:
        with as_gateway_errors():
            yield from map(
                _parse_payment,
                self.client.v1.payment_intents.list(_list_parameters(since)).auto_paging_iter(),
            )

    def refunds(self, since: datetime | None) -> Iterator[GatewayRefund]:
        with as_gateway_errors():
            yield from map(
                parse_refund, self.client.v1.refunds.list(_list_parameters(since)).auto_paging_iter()
            )

    def disputes(self, since: datetime | None) -> Iterator[GatewayDispute]:
        with as_gateway_errors():
            yield from map(
                _parse_dispute, self.client.v1.disputes.list(_list_parameters(since)).auto_paging_iter()
            )

    def payment(self, reference: str) -> GatewayPayment | None:
        """Returns the payment with this id, or None if the account has no such payment."""
        with as_gateway_errors():
            try:
                return _parse_payment(self.client.v1.payment_intents.retrieve(reference))
            except stripe.InvalidRequestError:
                return None

    def dispute(self, reference: str) -> GatewayDispute | None:
        with as_gateway_errors():
            try:
                return _parse_dispute(self.client.v1.disputes.retrieve(reference))
            except stripe.InvalidRequestError:
                return None

    def refunds_of(self, payment: Attempt) -> list[GatewayRefund]:
        """Returns a payment's refunds, oldest first."""
        with as_gateway_errors():
            return refunds_of(self.client, payment.reference, payment.currency) if payment.reference else []

    def has_removed_card(self, card: Card) -> bool:
        with as_gateway_errors():
            return card_is_removed(self.client, card.reference, card.gateway_customer)
