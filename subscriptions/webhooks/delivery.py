"""Sends what is due in the outbox: one thread to an endpoint, oldest first, on real time."""

import http.client
import random
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime, timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone
from django.utils.module_loading import import_string
from standardwebhooks import Webhook

from catalog.foundation.lanes import lane
from catalog.foundation.leases import holding
from catalog.foundation.locks import Lock
from catalog.foundation.refusals import Invalid
from subscriptions.outbox import queue_email
from subscriptions.webhooks import transport
from subscriptions.webhooks.models import Delivery, DeliveryAttempt, Endpoint
from subscriptions.webhooks.publishing import hurry_deliveries

HOUR = 3600
GAP_SECONDS = (5, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR)
JITTER = 0.1
TELL_OWNER_EVERY = timedelta(hours=6)
TURN_SECONDS = 10
# Endpoints whose last attempt failed share this many threads, so that they cannot take them all.
FAILING_LANES = 4
# Nor can one store, with its slow endpoints or its failing ones.
LANES_A_STORE, FAILING_LANES_A_STORE = 4, 2


def due_deliveries(now: datetime) -> QuerySet[Delivery]:
    return Delivery.objects.filter(status=Delivery.Status.PENDING, due_at__lte=now, endpoint__is_enabled=True)


def _send(delivery: Delivery, now: datetime) -> DeliveryAttempt:
    endpoint = delivery.endpoint
    if endpoint.format:
        body, signed = import_string(settings.WEBHOOK_FORMATS[endpoint.format])(delivery)
    else:
        body = delivery.payload.encode()
        signed = {
            "Webhook-Signature": Webhook(endpoint.secret).sign(delivery.event_id, now, delivery.payload)
        }
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "Meterbook",
        "Webhook-Id": delivery.event_id,
        "Webhook-Timestamp": str(int(now.timestamp())),
        **signed,
    }
    attempt = DeliveryAttempt(delivery=delivery, at=now)
    started = time.monotonic()
    try:
        attempt.response_status = transport.post(endpoint.url, headers, body)
        if not 200 <= attempt.response_status < 300:
            attempt.error = f"the endpoint answered {attempt.response_status}"
    except (OSError, http.client.HTTPException, UnicodeError, Invalid) as error:
        attempt.error = (str(error) or type(error).__name__).replace("\0", "")[:500]
    attempt.milliseconds = round((time.monotonic() - started) * 1000)
    return attempt


def _tell_owner(endpoint: Endpoint, error: str, now: datetime) -> None:
    store = endpoint.store
    not_lately = Q(owner_told_at=None) | Q(owner_told_at__lte=now - TELL_OWNER_EVERY)
    if store.support_email and Endpoint.objects.filter(not_lately, pk=endpoint.pk).update(owner_told_at=now):
        paragraphs = [
            f"A webhook could not be delivered to {endpoint.url} in {len(GAP_SECONDS) + 1} attempts: {error}.",
            "Once the endpoint works again, you can redeliver it from the admin.",
        ]
        queue_email(store, store.support_email, "A webhook endpoint is failing", paragraphs, store.now())


@transaction.atomic
def _record(attempt: DeliveryAttempt, now: datetime) -> None:
    if not Endpoint.objects.filter(pk=attempt.delivery.endpoint_id).update(failing=bool(attempt.error)):
        return  # It was deleted while we were sending.
    delivery = Delivery.objects.select_for_update().get(pk=attempt.delivery.pk)
    attempt.save()
    delivery.due_at = None
    if not attempt.error:
        delivery.status = Delivery.Status.DELIVERED
    elif delivery.failures < len(GAP_SECONDS):
        gap = GAP_SECONDS[delivery.failures] * random.uniform(1 - JITTER, 1 + JITTER)
        delivery.due_at = now + timedelta(seconds=gap)
    else:
        delivery.status = Delivery.Status.FAILED
        _tell_owner(delivery.endpoint, attempt.error, now)
    delivery.failures += bool(attempt.error)
    delivery.save()


def _lanes(endpoint: Endpoint) -> list[tuple[object, int]]:
    store_id = endpoint.store_id
    failing = [(("failing", store_id), FAILING_LANES_A_STORE), ("failing", FAILING_LANES)]
    return [*(failing if endpoint.failing else ()), (("webhooks", store_id), LANES_A_STORE)]


def deliver_due(endpoint_id: int, clock: Callable[[], datetime] = timezone.now) -> None:
    """A delivery is marked only after it is sent, so a crash repeats it rather than losing it."""
    turn_ends = time.monotonic() + TURN_SECONDS
    with holding(Lock.WEBHOOK_ENDPOINT, endpoint_id, wait=False) as ours:
        while ours and time.monotonic() < turn_ends:
            due = due_deliveries(clock()).filter(endpoint_id=endpoint_id).select_related("endpoint")
            if (delivery := due.order_by("due_at", "pk").first()) is None:
                return
            with ExitStack() as lanes:
                if not all(lanes.enter_context(lane(*each)) for each in _lanes(delivery.endpoint)):
                    return  # The next sweep comes back to it.
                _record(_send(delivery, clock()), clock())
    if ours:
        hurry_deliveries([endpoint_id])


@transaction.atomic
def redeliver(delivery: Delivery) -> Delivery:
    """Sends it again under the same event id, with a fresh set of attempts."""
    delivery.status = Delivery.Status.PENDING
    delivery.failures = 0
    delivery.due_at = timezone.now()
    delivery.save(update_fields=["status", "failures", "due_at"])
    hurry_deliveries([delivery.endpoint_id])
    return delivery
