"""The models for products and plans, and the base class of every catalog entry."""

from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models

from catalog.foundation.database.fields import AmountField, public_id
from catalog.stores.models import Store

# Validators that several models' fields share.
NOT_NEGATIVE = [MinValueValidator(0)]
TRIAL_DAYS = [MaxValueValidator(365)]
INTERVAL_COUNT = [MinValueValidator(1), MaxValueValidator(365)]


class Interval(models.TextChoices):
    DAILY = "DAILY"
    WEEKLY = "WEEKLY"
    MONTHLY = "MONTHLY"
    YEARLY = "YEARLY"


class CatalogEntry(models.Model):
    """The columns that products, plans, meters, prices and coupons share. Save one with `save_entry`."""

    store = models.ForeignKey(Store, models.PROTECT)
    metadata = models.JSONField(default=dict, blank=True)
    created_at = models.DateTimeField(editable=False)
    updated_at = models.DateTimeField(editable=False)

    class Meta:
        abstract = True


class Product(CatalogEntry):
    """Something that a store sells.

    A product with a billing interval can be subscribed to directly. A product without one only groups prices,
    which subscriptions take as items.
    """

    class Status(models.TextChoices):
        DRAFT = "DRAFT"
        ACTIVE = "ACTIVE"

    class PricingModel(models.TextChoices):
        """The kind of product. Only a `USAGE_BASED` product can have meters of its own."""

        STANDARD = "STANDARD"
        USAGE_BASED = "USAGE_BASED"

    class Anchor(models.TextChoices):
        """The point that periods are counted from: the subscription's start, or the calendar's boundaries."""

        START = "START", "From the day that it starts"
        CALENDAR = "CALENDAR", "By the calendar"

    public_id = public_id("prd")
    title = models.CharField(max_length=256)
    subtitle = models.CharField(max_length=512, blank=True)
    description = models.TextField(max_length=10_000, blank=True)
    code = models.CharField(max_length=64, blank=True, help_text="Your own name for it, unique in the store.")
    status = models.CharField(max_length=8, choices=Status, default=Status.ACTIVE)
    pricing_model = models.CharField(max_length=16, choices=PricingModel, default=PricingModel.STANDARD)
    currency = models.CharField(max_length=3, default="USD")
    base_amount = AmountField(
        "base fee", default=0, validators=NOT_NEGATIVE, help_text="For each seat. Frozen at signup."
    )
    commitment = AmountField(
        "minimum commitment",
        default=0,
        validators=NOT_NEGATIVE,
        help_text="The least that a period's usage costs. Frozen at signup.",
    )
    interval = models.CharField("billing interval", max_length=8, choices=Interval, blank=True)
    # The number of intervals that one fee pays for: `MONTHLY` with 3 is quarterly.
    interval_count = models.PositiveSmallIntegerField(default=1, validators=INTERVAL_COUNT)
    trial_days = models.PositiveSmallIntegerField(default=0, validators=TRIAL_DAYS)
    usage_interval = models.CharField(
        max_length=8,
        choices=[(Interval.MONTHLY.value, "Monthly")],
        blank=True,
        db_default="",
        default="",
        help_text="Under a longer billing interval: usage is invoiced each month, and the fee once a term.",
    )
    anchor = models.CharField(
        "periods run", max_length=8, choices=Anchor, default=Anchor.START, db_default="START"
    )
    timezone = models.CharField(
        "time zone", max_length=64, default="UTC", db_default="UTC", help_text="Of the calendar."
    )
    tax_inclusive = models.BooleanField(
        "prices include tax", default=False, db_default=False, help_text="Frozen at signup."
    )
    in_portal = models.BooleanField(
        "offered in the portal",
        default=False,
        db_default=False,
        help_text="Customers can change to it themselves, where the store allows changes of plan.",
    )
    # A deleted product keeps its row, because its subscriptions continue. Its code can be used again.
    deleted_at = models.DateTimeField(null=True, blank=True, editable=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["store", "code"],
                condition=~models.Q(code="") & models.Q(deleted_at=None),
                name="product_code_in_use",
            )
        ]

    def __str__(self) -> str:
        return self.title

    @property
    def on_sale(self) -> bool:
        return self.status == self.Status.ACTIVE and not self.deleted_at


class Plan(CatalogEntry):
    """A named set of one product's prices."""

    public_id = public_id("pln")
    product = models.ForeignKey(Product, models.PROTECT, related_name="plans")
    name = models.CharField(max_length=256)
    description = models.TextField(max_length=10_000, blank=True)
    code = models.CharField(max_length=64, blank=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["store", "code"], condition=~models.Q(code=""), name="plan_code_in_use"
            )
        ]

    def __str__(self) -> str:
        return self.name
