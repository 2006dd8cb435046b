"""One-off charges."""

from django.db import models

from billing.models.invoices import Invoice
from catalog.foundation.database.fields import AmountField, public_id
from catalog.foundation.database.sequence_numbers import sequence_number_field
from catalog.stores.models import Store
from subscriptions.models import Subscription


class OneOff(models.Model):
    """A one-off charge on a subscription, which is neither a fee nor usage.

    It is taxed, but is outside the spend cap, the commitment and any coupon.
    """

    class Status(models.TextChoices):
        # It will join the subscription's next renewal or closing invoice.
        WAITING = "WAITING"
        INVOICED = "INVOICED"
        DELETED = "DELETED"
        # The subscription ended before it was invoiced, so it was written off.
        FORGONE = "FORGONE"

    public_id = public_id("otc")
    store = models.ForeignKey(Store, models.PROTECT, related_name="+", db_index=False)
    subscription = models.ForeignKey(Subscription, models.PROTECT, related_name="one_offs")
    description = models.CharField(max_length=256)
    amount = AmountField()
    # Whether it was to get an invoice of its own at once.
    invoice_now = models.BooleanField()
    status = models.CharField(max_length=8, choices=Status, default=Status.WAITING)
    invoice = models.ForeignKey(Invoice, models.PROTECT, null=True, related_name="+")
    created_at = models.DateTimeField()
    # The sequence numbers at which it was added and, if it was, deleted.
    step = sequence_number_field()
    deleted_step = models.BigIntegerField(null=True)

    class Meta:
        verbose_name = "charge"

    def __str__(self) -> str:
        return self.description
