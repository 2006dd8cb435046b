"""The model for prices, which say what a fee or a meter's usage costs, now and at other times."""

import copy
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models

from catalog.filters import FilterSlice, resolve_slice
from catalog.foundation.database.fields import ExactField, public_id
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

# A price's rates: the columns that can be changed with effect from a date.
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
# Maps some or all of those columns to their values, in the form that is stored as JSON.
Rates = dict[str, Any]


class FormerRates(msgspec.Struct, frozen=True):
    """The complete rates that a price had before a dated change.

    They apply to periods that start before `until`, unless older former rates apply.
    """

    until: datetime
    rates: Rates


class PendingRates(msgspec.Struct, frozen=True):
    """A change of rates that is scheduled for periods that start at or after `effective_at`.

    `changes` has only the columns that the edit set. The other columns follow the rates before it.
    """

    id: str
    effective_at: datetime
    changes: Rates


class Price(CatalogEntry):
    """A recurring charge: for usage, billed in arrears, if it has a meter, or else a fee billed in advance."""

    class Settlement(models.TextChoices):
        """The choice between billing every unit (`ARREARS`) and only the units beyond an allowance."""

        ARREARS = "ARREARS"
        BASE_PLUS_OVERAGE = "BASE_PLUS_OVERAGE"

    class LateEvents(models.TextChoices):
        """The ways to treat an event that is stamped in a period that has already closed."""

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
    # Empty for the price of a product's own meter, which is billed at the subscription's interval.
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
    # The allowance. It is set only if the settlement is `BASE_PLUS_OVERAGE`.
    included_units = ExactField[Decimal | None](null=True, blank=True, validators=NOT_NEGATIVE)
    # These two columns are JSON. The properties `tiers` and `dimension_rates` read and write them.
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
    # The columns above have the present rates. These two are lists of `FormerRates` and of `PendingRates`,
    # each in order of time.
    former_table = models.JSONField(default=list, db_default=[], blank=True, editable=False)
    pending_table = models.JSONField(default=list, db_default=[], blank=True, editable=False)
    # The time at which the earliest pending rates take effect. The sweep finds the price by it.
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
    def slice(self) -> FilterSlice | None:
        """Returns the part of its meter's events that the price bills, or None if it has no filter."""
        return resolve_slice(self.meter.filters if self.meter else (), self.filter_field, self.filter_value)

    def overlaps(self, other: "Price") -> bool:
        """Returns whether one event could be billed by both this price and the other."""
        disjoint = self.filter_field == other.filter_field and self.filter_value != other.filter_value
        return self.meter_id == other.meter_id and not disjoint

    def bills_dimension(self, dimension: str) -> bool:
        """Returns whether the price bills its meter's total that has this dimension."""
        own_slice = self.slice
        return own_slice is None or own_slice.includes_dimension(dimension)

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return msgspec.convert(self.tier_table, tuple[Tier, ...])

    @tiers.setter
    def tiers(self, tiers: tuple[Tier, ...]) -> None:
        self.tier_table = msgspec.to_builtins(list(tiers))

    @property
    def dimension_rates(self) -> dict[str, Decimal]:
        """Maps values of the meter's dimension key to their rates. Other values cost `unit_amount`."""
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
        """Returns the price's present rates, in the form that is stored as JSON."""
        rates: Rates = {}
        for name in RATE_COLUMNS:
            value = getattr(self, name)
            rates[name] = str(value) if isinstance(value, Decimal) else value
        return rates

    def with_rates(self, rates: Rates) -> "Price":
        """Returns a copy of the price with these rates in place of its own. Nothing is saved."""
        other = copy.copy(self)
        for name, value in rates.items():
            is_decimal = name in ("unit_amount", "included_units") and value is not None
            setattr(other, name, Decimal(value) if is_decimal else value)
        return other

    def as_of(self, start: datetime) -> "Price":
        """Returns the price with the rates that apply to a period that begins at `start`.

        The result is a copy if former or pending rates apply, and otherwise this same object.
        """
        for former in self.former:
            if start < former.until:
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
