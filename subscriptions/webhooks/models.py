"""Webhook endpoints, the outbox of deliveries to them, and the log of attempts."""

from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.utils import timezone

from catalog.foundation.database.fields import SecretField, public_id
from catalog.stores.models import Store


class EventType(models.TextChoices):
    PAYMENT_PENDING = "PAYMENT_PENDING"
    PAYMENT_PROCESSING = "PAYMENT_PROCESSING"
    PAYMENT_COMPLETED = "PAYMENT_COMPLETED"
    PAYMENT_FAILED = "PAYMENT_FAILED"
    PAYMENT_OVERDUE = "PAYMENT_OVERDUE"
    PAYMENT_REFUNDED = "PAYMENT_REFUNDED"
    PAYMENT_REFUND_FAILED = "PAYMENT_REFUND_FAILED"
    PAYMENT_DISPUTED = "PAYMENT_DISPUTED"
    PAYMENT_DISPUTE_WON = "PAYMENT_DISPUTE_WON"
    PAYMENT_DISPUTE_LOST = "PAYMENT_DISPUTE_LOST"
    PAYMENT_DISPUTE_PREVENTED = "PAYMENT_DISPUTE_PREVENTED"
    SUBSCRIPTION_CREATED = "SUBSCRIPTION_CREATED"
    SUBSCRIPTION_RENEWING = "SUBSCRIPTION_RENEWING"
    SUBSCRIPTION_RENEWED = "SUBSCRIPTION_RENEWED"
    SUBSCRIPTION_TRIAL_ENDING = "SUBSCRIPTION_TRIAL_ENDING"
    SUBSCRIPTION_PAST_DUE = "SUBSCRIPTION_PAST_DUE"
    SUBSCRIPTION_CANCELLED = "SUBSCRIPTION_CANCELLED"
    SUBSCRIPTION_PAUSED = "SUBSCRIPTION_PAUSED"
    SUBSCRIPTION_RESUMED = "SUBSCRIPTION_RESUMED"
    SUBSCRIPTION_UPDATED = "SUBSCRIPTION_UPDATED"
    SUBSCRIPTION_USAGE_ALERT = "SUBSCRIPTION_USAGE_ALERT"
    SUBSCRIPTION_USAGE_VOIDED = "SUBSCRIPTION_USAGE_VOIDED"
    SUBSCRIPTION_AWAITING_REVIEW = "SUBSCRIPTION_AWAITING_REVIEW"
    CUSTOMER_ERASED = "CUSTOMER_ERASED"


class Endpoint(models.Model):
    """An address that a store's webhooks are posted to."""

    public_id = public_id("whk")
    store = models.ForeignKey(Store, models.CASCADE, related_name="endpoints")
    url = models.CharField("URL", max_length=512)
    note = models.CharField(max_length=256, blank=True)
    event_types = ArrayField(models.CharField(max_length=32, choices=EventType))
    is_enabled = models.BooleanField("enabled", default=True)
    # Empty for Meterbook's own format. Otherwise a key of the setting WEBHOOK_FORMATS, for another vendor's.
    format = models.CharField(max_length=16, blank=True, default="", db_default="", editable=False)
    secret = SecretField(editable=False)
    # True if the latest attempt failed. Failing endpoints share a limited number of threads.
    failing = models.BooleanField(default=False, editable=False)
    # When the store was last emailed that deliveries to this endpoint fail.
    owner_told_at = models.DateTimeField(null=True, editable=False)
    created_at = models.DateTimeField(default=timezone.now, editable=False)
    updated_at = models.DateTimeField(auto_now=True)

    class Meta:
        verbose_name = "webhook endpoint"

    def __str__(self) -> str:
        return self.url


class Delivery(models.Model):
    """One event to be sent to one endpoint. These rows are the webhook outbox."""

    class Status(models.TextChoices):
        PENDING = "PENDING"
        DELIVERED = "DELIVERED"
        FAILED = "FAILED"

    public_id = public_id("whd")
    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    endpoint = models.ForeignKey(Endpoint, models.CASCADE, related_name="deliveries")
    # The same in the deliveries of one event to every endpoint.
    event_id = models.CharField(max_length=48)
    event_type = models.CharField(max_length=32, choices=EventType)
    # The JSON body in Meterbook's own format. Another vendor's format is derived from it when it is sent.
    payload = models.TextField()
    status = models.CharField(max_length=16, choices=Status, default=Status.PENDING)
    # The failed attempts since it was created, or last redelivered.
    failures = models.PositiveSmallIntegerField(default=0)
    # When the next attempt is due, in real time. Null once it has been delivered, or has failed for good.
    due_at = models.DateTimeField(null=True)
    created_at = models.DateTimeField(default=timezone.now)

    class Meta:
        verbose_name = "webhook delivery"
        verbose_name_plural = "webhook deliveries"
        indexes = [
            models.Index(
                fields=["endpoint", "due_at"], condition=models.Q(status="PENDING"), name="delivery_due"
            )
        ]

    def __str__(self) -> str:
        return f"{self.event_type} {self.event_id}"


class DeliveryAttempt(models.Model):
    """One HTTP request that was made for a delivery, and its result."""

    delivery = models.ForeignKey(Delivery, models.CASCADE, related_name="attempts")
    at = models.DateTimeField()
    response_status = models.PositiveSmallIntegerField(null=True)
    error = models.TextField(blank=True)
    milliseconds = models.PositiveIntegerField()

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return self.error or str(self.response_status)
