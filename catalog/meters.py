from collections.abc import Mapping
from typing import Any

from django.db import transaction
from django.db.models import ProtectedError, QuerySet

from catalog.entries import lock_entry, save_entry
from catalog.filters import check_filters, slice_of
from catalog.foundation.changes import apply_changes, unique
from catalog.foundation.refusals import Conflict, Invalid, WrongState
from catalog.models import Meter, Plan, Price, Product
from catalog.prices import Locked, add_price, refuse_dating, update_price
from catalog.stores.models import Store
from catalog.terms import date_removal

MOST_METERS = 10

# Changing one of these would reinterpret the events already stored. So would a price's settlement.
LOCKED_FIELDS = (
    "event_name",
    "aggregation",
    "carries_over",
    "deduplication",
    "value_key",
    "dimension_key",
    "filters",
)
LEVELS = (Meter.Aggregation.LAST, Meter.Aggregation.MAX, Meter.Aggregation.TIME_WEIGHTED)


class TooManyMeters(WrongState):
    pass


class MeterInUse(Conflict):
    pass


def product_meter_prices() -> QuerySet[Price]:
    """The prices of products' own meters: one each, applying to every subscription to the product."""
    return Price.objects.filter(meter__product__isnull=False, meter__plan=None).select_related("meter")


def store_meters() -> QuerySet[Meter]:
    return Meter.objects.filter(product=None)


def _implied(fields: Mapping[str, Any], was: str = "") -> dict[str, Any]:
    """A time-weighted meter always carries over."""
    aggregation = fields.get("aggregation", was)
    if aggregation == Meter.Aggregation.TIME_WEIGHTED:
        if fields.get("carries_over") is False:
            raise Invalid("must be true for a TIME_WEIGHTED meter", "carries_over")
        return {**fields, "carries_over": True}
    return {"carries_over": False, **fields} if was == Meter.Aggregation.TIME_WEIGHTED else dict(fields)


def _save(meter: Meter) -> Meter:
    if meter.dimension_key and meter.aggregation not in (Meter.Aggregation.SUM, Meter.Aggregation.COUNT):
        raise Invalid("needs the aggregation SUM or COUNT", "dimension_key")
    if meter.carries_over and meter.aggregation not in LEVELS:
        raise Invalid("needs the aggregation LAST, MAX or TIME_WEIGHTED", "carries_over")
    if meter.filters:
        check_filters(meter.filters)
        if meter.dimension_key or meter.carries_over or meter.aggregation == Meter.Aggregation.UNIQUE_COUNT:
            raise Invalid(
                "cannot go with a dimension key, a level that carries over, or a unique count", "filters"
            )
    for field, value in meter.prices.values_list("filter_field", "filter_value") if meter.pk else ():
        try:
            slice_of(meter.filters, field, value)
        except Invalid:
            raise Conflict(f"must keep '{field}' and '{value}', which a price bills", "filters") from None
    meter.revision += 1
    with unique("event_name_in_use", Conflict(f"'{meter.event_name}' is already in use", "event_name")):
        return save_entry(meter)


def create_meter(store: Store, *, plan: Plan | None = None, **fields: Any) -> Meter:
    """A meter of the whole store, or of one plan."""
    return _save(Meter(store=store, product=plan.product if plan else None, plan=plan, **_implied(fields)))


@transaction.atomic
def add_product_meter(product: Product, meter: Mapping[str, Any], price: Mapping[str, Any]) -> Price:
    # The lock keeps two requests from both adding the tenth meter.
    product = lock_entry(product)
    if product.pricing_model != Product.PricingModel.USAGE_BASED:
        raise WrongState("only a product whose pricing model is USAGE_BASED can have meters")
    if product.meters.filter(plan=None).count() >= MOST_METERS:
        raise TooManyMeters(f"a product can have at most {MOST_METERS} meters")
    saved = _save(Meter(store=product.store, product=product, **_implied(meter)))
    return add_price(
        Price(store=product.store, product=product, meter=saved, currency=product.currency, **price)
    )


@transaction.atomic
def update_meter(meter: Meter, **changes: Any) -> Meter:
    # A meter's first event takes this lock too, and starts over if the revision has moved.
    meter = lock_entry(meter)
    changed = apply_changes(meter, _implied(changes, meter.aggregation))
    if meter.used and (locked := [field for field in LOCKED_FIELDS if field in changed]):
        raise Locked(locked[0])
    return _save(meter)


@transaction.atomic
def update_product_meter(current: Price, meter: Mapping[str, Any], price: Mapping[str, Any]) -> Price:
    assert current.meter
    if price.get("effective_at"):
        refuse_dating([name for name, value in meter.items() if getattr(current.meter, name) != value])
    update_meter(current.meter, **meter)
    return update_price(current, **price)


@transaction.atomic
def delete_meter(meter: Meter) -> None:
    meter = lock_entry(meter)
    if meter.used:
        raise MeterInUse("this meter cannot be deleted, because usage events refer to it")
    for price in meter.prices.all():
        date_removal(price)
    try:
        meter.prices.all().delete()
        meter.delete()
    except ProtectedError:
        raise MeterInUse(
            "this meter cannot be deleted, because a billed period or a subscription refers to it"
        ) from None
