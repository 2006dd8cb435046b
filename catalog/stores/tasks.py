"""The periodic task that deletes expired sign-in sessions and idempotency keys."""

from celery import shared_task
from django.contrib.sessions.models import Session
from django.utils import timezone

from catalog.stores.models import IdempotentRequest


@shared_task
def forget_what_has_expired() -> None:
    Session.objects.filter(expire_date__lte=timezone.now()).delete()
    IdempotentRequest.objects.filter(expires_at__lte=timezone.now()).delete()
