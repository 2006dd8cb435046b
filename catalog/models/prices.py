"""What a fee or a meter costs, with its former and pending rates."""

import copy
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models

from catalog.filters import Slice, slice_of
from catalog.foundation.fields import ExactField, public_id
from catalog.models.meters import Meter
from catalog.models.products import (
    INTERVAL_COUNT,
    NOT_NEGATIVE,
    TRIAL_DAYS,
    CatalogEntry,
    Interval,
    Plan,
    Product,
)
from catalog.pricing import ZERO, Model, Rounding, Tariff, Tier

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
