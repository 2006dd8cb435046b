"""Translates the components of a Paylera plan to and from our prices.

Each component is one `Price`. Paylera writes money as decimal strings in major units, and we store minor
units.
"""

from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta

from catalog.currencies import major_text, to_minor
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Price
from catalog.pricing import Model, Rounding, Tier
from catalog.stores.api.types import Answer, Body, Exact, Ignored, given, number
from usage.ingest import decoding

Code = Annotated[str, Meta(min_length=1, max_length=64, pattern=r"^[A-Za-z0-9_.-]+$")]
AGGREGATIONS = {"sum": "SUM", "max": "MAX", "last_during_period": "LAST", "unique_count": "UNIQUE_COUNT"}
AGGREGATION_WORDS = {ours: theirs for theirs, ours in AGGREGATIONS.items()}

# For each of Paylera's pricing models: our model, its required fields, and its optional fields.
MODELS = {
    "flat": (Model.FLAT, {"amount"}, set()),
    "per_unit": (Model.PER_UNIT, {"unit_amount"}, {"included_units", "meter"}),
    "tiered": (Model.GRADUATED, {"tiers"}, {"included_units", "meter"}),
    "volume": (Model.VOLUME, {"tiers"}, {"included_units", "meter"}),
    "package": (Model.PACKAGE, {"package_size", "package_price"}, {"included_units", "meter"}),
    "usage": (Model.GRADUATED, {"meter", "tiers"}, {"included_units", "aggregation"}),
}
# Reversed, so that the first name wins: a graduated price is "tiered", not "usage".
MODEL_WORDS = {model: word for word, (model, _, _) in reversed(MODELS.items())}


class TierFields(Body):
    """One tier of a `tiered`, `volume` or `usage` component."""

    up_to: Exact | None = None
    """The highest quantity in this tier, inclusive. It must be null or left out on the last tier, and set on
    every other.
    """
    unit_amount: Exact
    """The price of each unit in this tier, in major units. It may be below one cent, such as `"0.015"`."""
    flat_amount: Exact | None = None
    """A fee for reaching this tier, in major units, on top of the price of the units. The first tier's fee is
    charged even if the quantity is 0. By default, there is no fee.
    """


class Pricing(Body):
    """How a component is priced.

    The `model` decides which other fields are required, and a field that it does not use is refused. Amounts
    are decimal strings in major units, so `"0.10"` is ten cents.
    """

    model: Literal["flat", "per_unit", "tiered", "volume", "package", "usage"]
    """`flat` is a fixed fee, and needs `amount`. `per_unit` needs `unit_amount`. `tiered` prices each unit by
    the tier that it falls in, `volume` prices all units by the tier that the total falls in, and both need
    `tiers`. `package` needs `package_size` and `package_price`. `usage` prices reported events as `tiered`
    does, and needs `meter` and `tiers`.
    """
    amount: Exact | None = None
    """The fee for each period, in major units. It is required for the model `flat`."""
    unit_amount: Exact | None = None
    """The price of one unit for each period, in major units. It is required for the model `per_unit`."""
    included_units: Exact | None = None
    """How many units are free in each period. They are taken off first, and tiers count only the rest. Every
    model but `flat` accepts this.
    """
    tiers: list[TierFields] | None = None
    """From 1 to 50 tiers, in rising order. They are required for the models `tiered`, `volume` and `usage`.
    """
    package_size: Annotated[int, Meta(ge=1, le=1_000_000_000)] | None = None
    """How many units make one package. A started package is charged in full. It is required for the model
    `package`.
    """
    package_price: Exact | None = None
    """The price of one package, in major units. It is required for the model `package`."""
    meter: decoding.EventName | None = None
    """The name that usage events are reported under. It is required for the model `usage`, and must be unique
    in the plan. For the other models except `flat`, it is only a second key for the component in a
    subscription's `quantities`, and takes no events.
    """
    aggregation: Literal["sum", "max", "last_during_period", "unique_count"] | None = None
    """How the events of a `usage` component become a quantity. `sum`, the default, adds them up. `max` takes
    the largest, and `last_during_period` takes the latest. `unique_count` counts their different
    `external_id`s.
    """

    def check(self) -> None:
        """Refuses a pricing that lacks a field that its model needs, or has a field that its model does not
        use.
        """
        _, needed, optional = MODELS[self.model]
        present = {name for name, value in given(self).items() if value is not None} - {"model"}
        if missing := needed - present:
            raise Invalid(f"is required for the model {self.model}", f"pricing.{min(missing)}")
        if extra := present - needed - optional:
            raise Invalid(f"is not supported with the model {self.model}", f"pricing.{min(extra)}")


class Component(Body):
    """One charge of a plan, such as a base fee, seats or metered usage."""

    code: Code
    """A code for the component, which must be unique in the plan. It names the component's line on invoices.
    """
    name: Ignored = None
    """Accepted and ignored. Invoices show the `code`."""
    pricing: Pricing
    """How the component is priced."""
    late_events: Literal["next_period", "rebill"] = "next_period"
    """How a `usage` component bills an event for a period that has closed. `next_period` adds it to the
    current period. `rebill` reissues the closed period's invoice, if that is unpaid and the event arrives
    within `rebill_window_hours`, and otherwise acts like `next_period`.
    """
    rebill_window_hours: Annotated[int, Meta(ge=1, le=720)] = 24
    """The hours after a period closes in which a late event can reissue its invoice, under `rebill`."""

    def meter_fields(self) -> dict[str, Any] | None:
        """Returns the fields of the meter to create for this component, or None if it needs no meter.

        Only the model `usage` bills events. The other models price a quantity that is set on the
        subscription.
        """
        if self.pricing.model != "usage":
            return None
        return {
            "event_name": self.pricing.meter,
            "aggregation": AGGREGATIONS[self.pricing.aggregation or "sum"],
            "deduplication": Meter.Deduplication.SUBSCRIPTION,
            "quantities": Meter.Quantities.DECIMAL,
        }

    def price_fields(self, currency: str) -> dict[str, Any]:
        """Returns the fields of the `Price` to create for this component, with amounts in minor units."""
        pricing = self.pricing

        def minor(amount: Decimal | None) -> Decimal:
            return to_minor(Decimal(amount or 0), currency)

        has_allowance = pricing.included_units is not None
        return {
            "name": self.code,
            "model": MODELS[pricing.model][0],
            "unit_amount": minor(pricing.amount or pricing.unit_amount or pricing.package_price),
            "unit_quantity": pricing.package_size or 1,
            "tiers": tuple(
                Tier(
                    None if tier.up_to is None else Decimal(tier.up_to),
                    minor(tier.unit_amount),
                    minor(tier.flat_amount),
                )
                for tier in pricing.tiers or ()
            ),
            "settlement": Price.Settlement.BASE_PLUS_OVERAGE if has_allowance else Price.Settlement.ARREARS,
            "included_units": pricing.included_units,
            "rounding": Rounding.HALF_UP,
            "late_events": self.late_events.upper(),
            "rebill_hours": self.rebill_window_hours,
            "metadata": {"meter": pricing.meter} if pricing.meter else {},
        }


class TierAnswer(Answer):
    """One tier of a component."""

    up_to: int | str | None
    """The highest quantity in this tier, inclusive, or null on the last tier. It is an integer if it is
    whole, and otherwise a decimal string.
    """
    unit_amount: str
    """The price of each unit in this tier, as a decimal string in major units."""
    flat_amount: str
    """The fee for reaching this tier, as a decimal string in major units."""


class PricingAnswer(Answer, omit_defaults=True):
    """How a component is priced. Fields that its model does not use are left out."""

    model: str
    """`flat`, `per_unit`, `tiered`, `volume`, `package` or `usage`."""
    amount: str | None = None
    """The fee of a `flat` component, as a decimal string in major units."""
    unit_amount: str | None = None
    """The price of one unit of a `per_unit` component, as a decimal string in major units."""
    included_units: int | str | None = None
    """How many units are free in each period. It is an integer if it is whole, and otherwise a decimal
    string.
    """
    tiers: list[TierAnswer] | None = None
    """The tiers of a `tiered`, `volume` or `usage` component."""
    package_size: int | None = None
    """How many units make one package."""
    package_price: str | None = None
    """The price of one package, as a decimal string in major units."""
    meter: str | None = None
    """The name that a `usage` component's events are reported under. For another model, it is a second key
    for the component in a subscription's `quantities`.
    """
    aggregation: str | None = None
    """How a `usage` component's events become a quantity: `sum`, `max`, `last_during_period` or
    `unique_count`.
    """


class ComponentAnswer(Answer):
    """One charge of a plan."""

    id: str
    """The component's id, which is a price's id in the Store API."""
    code: str
    """The component's code, which names its line on invoices."""
    pricing: PricingAnswer
    """How the component is priced."""
    late_events: str
    """How an event for a closed period is billed: `next_period` or `rebill`. The admin and the Store API can
    also set `reject`.
    """
    rebill_window_hours: int
    """The hours after a period closes in which a late event can reissue its invoice, under `rebill`."""


def present_component(price: Price) -> ComponentAnswer:
    currency, meter = price.currency, price.meter
    amount = major_text(price.unit_amount, currency)
    tiers = [
        TierAnswer(
            up_to=number(t.up_to),
            unit_amount=major_text(t.unit_amount, currency),
            flat_amount=major_text(t.flat_amount, currency),
        )
        for t in price.tiers
    ]
    pricing = PricingAnswer(
        model="usage" if meter else MODEL_WORDS[Model(price.model)],
        amount=amount if price.model == Model.FLAT else None,
        unit_amount=amount if price.model == Model.PER_UNIT else None,
        included_units=number(price.included_units),
        tiers=tiers or None,
        package_size=price.unit_quantity if price.model == Model.PACKAGE else None,
        package_price=amount if price.model == Model.PACKAGE else None,
        meter=meter.event_name if meter else price.metadata.get("meter"),
        aggregation=AGGREGATION_WORDS.get(meter.aggregation, "count") if meter else None,
    )
    return ComponentAnswer(
        id=price.public_id,
        code=str(price),
        pricing=pricing,
        late_events=price.late_events.lower(),
        rebill_window_hours=price.rebill_hours,
    )
