"""GetPaidHQ's routes for webhooks, and the translation of our webhook deliveries into its format."""

import hashlib
import hmac
from typing import Annotated, Any, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
from billing.compat.translation import INTERVAL_WORDS, stamp
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Timestamp, text
from catalog.stores.tokens import Scope
from subscriptions.webhooks.endpoints import create_endpoint
from subscriptions.webhooks.models import Delivery, Endpoint, EventType

# Marks the endpoints that this API creates. `WEBHOOK_FORMATS` in the settings maps it to `translate`.
FORMAT = "GETPAIDHQ"

Topic = Literal[
    "subscription.created",
    "subscription.paused",
    "subscription.resumed",
    "subscription.cancelled",
    "subscription.past_due",
    "payment.charge.success",
    "payment.failed",
]
EVENTS: dict[Topic, EventType] = {
    "subscription.created": EventType.SUBSCRIPTION_CREATED,
    "subscription.paused": EventType.SUBSCRIPTION_PAUSED,
    "subscription.resumed": EventType.SUBSCRIPTION_RESUMED,
    "subscription.cancelled": EventType.SUBSCRIPTION_CANCELLED,
    "subscription.past_due": EventType.SUBSCRIPTION_PAST_DUE,
    "payment.charge.success": EventType.PAYMENT_COMPLETED,
    "payment.failed": EventType.PAYMENT_FAILED,
}
TOPICS = {event.value: topic for topic, event in EVENTS.items()}


class NewWebhook(Body):
    """A webhook endpoint to create."""

    url: Annotated[str, text(512, 1)]
    """The URL that events are posted to. It must be a public `https://` address, unless the installation
    allows private ones.
    """
    events: Annotated[list[Topic], Meta(min_length=1, max_length=50)]
    """The topics to send to the endpoint."""
    secret: Annotated[str, text(256)] | None = None
    """The key that signs each delivery. By default, a random one is generated and returned in the answer."""


class WebhookAnswer(Answer):
    """A webhook endpoint."""

    id: str
    url: str
    """The URL that events are posted to."""
    events: list[str]
    """The topics that are sent to the endpoint."""
    secret: str | UnsetType = UNSET
    """The key that signs each delivery. This API returns it only when the endpoint is created."""
    created_at: Timestamp
    updated_at: Timestamp


def present_webhook(row: Endpoint) -> WebhookAnswer:
    return WebhookAnswer(
        id=row.public_id,
        url=row.url,
        events=[TOPICS.get(event, event) for event in row.event_types],
        created_at=stamp(row.created_at),
        updated_at=stamp(row.updated_at),
    )


def _webhook_data(event: str, payload: dict[str, Any]) -> dict[str, Any]:
    """Builds the `data` of a GetPaidHQ webhook from the `data` of our own.

    Every field is read as optional, because erasing a customer leaves only the ids in a stored payload.
    """
    subscription, order, payment, customer = (
        payload.get(part) or {} for part in ("subscription", "order", "payment", "customer")
    )
    if event.startswith("PAYMENT_"):
        return {
            "id": payment.get("id"),
            "status": "succeeded" if event == EventType.PAYMENT_COMPLETED else "failed",
            "amount": payment.get("amount", 0),
            "currency": order.get("currency"),
            "invoice_id": order.get("invoiceId"),
            "subscription_id": subscription.get("id"),
            "customer_id": customer.get("id"),
        }
    return {
        "id": subscription.get("id"),
        "status": subscription.get("status", "").lower().replace("trialing", "trial"),
        "customer_id": customer.get("id"),
        "currency": subscription.get("currency"),
        "amount": subscription.get("amount"),
        "billing_interval": INTERVAL_WORDS.get(subscription.get("billingInterval", "")),
        "current_period_start": subscription.get("currentPeriodStart"),
        "current_period_end": subscription.get("currentPeriodEnd"),
        "renews_at": subscription.get("nextChargeAt"),
        "cancelled_at": subscription.get("cancelledAt"),
        "metadata": order.get("metadata", {}),
    }


def translate(delivery: Delivery) -> tuple[bytes, dict[str, str]]:
    """Returns a delivery's body in GetPaidHQ's format, and the headers with its signature and timestamp."""
    payload, event = msgspec.json.decode(delivery.payload), delivery.event_type
    translated = {
        "id": delivery.event_id,
        "org_id": delivery.store.public_id,
        "topic": TOPICS.get(event, event),
        "data": _webhook_data(event, payload["data"]),
        "created_at": payload["timestamp"],
    }
    body = msgspec.json.encode(translated)
    signature = hmac.new(delivery.endpoint.secret.encode(), body, hashlib.sha256).hexdigest()
    return body, {"X-Signature": signature, "X-Timestamp": payload["timestamp"]}


class Webhooks(GetPaidHqView):
    @endpoint(Scope.WEBHOOKS_READ)
    def get(self, query: ListQuery) -> Listing[WebhookAnswer]:
        """List webhooks

        Only the endpoints that receive GetPaidHQ's format are listed.
        """
        return paginate(self.store.endpoints.filter(format=FORMAT), query, present_webhook)

    @endpoint(Scope.WEBHOOKS_WRITE)
    def post(self, body: NewWebhook) -> WebhookAnswer:
        """Create a webhook

        Each delivery has the header `X-Signature`, which is the HMAC-SHA256 of the body with the secret as
        its key, in hex. To change or delete a webhook, use the admin or the Store API.
        """
        events = [EVENTS[topic] for topic in dict.fromkeys(body.events)]
        created = create_endpoint(
            self.store, url=body.url, event_types=events, format=FORMAT, secret=body.secret
        )
        return msgspec.structs.replace(present_webhook(created), secret=created.secret)
