from django.db import models
from django.utils import timezone

from catalog.stores.models import Store
from subscriptions.models import Customer


class Difference(models.Model):
    """What the auditor found when it last looked at a customer. It goes once it is no longer found."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    # Empty for one that is the store's own, such as in its numbering.
    customer = models.ForeignKey(Customer, models.CASCADE, null=True, related_name="+")
    document = models.TextField()
    text = models.TextField()
    found_at = models.DateTimeField(default=timezone.now)
    # An operator has dealt with it. An issued document never changes, so the auditor goes on finding it.
    accepted = models.BooleanField(default=False)

    class Meta:
        verbose_name = "audit difference"

    def __str__(self) -> str:
        return self.document
