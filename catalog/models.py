import copy
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models
from django.db.models.functions import Upper

from catalog.filters import Slice, slice_of
from catalog.foundation.fields import AmountField, ExactField, public_id
from catalog.pricing import ZERO, Model, Rounding, Tariff, Tier
from catalog.stores.models import Store

NOT_NEGATIVE = [MinValueValidator(0)]
TRIAL_DAYS = [MaxValueValidator(365)]
INTERVAL_COUNT = [MinValueValidator(1), MaxValueValidator(365)]


class Interval(models.TextChoices):
    DAILY = "DAILY"
    WEEKLY = "WEEKLY"
    MONTHLY = "MONTHLY"
    YEARLY = "YEARLY"


class CatalogEntry(models.Model):
    store = models.ForeignKey(Store, models.PROTECT)
    metadata = models.JSONField(default=dict, blank=True)
    created_at = models.DateTimeField(editable=False)
    updated_at = models.DateTimeField(editable=False)

    class Meta:
        abstract = True


class Product(CatalogEntry):
    """With a billing interval it can be subscribed to as it is. Without, it only groups prices."""

    class Status(models.TextChoices):
        DRAFT = "DRAFT"
        ACTIVE = "ACTIVE"

    class PricingModel(models.TextChoices):
        STANDARD = "STANDARD"
        USAGE_BASED = "USAGE_BASED"

    class Anchor(models.TextChoices):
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


class Meter(CatalogEntry):
    """What is counted. It belongs to a product, to one plan of a product, or to the whole store."""

    class Aggregation(models.TextChoices):
        SUM = "SUM"
        MAX = "MAX"
        LAST = "LAST"
        COUNT = "COUNT"
        UNIQUE_COUNT = "UNIQUE_COUNT"
        TIME_WEIGHTED = "TIME_WEIGHTED", "Time-weighted"

    class Deduplication(models.TextChoices):
        METER = "METER", "Per meter"
        SUBSCRIPTION = "SUBSCRIPTION", "Per subscription and meter"
        STORE = "STORE", "Per store"

    class Quantities(models.TextChoices):
        WHOLE = "WHOLE", "Whole, 0 or more"
        POSITIVE = "POSITIVE", "Whole, above 0"
        DECIMAL = "DECIMAL", "Decimal, may be negative"

    class Window(models.TextChoices):
        SUBSCRIPTION = "SUBSCRIPTION", "From the subscription's start to 1 hour ahead"
        RECENT = "RECENT", "From 35 days ago to 5 minutes ahead"
        ANY = "ANY", "Any past time, to 1 hour ahead"

    id = models.AutoField(primary_key=True)
    public_id = public_id("umt")
    product = models.ForeignKey(Product, models.PROTECT, null=True, blank=True, related_name="meters")
    plan = models.ForeignKey(Plan, models.PROTECT, null=True, blank=True, related_name="meters")
    event_name = models.CharField(
        max_length=64,
        validators=[RegexValidator(r"\A[^\x00-\x1f\x7f]+\Z", "Use no control characters.")],
        help_text="The name that your software reports events under.",
    )
    display_name = models.CharField(
        max_length=256, blank=True, help_text="On invoices, if not the event name."
    )
    aggregation = models.CharField(max_length=16, choices=Aggregation, default=Aggregation.SUM)
    carries_over = models.BooleanField(
        default=False,
        db_default=False,
        help_text="For a last or maximum value: each period starts at the latest earlier level. "
        "A time-weighted meter always does.",
    )
    deduplication = models.CharField(
        max_length=16,
        choices=Deduplication,
        default=Deduplication.METER,
        help_text="Where an external id must be unique.",
    )
    quantities = models.CharField(max_length=16, choices=Quantities, default=Quantities.WHOLE)
    window = models.CharField("time accepted", max_length=16, choices=Window, default=Window.SUBSCRIPTION)
    value_key = models.CharField(
        max_length=40,
        blank=True,
        help_text="The metadata key of the quantity, for events that give none. "
        "For a unique count, the key whose values are counted; external ids are counted without one.",
    )
    customer_key = models.CharField(
        max_length=40,
        blank=True,
        help_text="The metadata key of the customer's id, for events that name none.",
    )
    dimension_key = models.CharField(
        max_length=40, blank=True, help_text="The metadata key whose values can have rates of their own."
    )
    # See catalog.filters.
    filters = models.JSONField(default=list, db_default=[], blank=True)
    is_active = models.BooleanField("active", default=True, help_text="An inactive meter rejects new events.")
    used = models.BooleanField(default=False, editable=False)
    # Rises with each edit, so that a first event can tell that the meter changed under it.
    revision = models.PositiveIntegerField(default=0, editable=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["store", "event_name", "product", "plan"],
                nulls_distinct=False,
                name="event_name_in_use",
            )
        ]

    def __str__(self) -> str:
        return self.display_name or self.event_name

    @property
    def currency(self) -> str:
        return (self.product or self.store).currency


# The columns of a price that can be changed on a date, and their values as JSON.
RATE_COLUMNS = (
    "model",
    "unit_amount",
    "unit_quantity",
    "settlement",
    "included_units",
    "tier_table",
    "dimension_table",
    "rounding",
    "flat_fee_at_zero",
)
Rates = dict[str, Any]


class FormerRates(msgspec.Struct, frozen=True):
    """For periods that start before `until`."""

    until: datetime
    rates: Rates


class PendingRates(msgspec.Struct, frozen=True):
    """An edit that waits for its time. What it does not name follows the rates before it."""

    id: str
    effective_at: datetime
    changes: Rates


class Price(CatalogEntry):
    """What something costs each period: usage in arrears when it has a meter, else a fee in advance."""

    class Settlement(models.TextChoices):
        ARREARS = "ARREARS"
        BASE_PLUS_OVERAGE = "BASE_PLUS_OVERAGE"

    class LateEvents(models.TextChoices):
        REJECT = "REJECT", "Reject them"
        NEXT_PERIOD = "NEXT_PERIOD", "Bill them in the next period"
        REBILL = "REBILL", "Reissue the invoice while it is unpaid"

    MODELS = [(model.value, model.replace("_", " ").capitalize()) for model in Model]

    public_id = public_id("prc")
    product = models.ForeignKey(Product, models.PROTECT, related_name="prices")
    plan = models.ForeignKey(Plan, models.PROTECT, null=True, blank=True, related_name="prices")
    meter = models.ForeignKey(Meter, models.PROTECT, null=True, blank=True, related_name="prices")
    name = models.CharField(max_length=256, blank=True)
    filter_field = models.CharField(
        max_length=40,
        blank=True,
        default="",
        db_default="",
        help_text="One of its meter's filters. Empty bills every event.",
    )
    filter_value = models.CharField(
        max_length=100,
        blank=True,
        default="",
        db_default="",
        help_text="Empty bills the events with no declared value in that field.",
    )
    currency = models.CharField(max_length=3)
    # Empty for the price of a product's own meter, which follows the subscription.
    interval = models.CharField("billing interval", max_length=8, choices=Interval, blank=True)
    interval_count = models.PositiveSmallIntegerField(default=1, validators=INTERVAL_COUNT)
    trial_days = models.PositiveSmallIntegerField(default=0, validators=TRIAL_DAYS)
    model = models.CharField(
        max_length=16,
        choices=MODELS,
        default=Model.PER_UNIT.value,
    )
    unit_amount = ExactField(
        "unit price", default=ZERO, validators=NOT_NEGATIVE, help_text="In minor units per unit quantity."
    )
    unit_quantity = models.PositiveIntegerField(
        default=1, validators=[MinValueValidator(1), MaxValueValidator(1_000_000_000)]
    )
    settlement = models.CharField(max_length=24, choices=Settlement, default=Settlement.ARREARS)
    included_units = ExactField[Decimal | None](null=True, blank=True, validators=NOT_NEGATIVE)
    tier_table = models.JSONField("tiers", default=list, blank=True)
    dimension_table = models.JSONField("rates by dimension", default=dict, blank=True)
    rounding = models.CharField(
        max_length=8,
        choices=[(Rounding.DOWN.value, "Down"), (Rounding.HALF_UP.value, "Half up")],
        default=Rounding.DOWN.value,
    )
    flat_fee_at_zero = models.BooleanField(
        default=True, help_text="Charge the first tier's flat fee when there is no usage."
    )
    late_events = models.CharField(max_length=16, choices=LateEvents, default=LateEvents.REJECT)
    rebill_hours = models.PositiveSmallIntegerField(
        default=24,
        validators=[MinValueValidator(1), MaxValueValidator(720)],
        help_text="How long after a period closes a late event can still reissue its invoice.",
    )
    # The columns above hold today's rates. These two, both oldest first, hold those of other times.
    former_table = models.JSONField(default=list, db_default=[], blank=True, editable=False)
    pending_table = models.JSONField(default=list, db_default=[], blank=True, editable=False)
    next_rates_at = models.DateTimeField(null=True, blank=True, editable=False)

    class Meta:
        indexes = [
            models.Index(
                fields=["store", "next_rates_at"],
                condition=models.Q(next_rates_at__isnull=False),
                name="rates_due",
            )
        ]

    def __str__(self) -> str:
        if self.filter_field and not self.name:
            return f"{self.meter} ({self.slice})"
        return self.name or str(self.meter or self.plan or self.product)

    @property
    def slice(self) -> Slice | None:
        return slice_of(self.meter.filters if self.meter else (), self.filter_field, self.filter_value)

    def overlaps(self, other: "Price") -> bool:
        """Whether one event could be billed by both."""
        apart = self.filter_field == other.filter_field and self.filter_value != other.filter_value
        return self.meter_id == other.meter_id and not apart

    def takes(self, dimension: str) -> bool:
        """Of one of its meter's totals."""
        return (part := self.slice) is None or part.has(dimension)

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return msgspec.convert(self.tier_table, tuple[Tier, ...])

    @tiers.setter
    def tiers(self, tiers: tuple[Tier, ...]) -> None:
        self.tier_table = msgspec.to_builtins(list(tiers))

    @property
    def dimension_rates(self) -> dict[str, Decimal]:
        return msgspec.convert(self.dimension_table, dict[str, Decimal])

    @dimension_rates.setter
    def dimension_rates(self, rates: dict[str, Decimal]) -> None:
        self.dimension_table = {value: format(rate, "f") for value, rate in rates.items()}

    @property
    def former(self) -> list[FormerRates]:
        return msgspec.convert(self.former_table, list[FormerRates])

    @property
    def pending(self) -> list[PendingRates]:
        return msgspec.convert(self.pending_table, list[PendingRates])

    @property
    def rates(self) -> Rates:
        return {
            name: str(value) if isinstance(value := getattr(self, name), Decimal) else value
            for name in RATE_COLUMNS
        }

    def with_rates(self, rates: Rates) -> "Price":
        """A copy."""
        other = copy.copy(self)
        for name, value in rates.items():
            exact = name in ("unit_amount", "included_units") and value is not None
            setattr(other, name, Decimal(value) if exact else value)
        return other

    def as_of(self, start: datetime) -> "Price":
        """As it is for a period that starts then."""
        if former := next((each for each in self.former if start < each.until), None):
            return self.with_rates(former.rates)
        price = self
        for pending in self.pending:
            if pending.effective_at <= start:
                price = price.with_rates(pending.changes)
        return price

    @property
    def tariff(self) -> Tariff:
        return Tariff(
            model=Model(self.model),
            unit_amount=Decimal(self.unit_amount),
            unit_quantity=self.unit_quantity,
            included_units=Decimal(self.included_units or 0),
            tiers=self.tiers,
            rounding=Rounding(self.rounding),
            flat_fee_at_zero=self.flat_fee_at_zero,
        )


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
