"""GetPaidHQ's routes for prices."""

from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta

from billing.compat.getpaidhq.base import GetPaidHqView
from billing.compat.translation import INTERVAL_WORDS, INTERVALS, IntervalWord, stamp
from catalog.api.shapes import IntervalCount, TrialDays
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Plan, Price
from catalog.numbers import decimal_text, exact_decimal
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
# The days in one `trial_interval`.
DAYS_PER_TRIAL_INTERVAL = {"": 0, "none": 0, "day": 1, "week": 7}


class TierFields(Body):
    """One tier of a `graduated`, `tiered` or `volume` price."""

    from_value: Exact | None = None
    """Where the tier starts. If you send this, it must equal the previous tier's `to_value`, or 0 for the
    first tier. A `volume` tier may also start one unit higher.
    """
    to_value: str | int | None = None
    """The highest quantity in this tier, inclusive. `"0"` or null means no upper bound, which the last tier
    must have and no other may.
    """
    per_unit_amount: Exact | None = None
    """The price of each unit in this tier, in minor units. It may have decimals, such as `"0.0003"`. By
    default, 0.
    """
    flat_amount: Money = 0
    """A fee for reaching this tier, in minor units, on top of the price of the units. If the quantity is 0, a
    `volume` price charges its first tier's fee, and a `graduated` or `tiered` price does not.
    """


class PriceFields(Body):
    """A recurring price. The schemes `graduated`, `tiered` and `volume` also need `tiers`."""

    category: Literal["subscription", "variable", "free"]
    """This does not change the bill, and every price is returned as `subscription`. `free` is refused if the
    price has tiers or a `unit_price` above 0.
    """
    scheme: Literal["fixed", "tiered", "volume", "graduated", "package"]
    """How a quantity is priced. `fixed` charges `unit_price` for each `unit_count` units, in proportion.
    `package` does the same, but charges a started package in full. `graduated`, also called `tiered`, prices
    each unit by the tier that it falls in. `volume` prices all units by the tier that the total falls in.
    """
    currency: Currency
    """The currency, as a three-letter ISO 4217 code."""
    billing_interval: IntervalWord
    """The unit of the billing period."""
    billing_interval_qty: IntervalCount = 1
    """How many of `billing_interval` make one billing period. The most is 365 days, 260 weeks, 60 months or 5
    years.
    """
    unit_price: Money = 0
    """The price of `unit_count` units, in minor units. A scheme with tiers does not use it."""
    unit_count: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 1
    """How many units `unit_price` pays for. 0 is read as 1. A scheme with tiers refuses a value above 1."""
    tiers: list[TierFields] | None = None
    """From 1 to 50 tiers, in rising order. They are required for the schemes `graduated`, `tiered` and
    `volume`, and refused for the others.
    """
    billable_metric_id: Annotated[str, text(48)] | None = None
    """The id of a meter. With one, the price bills the meter's usage at the end of each period. Without one,
    it bills the ordered quantity at the start of each period.
    """
    trial_interval: Literal["", "none", "day", "week"] = "none"
    """The unit of the trial's length. `none` and an empty string mean no trial."""
    trial_interval_qty: TrialDays = 0
    """How many of `trial_interval` the trial lasts. It may come to at most 365 days. A subscription with
    several prices gets the longest of their trials.
    """
    label: ShortText = ""
    """The name of the price on invoices. By default, the meter's name for a metered price, and otherwise the
    variant's.
    """
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""
    suggested_price: Ignored = None
    cycles: Unsupported | None = None
    """Limiting a price to a number of periods is not supported. Only an empty value is accepted."""
    min_price: Unsupported | None = None
    """A minimum price is not supported. Only an empty value is accepted."""
    tax_code: Unsupported | None = None
    """Not supported: the tax rate depends on the customer's address, not on the price. Only an empty value is
    accepted.
    """
    filter_field: Annotated[str, text(40)] | None = None
    """The `field` of one of the meter's `filters`. The price then bills only the events that have
    `filter_value` in that field. By default, it bills all the meter's events.
    """
    filter_value: Annotated[str, text(100)] | None = None
    """One of the values that the meter declares for `filter_field`. If this is empty or left out, the price
    bills the events that have none of the declared values.
    """
    prorate_on_increase: Unsupported | None = None
    """Proration settings on a price are not supported. Only an empty value is accepted."""
    credit_on_decrease: Unsupported | None = None
    """Proration settings on a price are not supported. Only an empty value is accepted."""

    def _tiers(self) -> tuple[Tier, ...]:
        """Translates the tiers. We store only upper bounds, so a gap or an overlap between tiers is refused."""
        tiers, upper_bound = [], ZERO
        for index, tier in enumerate(self.tiers or ()):
            # After a tier that ends at 100, a volume tier may start at 100 or 101. A graduated tier must start
            # at 100, because starting at 101 would leave one unit unpriced.
            allowed_gaps = (0, 1) if self.scheme == "volume" else (0,)
            if tier.from_value is not None and tier.from_value - upper_bound not in allowed_gaps:
                raise Invalid(
                    f"must be {decimal_text(upper_bound)}, where the tier before it ends",
                    f"tiers[{index}].from_value",
                )
            upper_bound = exact_decimal(tier.to_value or 0, f"tiers[{index}].to_value")
            tiers.append(
                Tier(upper_bound or None, Decimal(tier.per_unit_amount or 0), Decimal(tier.flat_amount))
            )
        return tuple(tiers)

    def fields(self) -> dict[str, Any]:
        """Returns the request as fields of the `Price` model, apart from the variant and the meter."""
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
            "trial_days": DAYS_PER_TRIAL_INTERVAL[self.trial_interval] * self.trial_interval_qty,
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
    """A recurring price of a variant. The schemes `graduated`, `tiered` and `volume` also need `tiers`."""

    variant_id: Id
    """The variant that the price belongs to."""


class TierAnswer(Answer):
    """One tier of a price."""

    from_value: str
    """The previous tier's `to_value`, or `"0"` for the first tier. This tier has the quantities above it."""
    to_value: str
    """The highest quantity in this tier, inclusive, as a decimal string. `"0"` means no upper bound."""
    per_unit_amount: str
    """The price of each unit in this tier, as a decimal string in minor units."""
    flat_amount: int
    """The fee for reaching this tier, in minor units."""


class PriceAnswer(Answer):
    """A recurring price."""

    id: str
    variant_id: str | None
    """The variant that the price belongs to. It is null for a price that another API created without one."""
    label: str
    """The name of the price on invoices. It is empty if the price has none of its own."""
    category: str = "subscription"
    """Always `subscription`, whatever category the price was created with."""
    scheme: str
    """`fixed`, `package`, `graduated` or `volume`. A price that was created as `tiered` shows as `graduated`.
    """
    currency: str
    """The currency's three-letter code."""
    unit_price: int
    """The price of `unit_count` units, in minor units. A scheme with tiers does not use it."""
    unit_count: int
    """How many units `unit_price` pays for."""
    tiers: list[TierAnswer]
    """The tiers of a `graduated` or `volume` price. The list is empty for other schemes."""
    billable_metric_id: str | None
    """The id of the meter that the price bills, or null if the price is a fee in advance."""
    filter_field: str = ""
    """The key of an event's `metadata` that selects the events to bill. It is empty if the price has no
    filter.
    """
    filter_value: str = ""
    """The value of `filter_field` that the price bills. An empty value means the events that have none of the
    values that the meter declares.
    """
    billing_interval: str
    """The unit of the billing period: `day`, `week`, `month` or `year`."""
    billing_interval_qty: int
    """How many of `billing_interval` make one billing period."""
    trial_interval: str
    """`day` if the price has a trial, even one that was given in weeks, and otherwise `none`."""
    trial_interval_qty: int
    """The length of the trial in days, or 0 for no trial."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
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
                from_value=decimal_text(lower),
                to_value=decimal_text(t.up_to or 0),
                per_unit_amount=decimal_text(t.unit_amount),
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
    """The base of the routes that create or change prices."""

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

        A price with a `billable_metric_id` bills that meter's usage. Any other is a fee that is billed in
        advance.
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

        Send the whole price, because a field that you leave out goes back to its default. A metered price's
        new rate applies to existing subscriptions, for the whole of their current period. Any other price's
        new rate applies only to new subscriptions. The variant, meter, filter, currency and billing interval
        cannot change.
        """
        price, fields = self.find(item_prices(), price_id), body.fields()
        del fields["late_events"]  # This API cannot set it, so keep what the price has.
        fields["currency"], fields["plan"] = body.currency.upper(), self.find(Plan.objects, body.variant_id)
        fields["meter"] = (
            self.find(Meter.objects, body.billable_metric_id) if body.billable_metric_id else None
        )
        return present_price(update_price(price, **fields))
