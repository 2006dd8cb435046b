"""A product's meters, each of which is a meter together with its price, and the store-wide meters."""

from typing import Any

from msgspec import UNSET, UnsetType

from catalog.api.shapes import (
    FIELD_NAMES,
    EffectiveAt,
    EventName,
    MetadataKey,
    PendingRatesAnswer,
    RateAnswer,
    RateFields,
    present_pending,
    rate_answer_fields,
)
from catalog.filters import Filter
from catalog.meters import (
    add_product_meter,
    create_meter,
    delete_meter,
    product_meter_prices,
    store_meters,
    update_meter,
    update_product_meter,
)
from catalog.models import Meter, Price
from catalog.prices import withdraw_rates
from catalog.products import listed_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Items, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, ShortText, Timestamp, given, stamp, together
from catalog.stores.tokens import Scope


class MeterChanges(CamelBody):
    event_name: EventName | UnsetType = UNSET
    aggregation: Meter.Aggregation | UnsetType = UNSET
    carries_over: bool | UnsetType = UNSET
    display_name: ShortText | UnsetType = UNSET
    deduplication: Meter.Deduplication | UnsetType = UNSET
    quantities: Meter.Quantities | UnsetType = UNSET
    window: Meter.Window | UnsetType = UNSET
    value_key: MetadataKey | UnsetType = UNSET
    customer_key: MetadataKey | UnsetType = UNSET
    dimension_key: MetadataKey | UnsetType = UNSET
    filters: list[Filter] | UnsetType = UNSET
    is_active: bool | UnsetType = UNSET


class NewMeter(MeterChanges):
    event_name: EventName
    aggregation: Meter.Aggregation


class MeterAnswer(CamelAnswer):
    id: str
    product_id: str | None
    event_name: str
    aggregation: str
    carries_over: bool = False
    display_name: str
    deduplication: str
    quantities: str
    window: str
    value_key: str
    customer_key: str
    dimension_key: str
    filters: list[Filter] = []
    is_active: bool
    created_at: Timestamp
    updated_at: Timestamp


class ProductMeterChanges(together(RateFields, MeterChanges)):  # type: ignore[misc]
    effective_at: EffectiveAt | UnsetType = UNSET


class NewProductMeter(together(RateFields, NewMeter)):  # type: ignore[misc]
    pass


class ProductMeterAnswer(together(MeterAnswer, RateAnswer)):  # type: ignore[misc]
    pass


def _meter_fields(body: Any) -> dict[str, Any]:
    return {name: value for name, value in given(body).items() if name in MeterChanges.__struct_fields__}


def present_meter(meter: Meter) -> MeterAnswer:
    return MeterAnswer(
        id=meter.public_id,
        product_id=meter.product.public_id if meter.product else None,
        created_at=stamp(meter.created_at),
        updated_at=stamp(meter.updated_at),
        **{name: getattr(meter, name) for name in MeterChanges.__struct_fields__},
    )


def present_product_meter(price: Price) -> ProductMeterAnswer:
    assert price.meter
    return ProductMeterAnswer(**given(present_meter(price.meter)), **rate_answer_fields(price))


class ProductMeters(StoreApiView):
    field_names = FIELD_NAMES

    @endpoint(Scope.METERS_READ)
    def get(self, product_id: str) -> Items[ProductMeterAnswer]:
        """List a product's meters"""
        prices = product_meter_prices().filter(product=self.find(listed_products(), product_id))
        return Items(
            items=[present_product_meter(p) for p in prices.select_related("meter__product").order_by("pk")]
        )

    @endpoint(Scope.METERS_WRITE, status=201)
    def post(self, product_id: str, body: NewProductMeter) -> ProductMeterAnswer:
        """Add a meter to a product

        It applies to the product's live subscriptions too. A product has at most 10.
        """
        product = self.find(listed_products(), product_id)
        return present_product_meter(add_product_meter(product, _meter_fields(body), body.new_price_fields()))


class ProductMeterView(StoreApiView):
    field_names = FIELD_NAMES

    def meter(self, product_id: str, meter_id: str) -> Meter:
        return self.find(self.find(listed_products(), product_id).meters.filter(plan=None), meter_id)


class ProductMeterDetail(ProductMeterView):
    @endpoint(Scope.METERS_READ)
    def get(self, product_id: str, meter_id: str) -> ProductMeterAnswer:
        """Read a product's meter"""
        return present_product_meter(self.meter(product_id, meter_id).prices.get())

    @endpoint(Scope.METERS_WRITE)
    def patch(self, product_id: str, meter_id: str, body: ProductMeterChanges) -> ProductMeterAnswer:
        """Change a product's meter

        `eventName`, `aggregation` and `settlement` lock with its first event. A new rate applies to the
        period in progress, or with `effectiveAt` to periods that start from then.
        """
        price = self.meter(product_id, meter_id).prices.get()
        rates = body.price_fields() | {"effective_at": body.effective_at or None}
        return present_product_meter(update_product_meter(price, _meter_fields(body), rates))

    @endpoint(Scope.METERS_WRITE)
    def delete(self, product_id: str, meter_id: str) -> Deleted:
        """Delete a product's meter, if no event or billed period refers to it"""
        delete_meter(self.meter(product_id, meter_id))
        return Deleted()


class MeterPendingRates(ProductMeterView):
    @endpoint(Scope.METERS_READ)
    def get(self, product_id: str, meter_id: str) -> Items[PendingRatesAnswer]:
        """List a meter's pending rates"""
        return Items(items=present_pending(self.meter(product_id, meter_id).prices.get()))


class MeterPendingRatesDetail(ProductMeterView):
    @endpoint(Scope.METERS_WRITE)
    def delete(self, product_id: str, meter_id: str, rates_id: str) -> Deleted:
        """Withdraw a meter's pending rates"""
        withdraw_rates(self.meter(product_id, meter_id).prices.get(), rates_id)
        return Deleted()


class Meters(StoreApiView):
    @endpoint(Scope.METERS_READ)
    def get(self, query: PageQuery) -> Page[MeterAnswer]:
        """List store-wide meters"""
        return paginate(store_meters().filter(store=self.store), query, present_meter)

    @endpoint(Scope.METERS_WRITE, status=201)
    def post(self, body: NewMeter) -> MeterAnswer:
        """Create a store-wide meter

        Prices of any product can charge for it.
        """
        return present_meter(create_meter(self.store, **given(body)))


class MeterDetail(StoreApiView):
    @endpoint(Scope.METERS_READ)
    def get(self, meter_id: str) -> MeterAnswer:
        """Read a store-wide meter"""
        return present_meter(self.find(store_meters(), meter_id))

    @endpoint(Scope.METERS_WRITE)
    def patch(self, meter_id: str, body: MeterChanges) -> MeterAnswer:
        """Change, deactivate or reactivate a store-wide meter"""
        return present_meter(update_meter(self.find(store_meters(), meter_id), **given(body)))

    @endpoint(Scope.METERS_WRITE)
    def delete(self, meter_id: str) -> Deleted:
        """Delete an unused store-wide meter, with its prices"""
        delete_meter(self.find(store_meters(), meter_id))
        return Deleted()
