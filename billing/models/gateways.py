"""A store's Stripe account, and the problems with it that need an operator's attention."""

from django.db import models

from catalog.foundation.database.fields import SecretField
from catalog.stores.models import Store


class StripeAccount(models.Model):
    """A store's Stripe keys, and its schedule for reconciling our records with Stripe's."""

    store = models.OneToOneField(Store, models.CASCADE, related_name="stripe_account")
    secret_key = SecretField()
    webhook_secret = SecretField(blank=True)
    # When the last complete reconciliation began.
    reconciled_at = models.DateTimeField(null=True)
    # When the next reconciliation is due. Null means at once.
    reconcile_at = models.DateTimeField(null=True)

    class Meta:
        verbose_name = "Stripe account"

    def __str__(self) -> str:
        return f"Stripe for {self.store}"

    @property
    def livemode(self) -> bool:
        return "_live_" in self.secret_key


class GatewayIncident(models.Model):
    """An ongoing refusal by the gateway to do one kind of work, for a reason that only the store can fix.

    A wrong key is an example. A declined card is not, since that is the customer's to fix.
    """

    class Work(models.TextChoices):
        CHARGE = "CHARGE", "charge saved cards"
        PAGE = "PAGE", "open its payment page"
        REFUND = "REFUND", "make refunds"
        RECONCILE = "RECONCILE", "list its records"

    store = models.ForeignKey(Store, models.CASCADE, related_name="+", db_index=False)
    work = models.CharField(max_length=16, choices=Work)
    reason = models.TextField()
    since = models.DateTimeField()

    class Meta:
        db_table = "billing_trouble"
        constraints = [models.UniqueConstraint(fields=["store", "work"], name="one_trouble_per_work")]

    def __str__(self) -> str:
        return f"Stripe will not {self.get_work_display()}. {self.reason}"


class Mismatch(models.Model):
    """A disagreement between the gateway's records and ours, such as a payment that only one side has."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+", db_index=False)
    # The id of the payment, refund or dispute. `at` is its time.
    subject = models.CharField(max_length=255)
    at = models.DateTimeField()
    text = models.TextField()
    # An operator has dealt with it.
    accepted = models.BooleanField(default=False)

    class Meta:
        verbose_name = "Stripe mismatch"
        verbose_name_plural = "Stripe mismatches"
        constraints = [models.UniqueConstraint(fields=["store", "subject"], name="one_mismatch_per_subject")]

    def __str__(self) -> str:
        return self.subject
