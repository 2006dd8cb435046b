"""The fields of products, meters and prices, which several routes share."""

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
    given,
    number,
    stamp,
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
    Meta(description="The rates are for periods that start at or after this. By default, for all."),
]

FIELD_NAMES = {"unit_amount": "unitPrice", "interval": "billingInterval", "meter": "meterId"}


class TierFields(CamelBody):
    up_to: Exact | None
    unit_price: Exact
    flat_fee: Money = 0


class RateFields(CamelBody):
    """What a quantity costs. Rates below one minor unit come from a larger `unitQuantity`."""

    unit_price: UnitPrice | UnsetType = UNSET
    unit_quantity: Annotated[int, Meta(ge=1, le=1_000_000_000)] | UnsetType = UNSET
    settlement: Price.Settlement | UnsetType = UNSET
    included_units: Money | UnsetType | None = UNSET
    model: Model | UnsetType = UNSET
    tiers: list[TierFields] | UnsetType = UNSET
    dimension_rates: dict[Annotated[str, text(500)], Exact] | UnsetType = UNSET
    rounding: Rounding | UnsetType = UNSET
    flat_fee_at_zero: bool | UnsetType = UNSET
    late_events: Price.LateEvents | UnsetType = UNSET
    rebill_hours: Annotated[int, Meta(ge=1, le=720)] | UnsetType = UNSET

    def price_fields(self) -> dict[str, Any]:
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
        if self.unit_price is UNSET and self.model not in (Model.GRADUATED, Model.VOLUME):
            raise Invalid("is required", "unit_amount")
        return self.price_fields()


class TierAnswer(CamelAnswer):
    up_to: Number | None
    unit_price: Number
    flat_fee: Number


class Rates(CamelAnswer):
    unit_price: Number
    unit_quantity: int
    settlement: str
    included_units: Number | None
    model: str
    tiers: list[TierAnswer]
    dimension_rates: dict[str, Number]
    rounding: str
    flat_fee_at_zero: bool


class PendingRatesAnswer(Rates):
    """All the rates of a period that starts at `effectiveAt`."""

    id: str
    effective_at: Timestamp


class RateAnswer(Rates):
    late_events: str
    rebill_hours: int
    pending_rates: list[PendingRatesAnswer] = []


def rates_of(price: Price) -> dict[str, Any]:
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
            id=each.id, effective_at=stamp(each.effective_at), **rates_of(price.as_of(each.effective_at))
        )
        for each in price.pending
    ]


def rate_answer_fields(price: Price) -> dict[str, Any]:
    late = {"late_events": price.late_events, "rebill_hours": price.rebill_hours}
    return rates_of(price) | late | {"pending_rates": present_pending(price)}
