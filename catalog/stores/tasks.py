"""The periodic task that deletes expired sign-in sessions and idempotency keys."""

from django.contrib.sessions.models import Session
from django.utils import timezone

from catalog.foundation.workers.celery_app import app
from catalog.stores.models import IdempotentRequest


@app.task
def forget_what_has_expired() -> None:
    Session.objects.filter(expire_date__lte=timezone.now()).delete()
    IdempotentRequest.objects.filter(expires_at__lte=timezone.now()).delete()
