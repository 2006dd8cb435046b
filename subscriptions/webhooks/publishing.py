"""Writes webhooks to the outbox, in the same transaction as the change that they announce."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

import msgspec
from django.utils import timezone

from catalog.foundation.database.fields import new_id
from catalog.foundation.database.prepared_sql import fetch
from catalog.foundation.workers.enqueueing import enqueue_on_commit
from catalog.stores.api.types import format_timestamp
from subscriptions.models import Subscription
from subscriptions.webhooks.models import Delivery, EventType

# KEY SHARE keeps an endpoint from being deleted before we commit, and blocks nothing else.
_LISTENERS = """
    SELECT id FROM webhooks_endpoint
    WHERE store_id = %(store)s::bigint AND is_enabled AND %(event)s::text = ANY(event_types)
    ORDER BY id FOR KEY SHARE
"""


def enqueue_deliveries(endpoint_ids: Sequence[int]) -> None:
    """Enqueues a delivery task for each endpoint on commit, so that it need not wait for the next sweep."""
    for endpoint_id in endpoint_ids:
        enqueue_on_commit("subscriptions.webhooks.tasks.deliver_webhooks", endpoint_id, queue="delivery")


def publish(store_id: int, event: EventType, now: datetime, data: Callable[[], dict[str, Any]]) -> None:
    """Adds a delivery of the event for each enabled endpoint that has asked for its type.

    `data` builds the payload's `data`, and is called only if there is such an endpoint. `WebhookData` in
    `api.py` describes what it may return.
    """
    endpoint_ids = [row[0] for row in fetch(_LISTENERS, {"store": store_id, "event": event.value})]
    if not endpoint_ids:
        return
    event_id = new_id("evt")
    payload = msgspec.json.encode(
        {"event": event, "id": event_id, "timestamp": format_timestamp(now), "data": data()}
    )
    Delivery.objects.bulk_create(
        Delivery(
            store_id=store_id,
            endpoint_id=endpoint_id,
            event_id=event_id,
            event_type=event,
            payload=payload.decode(),
            due_at=timezone.now(),
        )
        for endpoint_id in endpoint_ids
    )
    enqueue_deliveries(endpoint_ids)


def subscription_data(subscription: Subscription) -> dict[str, Any]:
    """Returns the `customer` and `subscription` parts of a webhook's `data`."""
    start, end = format_timestamp(subscription.period.start), format_timestamp(subscription.period.end)
    return {
        "customer": {"id": subscription.customer.public_id, "email": subscription.customer.email},
        "subscription": {
            "id": subscription.public_id,
            "status": subscription.status,
            "productId": subscription.product.public_id,
            "billingInterval": subscription.interval,
            "amount": subscription.fixed_amount,
            "currency": subscription.currency,
            "currentPeriodStart": start,
            "currentPeriodEnd": end,
            "current_period_start": start,
            "current_period_end": end,
            "nextChargeAt": format_timestamp(subscription.next_charge_at),
            "termEnd": format_timestamp(subscription.term_end),
            "trialEnd": format_timestamp(subscription.trial_end),
            "endsAt": format_timestamp(subscription.ends_at),
            "cancelledAt": format_timestamp(subscription.cancelled_at),
        },
    }
