"""The model for coupons: discounts that a customer claims with a code."""

from django.core.validators import MinValueValidator, RegexValidator
from django.db import models
from django.db.models.functions import Upper

from catalog.foundation.database.fields import AmountField, public_id
from catalog.models.products import CatalogEntry


class Coupon(CatalogEntry):
    class Kind(models.TextChoices):
        PERCENTAGE = "PERCENTAGE"
        FIXED = "FIXED", "Fixed amount"

    public_id = public_id("cpn")
    code = models.CharField(
        max_length=64,
        validators=[RegexValidator(r"\A[A-Za-z0-9_-]{2,}\Z", "Use at least two letters, digits, _ or -.")],
        help_text="What the customer types, in any letter case.",
    )
    kind = models.CharField(max_length=16, choices=Kind)
    value = AmountField(validators=[MinValueValidator(1)], help_text="A percentage, or minor units.")
    currency = models.CharField(max_length=3, default="USD", help_text="Of a fixed amount.")
    periods = models.PositiveSmallIntegerField(
        null=True,
        blank=True,
        validators=[MinValueValidator(1)],
        help_text="How many invoices it discounts. Empty means forever.",
    )
    # The limit on redemptions by all customers together. Null means no limit, here and in the next field.
    max_uses = models.PositiveIntegerField(null=True, blank=True, validators=[MinValueValidator(1)])
    max_uses_per_customer = models.PositiveIntegerField(
        null=True, blank=True, validators=[MinValueValidator(1)]
    )
    times_used = models.PositiveIntegerField(default=0, editable=False)
    expires_at = models.DateTimeField(null=True, blank=True, help_text="It cannot be redeemed from then on.")
    enabled = models.BooleanField(default=True)

    class Meta:
        constraints = [models.UniqueConstraint("store", Upper("code"), name="coupon_code_in_use")]

    def __str__(self) -> str:
        return self.code
