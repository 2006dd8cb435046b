"""The auditor's findings."""

from django.db import models
from django.utils import timezone

from catalog.stores.models import Store
from subscriptions.models import Customer


class Difference(models.Model):
    """A discrepancy that the auditor found in its latest check. It is deleted once it is no longer found."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    # Null for a difference that concerns the store as a whole, such as a gap in its numbering.
    customer = models.ForeignKey(Customer, models.CASCADE, null=True, related_name="+")
    # The name of the invoice or other record that the difference is about.
    document = models.TextField()
    text = models.TextField()
    found_at = models.DateTimeField(default=timezone.now)
    # An operator has dealt with it. The row stays, because an issued document never changes, and so the
    # auditor goes on finding the same difference.
    accepted = models.BooleanField(default=False)

    class Meta:
        verbose_name = "audit difference"

    def __str__(self) -> str:
        return self.document
