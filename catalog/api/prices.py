"""The Store API's routes for the prices that subscriptions take as items."""

from typing import Annotated

from msgspec import UNSET, UnsetType

from catalog.api.shapes import (
    FIELD_NAMES,
    NEEDS_A_RATE,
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
from catalog.products import undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Items, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import Currency, Id, ShortText, Timestamp, format_timestamp, text
from catalog.stores.tokens import Scope


class NewPrice(RateFields):
    """A new price. It needs a `unitPrice`, or else `tiers` and a tiered `model`."""

    product_id: Id
    """The product that the price belongs to."""
    meter_id: Id | None = None
    """The store-wide meter whose usage the price bills, in arrears. Without it, the price is a fixed fee that
    is billed in advance.
    """
    name: ShortText = ""
    """The price's name on invoices. Without one, they show the meter's or the product's."""
    currency: Currency | None = None
    """The ISO 4217 code of the price's currency. By default it is the product's."""
    billing_interval: Interval | None = None
    """The unit of the billing period. By default it is the product's."""
    interval_count: IntervalCount | None = None
    """How many `billingInterval`s make one period. By default it is 1 if you give a `billingInterval`, and
    otherwise the product's.
    """
    trial_days: TrialDays = 0
    """The length of a free trial, in days. A new subscription gets the longest trial of its product and
    prices.
    """
    filter_field: Annotated[str, text(40)] = ""
    """The `field` of one of the meter's `filters`, to bill only a part of its events. Without it, the price
    bills them all.
    """
    filter_value: Annotated[str, text(100)] = ""
    """The value in `filterField` of the events to bill, which the filter must declare. If it is empty, the
    price bills the events that have none of the declared values.
    """


class PriceChanges(RateFields):
    """Changes to a price. A field that is left out stays as it is."""

    name: ShortText | UnsetType = UNSET
    """The price's name on invoices."""
    effective_at: EffectiveAt | UnsetType = UNSET
    """The new rates apply only to periods that start at or after this time, or for a fixed price to
    subscriptions that start from then. Without it they apply at once. Only rates can change in a request that
    has it.
    """


class PriceQuery(PageQuery):
    product_id: Id | None = None
    """Lists only this product's prices."""


class PriceAnswer(RateAnswer):
    """A price, with the rates of a period that starts now."""

    id: str
    product_id: str
    meter_id: str | None
    """The meter whose usage the price bills, or null for a fixed fee."""
    name: str
    currency: str
    billing_interval: str
    """The unit of the billing period: `DAILY`, `WEEKLY`, `MONTHLY` or `YEARLY`."""
    interval_count: int
    """How many `billingInterval`s make one period."""
    trial_days: int
    """The length of the free trial, in days. 0 means none."""
    filter_field: str = ""
    """The meter's filter that selects the events to bill. Empty means all events."""
    filter_value: str = ""
    """The value in `filterField` that is billed. Empty means the events with no declared value."""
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
        created_at=format_timestamp(price.created_at),
        **rate_answer_fields(price),
    )


class Prices(StoreApiView):
    field_names = FIELD_NAMES

    @endpoint(Scope.PRODUCTS_READ)
    def get(self, query: PriceQuery) -> Page[PriceAnswer]:
        """List prices"""
        prices = item_prices().filter(store=self.store)
        if query.product_id:
            prices = prices.filter(product=self.find(undeleted_products(), query.product_id))
        return paginate(prices, query, present_price)

    @endpoint(Scope.PRODUCTS_WRITE, status=201)
    def post(self, body: Annotated[NewPrice, NEEDS_A_RATE]) -> PriceAnswer:
        """Create a price, for subscriptions to take as an item

        With a `meterId` it bills usage in arrears. Without one it is a fixed fee, billed in advance.
        """
        product = self.find(undeleted_products(), body.product_id)
        default_count = 1 if body.billing_interval else product.interval_count
        price = create_price(
            product,
            meter=self.find(Meter.objects, body.meter_id) if body.meter_id else None,
            name=body.name,
            currency=body.currency or product.currency,
            interval=body.billing_interval or product.interval,
            interval_count=body.interval_count or default_count,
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

        A metered price's new rates apply to running periods, or with `effectiveAt` to periods that start from
        then. A fixed price's new rates apply only to new subscriptions.
        """
        name = {} if body.name is UNSET else {"name": body.name}
        price = self.find(item_prices(), price_id)
        return present_price(
            update_price(price, effective_at=body.effective_at or None, **name, **body.price_fields())
        )


class PricePendingRates(StoreApiView):
    @endpoint(Scope.PRODUCTS_READ)
    def get(self, price_id: str) -> Items[PendingRatesAnswer]:
        """List a price's pending rates

        Rates are pending if they were set with an `effectiveAt` that has not come yet.
        """
        return Items(items=present_pending(self.find(item_prices(), price_id)))


class PricePendingRatesDetail(StoreApiView):
    @endpoint(Scope.PRODUCTS_WRITE)
    def delete(self, price_id: str, rates_id: str) -> Deleted:
        """Withdraw a price's pending rates"""
        withdraw_rates(self.find(item_prices(), price_id), rates_id)
        return Deleted()
