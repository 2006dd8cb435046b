from celery import shared_task
from django.utils import timezone

from catalog.stores.models import IdempotentRequest


@shared_task
def forget_idempotency_keys() -> None:
    IdempotentRequest.objects.filter(expires_at__lte=timezone.now()).delete()
