"""Creating, editing and deleting meters, and the rules for which of their settings go together."""

from collections.abc import Mapping
from typing import Any

from django.db import transaction
from django.db.models import ProtectedError, QuerySet

from catalog.dated_terms import record_price_removal
from catalog.entries import lock_entry, save_entry
from catalog.filters import check_filters, resolve_slice
from catalog.foundation.changes import apply_changes, refuse_duplicate
from catalog.foundation.refusals import Conflict, Invalid, WrongState
from catalog.models import Meter, Plan, Price, Product
from catalog.prices import FieldLocked, add_price, refuse_dating, update_price
from catalog.stores.models import Store

# The limit on one product's own meters.
MAX_METERS = 10

# These fields cannot change once the meter has an event, because that would reinterpret the events already
# stored. `update_price` locks a price's settlement for the same reason.
LOCKED_FIELDS = (
    "event_name",
    "aggregation",
    "carries_over",
    "deduplication",
    "value_key",
    "dimension_key",
    "filters",
)
# The aggregations that measure a level, such as gigabytes stored, and so can carry over between periods.
LEVEL_AGGREGATIONS = (Meter.Aggregation.LAST, Meter.Aggregation.MAX, Meter.Aggregation.TIME_WEIGHTED)


class TooManyMeters(WrongState):
    """The product already has as many meters as a product may have."""


class MeterInUse(Conflict):
    """The meter cannot be deleted, because events, billed periods or subscriptions refer to it."""


def product_meter_prices() -> QuerySet[Price]:
    """Returns the prices of products' own meters.

    Each such meter has exactly one price, which applies to every subscription to the product.
    """
    return Price.objects.filter(meter__product__isnull=False, meter__plan=None).select_related("meter")


def store_wide_meters() -> QuerySet[Meter]:
    """Returns the meters that belong to no product, in every store."""
    return Meter.objects.filter(product=None)


def _with_implied_carry_over(fields: Mapping[str, Any], previous_aggregation: str = "") -> dict[str, Any]:
    """Returns the fields, with the value of `carries_over` that the aggregation implies.

    A time-weighted meter always carries over. A meter that stops being time-weighted also stops carrying
    over, unless the fields say otherwise.
    """
    aggregation = fields.get("aggregation", previous_aggregation)
    if aggregation == Meter.Aggregation.TIME_WEIGHTED:
        if fields.get("carries_over") is False:
            raise Invalid("must be true for a TIME_WEIGHTED meter", "carries_over")
        return {**fields, "carries_over": True}
    if previous_aggregation == Meter.Aggregation.TIME_WEIGHTED:
        return {"carries_over": False, **fields}
    return dict(fields)


def _save(meter: Meter) -> Meter:
    """Checks that the meter's settings go together and still suit its prices, then saves a new revision."""
    if meter.dimension_key and meter.aggregation not in (Meter.Aggregation.SUM, Meter.Aggregation.COUNT):
        raise Invalid("needs the aggregation SUM or COUNT", "dimension_key")
    if meter.carries_over and meter.aggregation not in LEVEL_AGGREGATIONS:
        raise Invalid("needs the aggregation LAST, MAX or TIME_WEIGHTED", "carries_over")
    if meter.filters:
        check_filters(meter.filters)
        if meter.dimension_key or meter.carries_over or meter.aggregation == Meter.Aggregation.UNIQUE_COUNT:
            raise Invalid(
                "cannot go with a dimension key, a level that carries over, or a unique count", "filters"
            )
    if meter.pk:
        for field, value in meter.prices.values_list("filter_field", "filter_value"):
            try:
                resolve_slice(meter.filters, field, value)
            except Invalid:
                raise Conflict(f"must keep '{field}' and '{value}', which a price bills", "filters") from None
    meter.revision += 1
    with refuse_duplicate(
        "event_name_in_use", Conflict(f"'{meter.event_name}' is already in use", "event_name")
    ):
        return save_entry(meter)


def create_meter(store: Store, *, plan: Plan | None = None, **fields: Any) -> Meter:
    """Creates a store-wide meter or, if `plan` is given, a meter of that plan. It has no price yet."""
    return _save(
        Meter(
            store=store, product=plan.product if plan else None, plan=plan, **_with_implied_carry_over(fields)
        )
    )


@transaction.atomic
def add_product_meter(product: Product, meter: Mapping[str, Any], price: Mapping[str, Any]) -> Price:
    """Creates a product's own meter together with its price, from the fields of each. Returns the price."""
    # The lock keeps two requests from both adding the tenth meter.
    product = lock_entry(product)
    if product.pricing_model != Product.PricingModel.USAGE_BASED:
        raise WrongState("only a product whose pricing model is USAGE_BASED can have meters")
    if product.meters.filter(plan=None).count() >= MAX_METERS:
        raise TooManyMeters(f"a product can have at most {MAX_METERS} meters")
    saved = _save(Meter(store=product.store, product=product, **_with_implied_carry_over(meter)))
    return add_price(
        Price(store=product.store, product=product, meter=saved, currency=product.currency, **price)
    )


@transaction.atomic
def update_meter(meter: Meter, **changes: Any) -> Meter:
    # Ingest takes this lock too for a meter's first event, and starts again if the revision has changed.
    # So an edit cannot slip in between reading that event and marking the meter as used.
    meter = lock_entry(meter)
    changed = apply_changes(meter, _with_implied_carry_over(changes, meter.aggregation))
    locked = [field for field in LOCKED_FIELDS if field in changed]
    if meter.used and locked:
        raise FieldLocked(locked[0])
    return _save(meter)


@transaction.atomic
def update_product_meter(current: Price, meter: Mapping[str, Any], price: Mapping[str, Any]) -> Price:
    """Edits a product's own meter and its price, `current`, in one transaction. Returns the price.

    Only rates can change on a date, so an edit with `effective_at` must leave the meter as it is.
    """
    assert current.meter
    if price.get("effective_at"):
        refuse_dating([name for name, value in meter.items() if getattr(current.meter, name) != value])
    update_meter(current.meter, **meter)
    return update_price(current, **price)


@transaction.atomic
def delete_meter(meter: Meter) -> None:
    """Deletes a meter and its prices, or raises `MeterInUse` if anything still refers to them."""
    meter = lock_entry(meter)
    if meter.used:
        raise MeterInUse("this meter cannot be deleted, because usage events refer to it")
    for price in meter.prices.all():
        record_price_removal(price)
    try:
        meter.prices.all().delete()
        meter.delete()
    except ProtectedError:
        raise MeterInUse(
            "this meter cannot be deleted, because a billed period or a subscription refers to it"
        ) from None
