from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from catalog.api.shapes import (
    FIELD_NAMES,
    EffectiveAt,
    IntervalCount,
    PendingRatesAnswer,
    RateAnswer,
    RateFields,
    TrialDays,
    present_pending,
    rate_answer_fields,
)
from catalog.models import Interval, Meter, Price
from catalog.prices import create_price, item_prices, update_price, withdraw_rates
from catalog.products import listed_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Items, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import Currency, Id, ShortText, Timestamp, stamp, text
from catalog.stores.tokens import Scope


class NewPrice(RateFields):
    product_id: Id
    meter_id: Id | None = None
    name: ShortText = ""
    currency: Currency | None = None
    billing_interval: Interval | None = None
    interval_count: IntervalCount | None = None
    trial_days: TrialDays = 0
    filter_field: Annotated[str, text(40), Meta(description="One of the meter's filters.")] = ""
    filter_value: Annotated[
        str, text(100), Meta(description="Empty bills the events with no declared value.")
    ] = ""


class PriceChanges(RateFields):
    name: ShortText | UnsetType = UNSET
    effective_at: EffectiveAt | UnsetType = UNSET


class PriceQuery(PageQuery):
    product_id: Id | None = None


class PriceAnswer(RateAnswer):
    id: str
    product_id: str
    meter_id: str | None
    name: str
    currency: str
    billing_interval: str
    interval_count: int
    trial_days: int
    filter_field: str = ""
    filter_value: str = ""
    created_at: Timestamp


def present_price(price: Price) -> PriceAnswer:
    return PriceAnswer(
        id=price.public_id,
        product_id=price.product.public_id,
        meter_id=price.meter.public_id if price.meter else None,
        name=price.name,
        currency=price.currency,
        billing_interval=price.interval,
        interval_count=price.interval_count,
        trial_days=price.trial_days,
        filter_field=price.filter_field,
        filter_value=price.filter_value,
        created_at=stamp(price.created_at),
        **rate_answer_fields(price),
    )


class Prices(StoreApiView):
    field_names = FIELD_NAMES

    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: PriceQuery) -> Page[PriceAnswer]:
        """List prices"""
        prices = item_prices().filter(store=self.store)
        if query.product_id:
            prices = prices.filter(product=self.find(listed_products(), query.product_id))
        return paginate(prices, query, present_price)

    @endpoint(Scope.PRODUCTS_WRITE, status=201)
    def post(self, body: NewPrice) -> PriceAnswer:
        """Create a price, for subscriptions to take as an item

        With a `meterId` it is billed in arrears, else in advance. Currency and interval default to the
        product's.
        """
        product = self.find(listed_products(), body.product_id)
        price = create_price(
            product,
            meter=self.find(Meter.objects, body.meter_id) if body.meter_id else None,
            name=body.name,
            currency=body.currency or product.currency,
            interval=body.billing_interval or product.interval,
            interval_count=body.interval_count or (1 if body.billing_interval else product.interval_count),
            trial_days=body.trial_days,
            filter_field=body.filter_field,
            filter_value=body.filter_value,
            **body.new_price_fields(),
        )
        return present_price(price)


class PriceDetail(StoreApiView):
    field_names = FIELD_NAMES

    @endpoint(Scope.PRODUCTS_READ)
    def get(self, price_id: str) -> PriceAnswer:
        """Read a price"""
        return present_price(self.find(item_prices(), price_id))

    @endpoint(Scope.PRODUCTS_WRITE)
    def patch(self, price_id: str, body: PriceChanges) -> PriceAnswer:
        """Change a price

        A metered price's new rate applies to open periods, or with `effectiveAt` to those that start from
        then. A fixed one's applies to new subscriptions.
        """
        name = {} if body.name is UNSET else {"name": body.name}
        price = self.find(item_prices(), price_id)
        return present_price(
            update_price(price, effective_at=body.effective_at or None, **name, **body.price_fields())
        )


class PricePendingRates(StoreApiView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, price_id: str) -> Items[PendingRatesAnswer]:
        """List a price's pending rates"""
        return Items(items=present_pending(self.find(item_prices(), price_id)))


class PricePendingRatesDetail(StoreApiView):
    @endpoint(Scope.PRODUCTS_WRITE)
    def delete(self, price_id: str, rates_id: str) -> Deleted:
        """Withdraw a price's pending rates"""
        withdraw_rates(self.find(item_prices(), price_id), rates_id)
        return Deleted()
