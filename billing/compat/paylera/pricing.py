"""A plan's components, to and from our prices. Paylera writes money as decimal strings in major units."""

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

# For each model: ours, the fields that it needs, and those that it may have.
MODELS = {
    "flat": (Model.FLAT, {"amount"}, set()),
    "per_unit": (Model.PER_UNIT, {"unit_amount"}, {"included_units", "meter"}),
    "tiered": (Model.GRADUATED, {"tiers"}, {"included_units", "meter"}),
    "volume": (Model.VOLUME, {"tiers"}, {"included_units", "meter"}),
    "package": (Model.PACKAGE, {"package_size", "package_price"}, {"included_units", "meter"}),
    "usage": (Model.GRADUATED, {"meter", "tiers"}, {"included_units", "aggregation"}),
}
MODEL_WORDS = {model: word for word, (model, _, _) in reversed(MODELS.items())}


class TierFields(Body):
    up_to: Exact | None = None
    unit_amount: Exact
    flat_amount: Exact | None = None


class Pricing(Body):
    """Amounts are decimal strings in major units: "0.10" is ten cents. Each model takes only its own fields."""

    model: Literal["flat", "per_unit", "tiered", "volume", "package", "usage"]
    amount: Exact | None = None
    unit_amount: Exact | None = None
    included_units: Exact | None = None
    tiers: list[TierFields] | None = None
    package_size: Annotated[int, Meta(ge=1, le=1_000_000_000)] | None = None
    package_price: Exact | None = None
    meter: decoding.EventName | None = None
    aggregation: Literal["sum", "max", "last_during_period", "unique_count"] | None = None

    def check(self) -> None:
        _, needed, optional = MODELS[self.model]
        present = {name for name, value in given(self).items() if value is not None} - {"model"}
        if missing := needed - present:
            raise Invalid(f"is required for the model {self.model}", f"pricing.{min(missing)}")
        if extra := present - needed - optional:
            raise Invalid(f"is not supported with the model {self.model}", f"pricing.{min(extra)}")


class Component(Body):
    code: Code
    name: Ignored = None
    pricing: Pricing
    late_events: Literal["next_period", "rebill"] = "next_period"
    rebill_window_hours: Annotated[int, Meta(ge=1, le=720)] = 24

    def meter_fields(self) -> dict[str, Any] | None:
        """Only the model `usage` reads events. The others price a quantity that the subscription gives."""
        if self.pricing.model != "usage":
            return None
        return {
            "event_name": self.pricing.meter,
            "aggregation": AGGREGATIONS[self.pricing.aggregation or "sum"],
            "deduplication": Meter.Deduplication.SUBSCRIPTION,
            "quantities": Meter.Quantities.DECIMAL,
        }

    def price_fields(self, currency: str) -> dict[str, Any]:
        pricing = self.pricing

        def minor(amount: Decimal | None) -> Decimal:
            return to_minor(Decimal(amount or 0), currency)

        overage = pricing.included_units is not None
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
            "settlement": Price.Settlement.BASE_PLUS_OVERAGE if overage else Price.Settlement.ARREARS,
            "included_units": pricing.included_units,
            "rounding": Rounding.HALF_UP,
            "late_events": self.late_events.upper(),
            "rebill_hours": self.rebill_window_hours,
            "metadata": {"meter": pricing.meter} if pricing.meter else {},
        }


class TierAnswer(Answer):
    up_to: int | str | None
    unit_amount: str
    flat_amount: str


class PricingAnswer(Answer, omit_defaults=True):
    model: str
    amount: str | None = None
    unit_amount: str | None = None
    included_units: int | str | None = None
    tiers: list[TierAnswer] | None = None
    package_size: int | None = None
    package_price: str | None = None
    meter: str | None = None
    aggregation: str | None = None


class ComponentAnswer(Answer):
    id: str
    code: str
    pricing: PricingAnswer
    late_events: str
    rebill_window_hours: int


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
