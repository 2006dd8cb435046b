"""Sends the webhooks that are due in the outbox.

One thread at a time sends an endpoint's deliveries, oldest first. Due times follow real time, even in a
sandbox whose clock stands still.
"""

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

from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.concurrency.thread_limits import thread_slot
from catalog.foundation.refusals import Invalid
from subscriptions.outbox import queue_email
from subscriptions.webhooks import transport
from subscriptions.webhooks.models import Delivery, DeliveryAttempt, Endpoint
from subscriptions.webhooks.publishing import enqueue_deliveries

HOUR = 3600
# The wait after each failed attempt. Nine gaps make ten attempts.
RETRY_DELAY_SECONDS = (5, 300, 1800, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR)
JITTER = 0.1
# A store is emailed about one failing endpoint at most this often.
FAILURE_EMAIL_INTERVAL = timedelta(hours=6)
# After this long on one endpoint, a task queues itself again, so that other endpoints get the thread.
MAX_SECONDS_PER_TASK = 10
# The most threads of a process that failing endpoints may use together, so that working ones still get some.
MAX_FAILING_THREADS = 4
# The most threads of a process that one store may use: for all its endpoints, and for its failing ones.
MAX_THREADS_PER_STORE, MAX_FAILING_THREADS_PER_STORE = 4, 2


def due_deliveries(now: datetime) -> QuerySet[Delivery]:
    return Delivery.objects.filter(status=Delivery.Status.PENDING, due_at__lte=now, endpoint__is_enabled=True)


def _send(delivery: Delivery, now: datetime) -> DeliveryAttempt:
    """Signs and posts a delivery, and returns the attempt, which is not saved yet."""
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


def _email_store_about_failure(endpoint: Endpoint, error: str, now: datetime) -> None:
    """Tells the store that a delivery has used up its attempts, unless it was told recently."""
    store = endpoint.store
    not_lately = Q(owner_told_at=None) | Q(owner_told_at__lte=now - FAILURE_EMAIL_INTERVAL)
    if not store.support_email:
        return
    # The conditional update lets only one of several failing deliveries send the email.
    if Endpoint.objects.filter(not_lately, pk=endpoint.pk).update(owner_told_at=now):
        paragraphs = [
            f"A webhook could not be delivered to {endpoint.url} in {len(RETRY_DELAY_SECONDS) + 1} attempts: {error}.",
            "Once the endpoint works again, you can redeliver it from the admin.",
        ]
        queue_email(store, store.support_email, "A webhook endpoint is failing", paragraphs, store.now())


@transaction.atomic
def _record(attempt: DeliveryAttempt, now: datetime) -> None:
    """Saves an attempt, and marks its delivery as delivered, due for a retry, or failed."""
    if not Endpoint.objects.filter(pk=attempt.delivery.endpoint_id).update(failing=bool(attempt.error)):
        return  # The endpoint was deleted while we were sending.
    delivery = Delivery.objects.select_for_update().get(pk=attempt.delivery.pk)
    attempt.save()
    delivery.due_at = None
    if not attempt.error:
        delivery.status = Delivery.Status.DELIVERED
    elif delivery.failures < len(RETRY_DELAY_SECONDS):
        gap = RETRY_DELAY_SECONDS[delivery.failures] * random.uniform(1 - JITTER, 1 + JITTER)
        delivery.due_at = now + timedelta(seconds=gap)
    else:
        delivery.status = Delivery.Status.FAILED
        _email_store_about_failure(delivery.endpoint, attempt.error, now)
    if attempt.error:
        delivery.failures += 1
    delivery.save()


def _thread_limits(endpoint: Endpoint) -> list[tuple[object, int]]:
    """Returns the limits that sending to an endpoint counts against, each as (name, most threads)."""
    store_id = endpoint.store_id
    limits: list[tuple[object, int]] = []
    if endpoint.failing:
        limits += [(("failing", store_id), MAX_FAILING_THREADS_PER_STORE), ("failing", MAX_FAILING_THREADS)]
    limits.append((("webhooks", store_id), MAX_THREADS_PER_STORE))
    return limits


def deliver_due(endpoint_id: int, clock: Callable[[], datetime] = timezone.now) -> None:
    """Sends an endpoint's due deliveries, unless another worker is already doing so.

    A delivery is marked only after it has been sent, so a crash repeats it rather than losing it.
    """
    deadline = time.monotonic() + MAX_SECONDS_PER_TASK
    with hold_lease(Lock.WEBHOOK_ENDPOINT, endpoint_id, wait=False) as has_lease:
        while has_lease and time.monotonic() < deadline:
            due = due_deliveries(clock()).filter(endpoint_id=endpoint_id).select_related("endpoint")
            delivery = due.order_by("due_at", "pk").first()
            if delivery is None:
                return
            with ExitStack() as slots:
                for name, most in _thread_limits(delivery.endpoint):
                    if not slots.enter_context(thread_slot(name, most)):
                        return  # Too many threads are busy. The next sweep tries this endpoint again.
                _record(_send(delivery, clock()), clock())
    if has_lease:
        enqueue_deliveries([endpoint_id])


@transaction.atomic
def redeliver(delivery: Delivery) -> Delivery:
    """Queues a delivery again, under the same event id and with a fresh set of attempts."""
    delivery.status = Delivery.Status.PENDING
    delivery.failures = 0
    delivery.due_at = timezone.now()
    delivery.save(update_fields=["status", "failures", "due_at"])
    enqueue_deliveries([delivery.endpoint_id])
    return delivery
