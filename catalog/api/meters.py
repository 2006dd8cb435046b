"""The Store API's routes for meters.

A product's own meter is created and shown together with its price. A store-wide meter has no price of its
own: `catalog.api.prices` adds any number of them.
"""

from typing import Annotated, Any

from msgspec import UNSET, UnsetType

from catalog.api.shapes import (
    FIELD_NAMES,
    NEEDS_A_RATE,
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
    store_wide_meters,
    update_meter,
    update_product_meter,
)
from catalog.models import Meter, Price
from catalog.prices import withdraw_rates
from catalog.products import undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Items, Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    ShortText,
    Timestamp,
    format_timestamp,
    given,
    with_fields_of_both,
)
from catalog.stores.tokens import Scope


class MeterChanges(CamelBody):
    """What a meter counts, and how. A field that is left out stays as it is."""

    event_name: EventName | UnsetType = UNSET
    """The name that events are reported under. It is locked by the meter's first event."""
    aggregation: Meter.Aggregation | UnsetType = UNSET
    """How a period's events become one quantity: their `SUM`, the largest (`MAX`), the latest (`LAST`), their
    `COUNT`, the number of different values (`UNIQUE_COUNT`), or the mean level over time (`TIME_WEIGHTED`).
    It is locked by the meter's first event.
    """
    carries_over: bool | UnsetType = UNSET
    """Whether each period starts at the level of the latest earlier event, as seats do, instead of at 0. It
    is for `LAST` and `MAX`, where the default is false, and is always true for `TIME_WEIGHTED`. It is locked
    by the meter's first event.
    """
    display_name: ShortText | UnsetType = UNSET
    """The meter's name on invoices. Without one, they show `eventName`."""
    deduplication: Meter.Deduplication | UnsetType = UNSET
    """Where an event's `external_id` must be unique: per `METER` (the default), per `SUBSCRIPTION` and meter,
    or in the whole `STORE`. It is locked by the meter's first event.
    """
    quantities: Meter.Quantities | UnsetType = UNSET
    """Which quantities are accepted: `WHOLE` numbers from 0 (the default), `POSITIVE` whole numbers, or any
    `DECIMAL`, even a negative one.
    """
    window: Meter.Window | UnsetType = UNSET
    """Which event times are accepted. `SUBSCRIPTION` (the default) is from the subscription's start to 1 hour
    ahead. `RECENT` is from 35 days ago to 5 minutes ahead. `ANY` is any past time to 1 hour ahead. The
    price's `lateEvents` still decides about a period that has closed.
    """
    value_key: MetadataKey | UnsetType = UNSET
    """The metadata key to read the quantity from, when an event has no `quantity`. For `UNIQUE_COUNT` it is
    instead the key whose different values are counted, and without it `external_id`s are counted. It is
    locked by the meter's first event.
    """
    customer_key: MetadataKey | UnsetType = UNSET
    """The metadata key to read the customer's id (`cus_…`) from, when an event names no subscription and no
    customer. It has an effect only on a store-wide meter.
    """
    dimension_key: MetadataKey | UnsetType = UNSET
    """The metadata key whose values can have rates of their own in `dimensionRates`, such as `model`. It
    needs `SUM` or `COUNT`, and is locked by the meter's first event.
    """
    filters: list[Filter] | UnsetType = UNSET
    """Up to 5 metadata fields, each with up to 100 values, that prices can bill separately with `filterField`
    and `filterValue`. Filters cannot go with `dimensionKey`, `carriesOver` or `UNIQUE_COUNT`. They are locked
    by the meter's first event.
    """
    is_active: bool | UnsetType = UNSET
    """Whether the meter accepts new events. The default is true."""


class NewMeter(MeterChanges):
    """What a new meter counts, and how."""

    event_name: EventName
    """The name that events are reported under. It must be unique among the product's meters, or among the
    store-wide ones.
    """
    aggregation: Meter.Aggregation
    """How a period's events become one quantity: their `SUM`, the largest (`MAX`), the latest (`LAST`), their
    `COUNT`, the number of different values (`UNIQUE_COUNT`), or the mean level over time (`TIME_WEIGHTED`).
    """


class MeterAnswer(CamelAnswer):
    id: str
    product_id: str | None
    """The product that the meter belongs to, or null for a store-wide meter."""
    event_name: str
    """The name that events are reported under."""
    aggregation: str
    """How events become a quantity: `SUM`, `MAX`, `LAST`, `COUNT`, `UNIQUE_COUNT` or `TIME_WEIGHTED`."""
    carries_over: bool = False
    """Whether each period starts at the level of the latest earlier event, instead of at 0."""
    display_name: str
    """The meter's name on invoices. If it is empty, they show `eventName`."""
    deduplication: str
    """Where an `external_id` must be unique: per `METER`, `SUBSCRIPTION` or `STORE`."""
    quantities: str
    """Which quantities are accepted: `WHOLE`, `POSITIVE` or `DECIMAL`."""
    window: str
    """Which event times are accepted: `SUBSCRIPTION`, `RECENT` or `ANY`."""
    value_key: str
    """The metadata key of the quantity, or of the values that a `UNIQUE_COUNT` counts. It may be empty."""
    customer_key: str
    """The metadata key of the customer's id, for events that name no customer. It may be empty."""
    dimension_key: str
    """The metadata key whose values can have rates of their own. It may be empty."""
    filters: list[Filter] = []
    """The metadata fields and values that prices can bill separately."""
    is_active: bool
    """Whether the meter accepts new events."""
    created_at: Timestamp
    updated_at: Timestamp


class ProductMeterChanges(with_fields_of_both(RateFields, MeterChanges)):  # type: ignore[misc]
    """Changes to a product's meter and its rates. A field that is left out stays as it is."""

    effective_at: EffectiveAt | UnsetType = UNSET
    """The new rates apply only to periods that start at or after this time, which may be past. Without it
    they also apply to every running period. Only rates can change in a request that has it.
    """


class NewProductMeter(with_fields_of_both(RateFields, NewMeter)):  # type: ignore[misc]
    """A new meter of a product, with its rates. It needs a `unitPrice`, or else `tiers` and a
    tiered `model`.
    """


class ProductMeterAnswer(with_fields_of_both(MeterAnswer, RateAnswer)):  # type: ignore[misc]
    """A product's meter, with the rates of a period that starts now."""


def _meter_fields(body: Any) -> dict[str, Any]:
    """Returns the fields of a request that belong to the meter, and not to its price."""
    return {name: value for name, value in given(body).items() if name in MeterChanges.__struct_fields__}


def present_meter(meter: Meter) -> MeterAnswer:
    return MeterAnswer(
        id=meter.public_id,
        product_id=meter.product.public_id if meter.product else None,
        created_at=format_timestamp(meter.created_at),
        updated_at=format_timestamp(meter.updated_at),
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
        prices = product_meter_prices().filter(product=self.find(undeleted_products(), product_id))
        return Items(
            items=[present_product_meter(p) for p in prices.select_related("meter__product").order_by("pk")]
        )

    @endpoint(Scope.METERS_WRITE, status=201)
    def post(self, product_id: str, body: Annotated[NewProductMeter, NEEDS_A_RATE]) -> ProductMeterAnswer:
        """Add a meter to a product

        The product's `pricingModel` must be `USAGE_BASED`, and it can have at most 10 meters. The meter also
        applies to the product's existing subscriptions.
        """
        product = self.find(undeleted_products(), product_id)
        return present_product_meter(add_product_meter(product, _meter_fields(body), body.new_price_fields()))


class ProductMeterView(StoreApiView):
    field_names = FIELD_NAMES

    def meter(self, product_id: str, meter_id: str) -> Meter:
        return self.find(self.find(undeleted_products(), product_id).meters.filter(plan=None), meter_id)


class ProductMeterDetail(ProductMeterView):
    @endpoint(Scope.METERS_READ)
    def get(self, product_id: str, meter_id: str) -> ProductMeterAnswer:
        """Read a product's meter"""
        return present_product_meter(self.meter(product_id, meter_id).prices.get())

    @endpoint(Scope.METERS_WRITE)
    def patch(self, product_id: str, meter_id: str, body: ProductMeterChanges) -> ProductMeterAnswer:
        """Change a product's meter

        A new rate applies to the running period, or with `effectiveAt` to periods that start from then. The
        meter's first event locks `settlement` and the fields that say how events are counted, and changing
        one of those then answers 409.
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
        """List a meter's pending rates

        Rates are pending if they were set with an `effectiveAt` that has not come yet.
        """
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
        return paginate(store_wide_meters().filter(store=self.store), query, present_meter)

    @endpoint(Scope.METERS_WRITE, status=201)
    def post(self, body: NewMeter) -> MeterAnswer:
        """Create a store-wide meter

        It has no rates of its own. To charge for it, create a price of any product with its `meterId`.
        """
        return present_meter(create_meter(self.store, **given(body)))


class MeterDetail(StoreApiView):
    @endpoint(Scope.METERS_READ)
    def get(self, meter_id: str) -> MeterAnswer:
        """Read a store-wide meter"""
        return present_meter(self.find(store_wide_meters(), meter_id))

    @endpoint(Scope.METERS_WRITE)
    def patch(self, meter_id: str, body: MeterChanges) -> MeterAnswer:
        """Change, deactivate or reactivate a store-wide meter"""
        return present_meter(update_meter(self.find(store_wide_meters(), meter_id), **given(body)))

    @endpoint(Scope.METERS_WRITE)
    def delete(self, meter_id: str) -> Deleted:
        """Delete an unused store-wide meter, with its prices"""
        delete_meter(self.find(store_wide_meters(), meter_id))
        return Deleted()
