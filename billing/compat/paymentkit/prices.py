"""PaymentKit's routes for prices."""

from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta

from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, paginate
from billing.compat.paymentkit.products import ProductAnswer, present_product
from billing.compat.translation import INTERVAL_WORDS, INTERVALS, IntervalWord, stamp
from catalog.api.shapes import IntervalCount, TrialDays
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Price
from catalog.prices import create_price, item_prices
from catalog.pricing import Model, Rounding, Tier
from catalog.products import undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Currency,
    Id,
    Ignored,
    Money,
    ShortText,
    Timestamp,
    Unsupported,
)
from catalog.stores.tokens import Scope


class TierAtoms(Body):
    """One tier of a tiered price."""

    units_upto: Money | None = None
    """The highest quantity in this tier, inclusive. It must be null on the last tier, and set on every other.
    """
    unit_amount_atom: Money
    """The price of each unit in this tier, in minor units."""
    flat_amount_atom: Money | None = None
    """A fee for reaching this tier, in minor units, on top of the price of the units. The first tier's fee is
    charged even if the quantity is 0. Null means no fee.
    """


class TierInfo(Body):
    """The tiers of a tiered price."""

    mode: Literal["graduated", "volume"]
    """With `graduated`, each unit is priced by the tier that it falls in. With `volume`, all units are priced
    by the tier that the total falls in.
    """
    amount_atoms: list[TierAtoms]
    """From 1 to 50 tiers, in rising order."""


class NewPrice(Body):
    """A recurring price to create.

    It needs an amount in one of two forms: `unit_amount_atom`, or the `billing_scheme` `tiered` with
    `tier_amount_info`. There is no default amount, so that a price cannot be free by mistake.
    """

    product_id: Id
    """The product that the price belongs to."""
    currency: Currency
    """The currency, as a three-letter ISO 4217 code."""
    name: ShortText | None = None
    """The name of the price on invoices. By default, the meter's name for a metered price, and otherwise the
    product's.
    """
    pricing_type: Literal["recurring"] = "recurring"
    """Only `recurring` is supported."""
    recurring_interval: IntervalWord
    """The unit of the billing period."""
    recurring_interval_count: IntervalCount | None = None
    """How many of `recurring_interval` make one billing period. By default, 1. The most is 365 days, 260
    weeks, 60 months or 5 years.
    """
    trial_days: TrialDays | None = None
    """The length in days of the trial that a new subscription gets. A subscription with several prices gets
    the longest of their trials. By default, there is no trial.
    """
    usage_type: Literal["licensed", "metered"] = "licensed"
    """A `licensed` price bills the item's quantity at the start of each period. A `metered` price bills a
    meter's usage at the end of each period, and needs `metered_id`.
    """
    metered_id: Id | None = None
    """The id of the meter to bill. It is required if `usage_type` is `metered`, and refused otherwise."""
    billing_scheme: Literal["per_unit", "tiered"] = "per_unit"
    """How the amount is given: `per_unit` needs `unit_amount_atom`, and `tiered` needs `tier_amount_info`."""
    unit_amount_atom: Money | None = None
    """The price of one unit, or of one batch of `quantity_divisor` units, in minor units. It is required
    unless `billing_scheme` is `tiered`, and a tiered price refuses any value above 0.
    """
    quantity_divisor: Annotated[int, Meta(ge=1, le=1_000_000_000)] | None = None
    """How many units make one batch. A started batch is charged in full, so 250 units in batches of 100 are
    charged as 3 batches. By default, 1. A tiered price refuses any other value.
    """
    tier_amount_info: TierInfo | None = None
    """The tiers. They are required if `billing_scheme` is `tiered`, and refused otherwise."""
    metadata: LooseMetadata | None = None
    """Up to 20 keys and values of your own. Numbers and booleans are stored and returned as text."""
    is_active: Literal[True] | None = None
    """Only `true` is supported. To stop selling a price, deactivate its product."""
    auto_renew: Literal[True] | None = None
    """Only `true` is supported. To limit the renewals, set the subscription's `total_billing_cycles`."""
    unit_label: Ignored = None
    custom_fields: Ignored = None
    contract_term_multiple: Unsupported | None = None
    """Contract terms are not supported. Only an empty value is accepted."""
    prerequisite_price_ids: Unsupported | None = None
    """Prices that require other prices are not supported. Only an empty value is accepted."""
    exclusive_customer_ids: Unsupported | None = None
    """Prices that are limited to certain customers are not supported. Only an empty value is accepted."""

    def rate(self) -> dict[str, Any]:
        """Returns the pricing model and its rates as fields of `Price`. Refuses fields that do not go
        together.
        """
        divisor, info = self.quantity_divisor or 1, self.tier_amount_info
        if (self.billing_scheme == "tiered") != (info is not None):
            raise Invalid("goes with the billing_scheme tiered, and only with it", "tier_amount_info")
        if info is None:
            if self.unit_amount_atom is None:
                raise Invalid("is required for a per-unit price", "unit_amount_atom")
            model = Model.PACKAGE if divisor > 1 else Model.PER_UNIT
            return {"model": model, "unit_amount": Decimal(self.unit_amount_atom), "unit_quantity": divisor}
        if divisor > 1 or self.unit_amount_atom:
            raise Invalid(
                "is not supported on a tiered price",
                "quantity_divisor" if divisor > 1 else "unit_amount_atom",
            )
        tiers = tuple(
            Tier(
                None if t.units_upto is None else Decimal(t.units_upto),
                Decimal(t.unit_amount_atom),
                Decimal(t.flat_amount_atom or 0),
            )
            for t in info.amount_atoms
        )
        return {"model": Model(info.mode.upper()), "tiers": tiers}


class PriceAnswer(Answer):
    """A recurring price."""

    id: str
    account_id: str
    """The store's id."""
    product_id: str
    product: ProductAnswer
    """The product that the price belongs to."""
    name: str | None
    """The name of the price on invoices, or null if it has none of its own."""
    currency: str
    """The currency's three-letter code, in lower case."""
    is_active: bool = True
    """Always `true`. The product's `is_active` says whether the price is on sale."""
    pricing_type: str = "recurring"
    """Always `recurring`."""
    recurring_interval: str
    """The unit of the billing period: `day`, `week`, `month` or `year`."""
    recurring_interval_count: int
    """How many of `recurring_interval` make one billing period."""
    trial_days: int
    """The length in days of the trial that a new subscription gets, or 0 for no trial."""
    usage_type: str
    """`licensed` if the price bills an item's quantity in advance, or `metered` if it bills usage in arrears.
    """
    metered_id: str | None
    """The id of the meter that the price bills, or null for a licensed price."""
    billing_scheme: str
    """`per_unit` or `tiered`."""
    unit_amount_atom: int | None
    """The price of one unit or one batch, in minor units. It is null for a tiered price."""
    quantity_divisor: int
    """How many units `unit_amount_atom` pays for."""
    tier_amount_info: TierInfo | None
    """The tiers, or null for a per-unit price."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp
    updated_at: Timestamp


def present_price(price: Price) -> PriceAnswer:
    tiers = [
        TierAtoms(
            units_upto=None if tier.up_to is None else int(tier.up_to),
            unit_amount_atom=int(tier.unit_amount),
            flat_amount_atom=int(tier.flat_amount),
        )
        for tier in price.tiers
    ]
    tier_info = None
    if tiers:
        tier_info = TierInfo(
            mode="volume" if price.model == Model.VOLUME else "graduated", amount_atoms=tiers
        )
    product = present_product(price.product)
    return PriceAnswer(
        id=price.public_id,
        account_id=product.account_id,
        product_id=product.id,
        product=product,
        name=price.name or None,
        currency=price.currency.lower(),
        recurring_interval=INTERVAL_WORDS[price.interval],
        recurring_interval_count=price.interval_count,
        trial_days=price.trial_days,
        usage_type="metered" if price.meter else "licensed",
        metered_id=price.meter.public_id if price.meter else None,
        billing_scheme="tiered" if tiers else "per_unit",
        unit_amount_atom=None if tiers else int(price.unit_amount),
        quantity_divisor=price.unit_quantity,
        tier_amount_info=tier_info,
        metadata=price.metadata,
        created_at=stamp(price.created_at),
        updated_at=stamp(price.updated_at),
    )


class Prices(PaymentKitView):
    field_names = {
        "tiers": "tier_amount_info.amount_atoms",
        "meter": "metered_id",
        "interval_count": "recurring_interval_count",
    }

    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: ListQuery) -> Listing[PriceAnswer]:
        """List prices"""
        return paginate(item_prices().filter(store=self.store), query, present_price)

    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, body: NewPrice) -> PriceAnswer:
        """Create a price

        Send either `unit_amount_atom`, or the `billing_scheme` `tiered` with `tier_amount_info`.
        """
        if (body.usage_type == "metered") != (body.metered_id is not None):
            raise Invalid("goes with the usage_type metered, and only with it", "metered_id")
        price = create_price(
            self.find(undeleted_products(), body.product_id),
            meter=self.find(Meter.objects, body.metered_id) if body.metered_id else None,
            name=body.name or "",
            currency=body.currency,
            interval=INTERVALS[body.recurring_interval],
            interval_count=body.recurring_interval_count or 1,
            trial_days=body.trial_days or 0,
            metadata=body.metadata or {},
            rounding=Rounding.HALF_UP,
            late_events=Price.LateEvents.NEXT_PERIOD,
            **body.rate(),
        )
        return present_price(price)


class PriceDetail(PaymentKitView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, price_id: str) -> PriceAnswer:
        """Read a price"""
        return present_price(self.find(item_prices(), price_id))


class ProductPrices(PaymentKitView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, product_id: str, query: ListQuery) -> Listing[PriceAnswer]:
        """List a product's prices"""
        return paginate(
            item_prices().filter(product=self.find(undeleted_products(), product_id)), query, present_price
        )
