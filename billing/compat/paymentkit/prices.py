from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta

from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, listing
from billing.compat.paymentkit.products import ProductAnswer, present_product
from billing.compat.translation import INTERVAL_WORDS, INTERVALS, IntervalWord, stamp
from catalog.api.shapes import IntervalCount, TrialDays
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Price
from catalog.prices import create_price, item_prices
from catalog.pricing import Model, Rounding, Tier
from catalog.products import listed_products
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
    units_upto: Money | None = None
    unit_amount_atom: Money
    flat_amount_atom: Money | None = None


class TierInfo(Body):
    mode: Literal["graduated", "volume"]
    amount_atoms: list[TierAtoms]


class NewPrice(Body):
    product_id: Id
    currency: Currency
    name: ShortText | None = None
    pricing_type: Literal["recurring"] = "recurring"
    recurring_interval: IntervalWord
    recurring_interval_count: IntervalCount | None = None
    trial_days: TrialDays | None = None
    usage_type: Literal["licensed", "metered"] = "licensed"
    metered_id: Id | None = None
    billing_scheme: Literal["per_unit", "tiered"] = "per_unit"
    unit_amount_atom: Money | None = None
    quantity_divisor: Annotated[int, Meta(ge=1, le=1_000_000_000)] | None = None
    tier_amount_info: TierInfo | None = None
    metadata: LooseMetadata | None = None
    is_active: Literal[True] | None = None
    auto_renew: Literal[True] | None = None
    unit_label: Ignored = None
    custom_fields: Ignored = None
    contract_term_multiple: Unsupported | None = None
    prerequisite_price_ids: Unsupported | None = None
    exclusive_customer_ids: Unsupported | None = None

    def rate(self) -> dict[str, Any]:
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
    id: str
    account_id: str
    product_id: str
    product: ProductAnswer
    name: str | None
    currency: str
    is_active: bool = True
    pricing_type: str = "recurring"
    recurring_interval: str
    recurring_interval_count: int
    trial_days: int
    usage_type: str
    metered_id: str | None
    billing_scheme: str
    unit_amount_atom: int | None
    quantity_divisor: int
    tier_amount_info: TierInfo | None
    metadata: dict[str, str]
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
        tier_amount_info=TierInfo(
            mode="volume" if price.model == Model.VOLUME else "graduated", amount_atoms=tiers
        )
        if tiers
        else None,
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
        return listing(item_prices().filter(store=self.store), query, present_price)

    @endpoint(Scope.PRODUCTS_WRITE)
    def post(self, body: NewPrice) -> PriceAnswer:
        """Create a price

        With a `quantity_divisor`, each started batch counts whole.
        """
        if (body.usage_type == "metered") != (body.metered_id is not None):
            raise Invalid("goes with the usage_type metered, and only with it", "metered_id")
        price = create_price(
            self.find(listed_products(), body.product_id),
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
        return listing(
            item_prices().filter(product=self.find(listed_products(), product_id)), query, present_price
        )
