from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta

from billing.compat.getpaidhq.base import GetPaidHqView
from billing.compat.translation import INTERVAL_WORDS, INTERVALS, IntervalWord, stamp
from catalog.api.shapes import IntervalCount, TrialDays
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Plan, Price
from catalog.numbers import exact_decimal, plain
from catalog.prices import create_price, item_prices, update_price
from catalog.pricing import ZERO, Model, Rounding, Tier
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Currency,
    Exact,
    Id,
    Ignored,
    Metadata,
    Money,
    ShortText,
    Timestamp,
    Unsupported,
    text,
)
from catalog.stores.tokens import Scope

MODELS = {
    "fixed": Model.PER_UNIT,
    "package": Model.PACKAGE,
    "volume": Model.VOLUME,
    "tiered": Model.GRADUATED,
    "graduated": Model.GRADUATED,
}
SCHEMES = {Model.FLAT: "fixed", **{model: scheme for scheme, model in MODELS.items()}}
TRIAL_DAYS = {"": 0, "none": 0, "day": 1, "week": 7}


class TierFields(Body):
    from_value: Exact | None = None
    to_value: Annotated[str | int | None, Meta(description='"0" means no upper bound.')] = None
    per_unit_amount: Annotated[Exact | None, Meta(description="In minor units.")] = None
    flat_amount: Money = 0


class PriceFields(Body):
    category: Literal["subscription", "variable", "free"]
    scheme: Literal["fixed", "tiered", "volume", "graduated", "package"]
    currency: Currency
    billing_interval: IntervalWord
    billing_interval_qty: IntervalCount = 1
    unit_price: Money = 0
    unit_count: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 1
    tiers: list[TierFields] | None = None
    billable_metric_id: Annotated[str, text(48)] | None = None
    trial_interval: Literal["", "none", "day", "week"] = "none"
    trial_interval_qty: TrialDays = 0
    label: ShortText = ""
    metadata: Metadata = {}
    suggested_price: Ignored = None
    cycles: Unsupported | None = None
    min_price: Unsupported | None = None
    tax_code: Unsupported | None = None
    filter_field: Annotated[str, text(40)] | None = None
    filter_value: Annotated[str, text(100)] | None = None
    prorate_on_increase: Unsupported | None = None
    credit_on_decrease: Unsupported | None = None

    def _tiers(self) -> tuple[Tier, ...]:
        """Only upper bounds are kept, so each lower bound must follow on from the tier before."""
        tiers, below = [], ZERO
        for index, tier in enumerate(self.tiers or ()):
            # A volume tier may start at the next whole unit. A graduated one would leave a unit unpriced.
            gaps = (0, 1) if self.scheme == "volume" else (0,)
            if tier.from_value is not None and tier.from_value - below not in gaps:
                raise Invalid(
                    f"must be {plain(below)}, where the tier before it ends", f"tiers[{index}].from_value"
                )
            below = exact_decimal(tier.to_value or 0, f"tiers[{index}].to_value")
            tiers.append(Tier(below or None, Decimal(tier.per_unit_amount or 0), Decimal(tier.flat_amount)))
        return tuple(tiers)

    def fields(self) -> dict[str, Any]:
        model = MODELS[self.scheme]
        tiered = model in (Model.GRADUATED, Model.VOLUME)
        if tiered and self.unit_count > 1:
            raise Invalid("is not supported on a tiered price", "unit_count")
        if self.category == "free" and (self.unit_price or tiered):
            raise Invalid("cannot be free for a price that charges", "category")
        return {
            "name": self.label,
            "currency": self.currency,
            "interval": INTERVALS[self.billing_interval],
            "interval_count": self.billing_interval_qty,
            "trial_days": TRIAL_DAYS[self.trial_interval] * self.trial_interval_qty,
            "model": model,
            "unit_amount": Decimal(self.unit_price),
            "unit_quantity": self.unit_count or 1,
            "tiers": self._tiers(),
            "flat_fee_at_zero": model != Model.GRADUATED,
            "rounding": Rounding.HALF_UP,
            "late_events": Price.LateEvents.NEXT_PERIOD,
            "filter_field": self.filter_field or "",
            "filter_value": self.filter_value or "",
            "metadata": self.metadata,
        }


class NewPrice(PriceFields):
    variant_id: Id


class TierAnswer(Answer):
    from_value: str
    to_value: str
    per_unit_amount: str
    flat_amount: int


class PriceAnswer(Answer):
    id: str
    variant_id: str | None
    label: str
    category: str = "subscription"
    scheme: str
    currency: str
    unit_price: int
    unit_count: int
    tiers: list[TierAnswer]
    billable_metric_id: str | None
    filter_field: str = ""
    filter_value: str = ""
    billing_interval: str
    billing_interval_qty: int
    trial_interval: str
    trial_interval_qty: int
    metadata: dict[str, str]
    created_at: Timestamp
    updated_at: Timestamp


def present_price(price: Price) -> PriceAnswer:
    lower_bounds = [ZERO, *(tier.up_to or ZERO for tier in price.tiers)]
    return PriceAnswer(
        id=price.public_id,
        variant_id=price.plan.public_id if price.plan else None,
        label=price.name,
        scheme=SCHEMES[Model(price.model)],
        currency=price.currency,
        unit_price=int(price.unit_amount),
        unit_count=price.unit_quantity,
        tiers=[
            TierAnswer(
                from_value=plain(lower),
                to_value=plain(t.up_to or 0),
                per_unit_amount=plain(t.unit_amount),
                flat_amount=int(t.flat_amount),
            )
            for lower, t in zip(lower_bounds, price.tiers, strict=False)
        ],
        billable_metric_id=price.meter.public_id if price.meter else None,
        filter_field=price.filter_field,
        filter_value=price.filter_value,
        billing_interval=INTERVAL_WORDS[price.interval],
        billing_interval_qty=price.interval_count,
        trial_interval="day" if price.trial_days else "none",
        trial_interval_qty=price.trial_days,
        metadata=price.metadata,
        created_at=stamp(price.created_at),
        updated_at=stamp(price.updated_at),
    )


class PricingView(GetPaidHqView):
    field_names = {
        "meter": "billable_metric_id",
        "plan": "variant_id",
        "interval": "billing_interval",
        "interval_count": "billing_interval_qty",
        "trial_days": "trial_interval_qty",
    }

    def add_price(self, variant: Plan, body: PriceFields) -> Price:
        meter = self.find(Meter.objects, body.billable_metric_id) if body.billable_metric_id else None
        return create_price(variant.product, plan=variant, meter=meter, **body.fields())


class Prices(PricingView):
    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, body: NewPrice) -> PriceAnswer:
        """Create a price

        It is metered when it has a `billable_metric_id`.
        """
        return present_price(self.add_price(self.find(Plan.objects, body.variant_id), body))


class PriceDetail(PricingView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, price_id: str) -> PriceAnswer:
        """Read a price"""
        return present_price(self.find(item_prices(), price_id))

    @endpoint(Scope.PRODUCTS_WRITE)
    def patch(self, price_id: str, body: NewPrice) -> PriceAnswer:
        """Change a price

        Send all of it. A metered one's new rate reaches the running period, and a fixed one's new subscriptions.
        Its variant, meter, filter, currency and interval cannot change.
        """
        price, fields = self.find(item_prices(), price_id), body.fields()
        del fields["late_events"]
        fields["currency"], fields["plan"] = body.currency.upper(), self.find(Plan.objects, body.variant_id)
        fields["meter"] = (
            self.find(Meter.objects, body.billable_metric_id) if body.billable_metric_id else None
        )
        return present_price(update_price(price, **fields))
