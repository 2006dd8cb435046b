"""The request and answer fields that the routes for products, meters and prices share."""

from decimal import Decimal
from typing import Annotated, Any

from msgspec import UNSET, Meta, UnsetType

from catalog.foundation.refusals import Invalid
from catalog.models import Price
from catalog.pricing import Model, Rounding, Tier
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Exact,
    Moment,
    Money,
    Number,
    Timestamp,
    format_timestamp,
    given,
    needs_either,
    number,
    text,
)

EventName = Annotated[str, Meta(min_length=1, max_length=64, pattern=r"^[a-zA-Z0-9_.-]+$")]
IntervalCount = Annotated[int, Meta(ge=1, le=365)]
TrialDays = Annotated[int, Meta(ge=0, le=365)]
Zone = Annotated[str, text(64, 1), Meta(examples=["Europe/Berlin"])]
MetadataKey = Annotated[str, text(40)]
UnitPrice = Annotated[int, Meta(ge=0, le=100_000_000, description="Minor units per `unitQuantity` units.")]
EffectiveAt = Annotated[
    Moment | None,
    Meta(description="The rates apply to periods that start at or after this time."),
]

# A new price needs a `unitPrice`, unless it has tiers. `RateFields.new_price_fields` enforces that.
NEEDS_A_RATE = needs_either("unitPrice", "tiers")

# Maps a field's name in an action's refusal to its name in the request.
FIELD_NAMES = {"unit_amount": "unitPrice", "interval": "billingInterval", "meter": "meterId"}


class TierFields(CamelBody):
    """One tier of a `GRADUATED` or `VOLUME` price."""

    up_to: Exact | None
    """The highest quantity in the tier, inclusive. It must be null in the last tier, and only there."""
    unit_price: Exact
    """The tier's rate, in minor units per `unitQuantity` units. It may have a fraction."""
    flat_fee: Money = 0
    """A fee in minor units that is added when the tier is used."""


class RateFields(CamelBody):
    """The rates that say what a quantity costs."""

    unit_price: UnitPrice | UnsetType = UNSET
    """The rate, in whole minor units per `unitQuantity` units. A new price needs it unless `model` is
    `GRADUATED` or `VOLUME`.
    """
    unit_quantity: Annotated[int, Meta(ge=1, le=1_000_000_000)] | UnsetType = UNSET
    """How many units a rate pays for. Use it for rates below one minor unit: a `unitPrice` of 300 with
    1000000 here is $3.00 a million. The default is 1.
    """
    settlement: Price.Settlement | UnsetType = UNSET
    """`ARREARS` (the default) bills every unit. `BASE_PLUS_OVERAGE` bills only the units beyond
    `includedUnits`. It is locked by the meter's first event.
    """
    included_units: Money | UnsetType | None = UNSET
    """How many units are free in each period. It is required with `BASE_PLUS_OVERAGE`, and refused with
    `ARREARS`.
    """
    model: Model | UnsetType = UNSET
    """How a quantity is priced. `PER_UNIT` (the default) is in proportion. `PACKAGE` counts every started
    `unitQuantity` whole. `GRADUATED` prices the units in each tier at that tier's rate. `VOLUME` prices all
    units at the rate of the tier that is reached. `FLAT`, for a fixed price only, ignores the quantity.
    """
    tiers: list[TierFields] | UnsetType = UNSET
    """The 1 to 50 tiers of a `GRADUATED` or `VOLUME` price, in rising order. They count the units beyond
    `includedUnits`. The list replaces all the present tiers.
    """
    dimension_rates: dict[Annotated[str, text(500)], Exact] | UnsetType = UNSET
    """Rates for up to 100 values of the meter's `dimensionKey`, in minor units per `unitQuantity` units. Any
    other value gets `unitPrice`. They need `PER_UNIT` or `PACKAGE`, with no `includedUnits`. The object
    replaces all the present rates by dimension.
    """
    rounding: Rounding | UnsetType = UNSET
    """How each invoice line is rounded to whole minor units. The default is `DOWN`."""
    flat_fee_at_zero: bool | UnsetType = UNSET
    """Whether the first tier's `flatFee` is charged when there is nothing to bill. The default is true."""
    late_events: Price.LateEvents | UnsetType = UNSET
    """What happens to an event for a period that has closed. `REJECT` (the default) refuses it. `NEXT_PERIOD`
    bills it with the open period. `REBILL` reissues the invoice if that is unpaid and the event comes within
    `rebillHours`, and otherwise bills it with the open period.
    """
    rebill_hours: Annotated[int, Meta(ge=1, le=720)] | UnsetType = UNSET
    """With `REBILL`, how many hours after a period closes a late event can still reissue its invoice. The
    default is 24.
    """

    def price_fields(self) -> dict[str, Any]:
        """Returns the rate fields that the request set, under the names and types of `Price`."""
        fields = {name: value for name, value in given(self).items() if name in RateFields.__struct_fields__}
        if self.unit_price is not UNSET:
            fields["unit_amount"] = Decimal(fields.pop("unit_price"))
        if self.tiers is not UNSET:
            fields["tiers"] = tuple(
                Tier(
                    None if t.up_to is None else Decimal(t.up_to), Decimal(t.unit_price), Decimal(t.flat_fee)
                )
                for t in self.tiers
            )
        return fields

    def new_price_fields(self) -> dict[str, Any]:
        """Returns `price_fields` for a new price, which needs a unit price unless it is tiered."""
        if self.unit_price is UNSET and self.model not in (Model.GRADUATED, Model.VOLUME):
            raise Invalid("is required", "unit_amount")
        return self.price_fields()


class TierAnswer(CamelAnswer):
    up_to: Number | None
    """The highest quantity in the tier, inclusive, or null in the last tier. A fraction comes as a string."""
    unit_price: Number
    """The tier's rate, in minor units per `unitQuantity` units. It is an integer when whole, and otherwise a
    decimal string.
    """
    flat_fee: Number
    """The fee in minor units that is added when the tier is used. It is an integer when whole, and otherwise
    a decimal string.
    """


class Rates(CamelAnswer):
    """The rates that say what a quantity costs."""

    unit_price: Number
    """The rate, in minor units per `unitQuantity` units. It is an integer when whole, and otherwise a decimal
    string.
    """
    unit_quantity: int
    """How many units a rate pays for."""
    settlement: str
    """`ARREARS` if every unit is billed, or `BASE_PLUS_OVERAGE` if `includedUnits` are free."""
    included_units: Number | None
    """How many units are free in each period, or null with `ARREARS`."""
    model: str
    """How a quantity is priced: `PER_UNIT`, `PACKAGE`, `GRADUATED`, `VOLUME` or `FLAT`."""
    tiers: list[TierAnswer]
    """The tiers of a `GRADUATED` or `VOLUME` price, in rising order. Other prices have none."""
    dimension_rates: dict[str, Number]
    """The rates for single values of the meter's `dimensionKey`. Any other value gets `unitPrice`."""
    rounding: str
    """How each invoice line is rounded: `DOWN` or `HALF_UP`."""
    flat_fee_at_zero: bool
    """Whether the first tier's `flatFee` is charged when there is nothing to bill."""


class PendingRatesAnswer(Rates):
    """A scheduled change of rates. It shows all the rates of a period that starts at `effectiveAt`."""

    id: str
    effective_at: Timestamp
    """The rates apply to periods that start at or after this time."""


class RateAnswer(Rates):
    """A price's present rates, its handling of late events, and its scheduled changes."""

    late_events: str
    """What happens to an event for a closed period: `REJECT`, `NEXT_PERIOD` or `REBILL`."""
    rebill_hours: int
    """With `REBILL`, how many hours after a period closes a late event can still reissue its invoice."""
    pending_rates: list[PendingRatesAnswer] = []
    """The changes of rates that have not taken effect yet, soonest first."""


def rates_of(price: Price) -> dict[str, Any]:
    """Returns a price's values for the fields of `Rates`."""
    tariff = price.tariff
    return {
        "unit_price": number(tariff.unit_amount),
        "unit_quantity": price.unit_quantity,
        "settlement": price.settlement,
        "included_units": None if price.included_units is None else number(tariff.included_units),
        "model": price.model,
        "tiers": [
            TierAnswer(
                up_to=number(t.up_to), unit_price=number(t.unit_amount), flat_fee=number(t.flat_amount)
            )
            for t in tariff.tiers
        ],
        "dimension_rates": {value: number(rate) for value, rate in price.dimension_rates.items()},
        "rounding": price.rounding,
        "flat_fee_at_zero": price.flat_fee_at_zero,
    }


def present_pending(price: Price) -> list[PendingRatesAnswer]:
    return [
        PendingRatesAnswer(
            id=each.id,
            effective_at=format_timestamp(each.effective_at),
            **rates_of(price.as_of(each.effective_at)),
        )
        for each in price.pending
    ]


def rate_answer_fields(price: Price) -> dict[str, Any]:
    """Returns a price's values for the fields of `RateAnswer`."""
    late = {"late_events": price.late_events, "rebill_hours": price.rebill_hours}
    return rates_of(price) | late | {"pending_rates": present_pending(price)}
