"""The Celery tasks that send webhooks."""

import random

from django.utils import timezone

from catalog.foundation.workers.celery_app import app
from subscriptions.webhooks.delivery import deliver_due, due_deliveries
from subscriptions.webhooks.publishing import enqueue_deliveries


@app.task
def sweep_webhooks() -> None:
    """Enqueues a delivery task for every endpoint that has a delivery due."""
    due = due_deliveries(timezone.now()).values_list("endpoint_id", flat=True).distinct()
    # Failing endpoints share a few threads. A random order keeps the same ones from always getting them.
    enqueue_deliveries(random.sample(list(due), len(due)))


@app.task
def deliver_webhooks(endpoint_id: int) -> None:
    deliver_due(endpoint_id)
