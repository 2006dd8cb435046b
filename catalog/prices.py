from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any

from django.db import transaction
from django.db.models import QuerySet

from catalog.currencies import currency_code
from catalog.entries import lock_entry, save_entry
from catalog.foundation.changes import apply_changes, validate
from catalog.foundation.refusals import Conflict, Invalid
from catalog.models import Interval, Meter, Price, Product
from catalog.numbers import exact_decimal
from catalog.pricing import Model, Tier

MOST_TIERS = 50
MOST_DIMENSION_RATES = 100
MOST_INTERVALS = {Interval.DAILY: 365, Interval.WEEKLY: 260, Interval.MONTHLY: 60, Interval.YEARLY: 5}

LOCK_REASON = "is locked, because events have been reported against this meter; create a new meter instead"


class Locked(Conflict):
    def __init__(self, field: str) -> None:
        super().__init__(LOCK_REASON, field)


def item_prices() -> QuerySet[Price]:
    """The prices that a subscription can take as items."""
    return Price.objects.exclude(interval="").select_related("product__store", "meter", "plan")


def check_interval(interval: str, count: int) -> None:
    if interval in Interval.values and count > (most := MOST_INTERVALS[Interval(interval)]):
        raise Invalid(f"must be at most {most} for a {interval.lower()} interval", "interval_count")


def _check_amount(amount: Decimal, field: str) -> None:
    if exact_decimal(amount, field) < 0:
        raise Invalid("must not be negative", field)


def _check_tiers(tiers: tuple[Tier, ...]) -> None:
    if not 1 <= len(tiers) <= MOST_TIERS:
        raise Invalid(f"must hold 1 to {MOST_TIERS} tiers for a graduated or volume price", "tiers")
    bounds = [tier.up_to for tier in tiers[:-1] if tier.up_to is not None]
    if len(bounds) < len(tiers) - 1 or tiers[-1].up_to is not None:
        raise Invalid("must end with the one tier that has no upper bound", "tiers")
    if any(lower >= upper for lower, upper in pairwise([Decimal(0), *bounds])):
        raise Invalid("must have upper bounds that are above 0 and rise", "tiers")
    for amount in (*bounds, *(amount for tier in tiers for amount in (tier.unit_amount, tier.flat_amount))):
        _check_amount(amount, "tiers")


def _check_dimensions(price: Price) -> None:
    field = "dimension_rates"
    if not (price.meter and price.meter.dimension_key):
        raise Invalid("need a meter with a dimension key", field)
    if price.model not in (Model.PER_UNIT, Model.PACKAGE) or price.included_units is not None:
        raise Invalid("need a per-unit or package price with no included units", field)
    if len(price.dimension_rates) > MOST_DIMENSION_RATES or "" in price.dimension_rates:
        raise Invalid(f"must name at most {MOST_DIMENSION_RATES} values, none of them empty", field)
    for rate in price.dimension_rates.values():
        _check_amount(rate, field)


def check_price(price: Price) -> None:
    check_interval(price.interval, price.interval_count)
    _check_amount(price.unit_amount, "unit_amount")
    if price.settlement == Price.Settlement.BASE_PLUS_OVERAGE:
        if price.included_units is None:
            raise Invalid("is required for BASE_PLUS_OVERAGE", "included_units")
        _check_amount(price.included_units, "included_units")
    elif price.included_units is not None:
        raise Invalid("is only valid for BASE_PLUS_OVERAGE", "included_units")
    if price.model in (Model.GRADUATED, Model.VOLUME):
        _check_tiers(price.tiers)
    elif price.tiers:
        raise Invalid("are only valid for a graduated or volume price", "tiers")
    if price.model == Model.FLAT and price.meter:
        raise Invalid("cannot be FLAT for a metered price", "model")
    if price.dimension_rates:
        _check_dimensions(price)


def add_price(price: Price) -> Price:
    price.currency = currency_code(price.currency)
    check_price(price)
    return save_entry(price)


def create_price(product: Product, *, interval: str, meter: Meter | None = None, **fields: Any) -> Price:
    """A price that a subscription takes as an item."""
    if not interval:
        raise Invalid("is required", "interval")
    if meter and meter.product_id and (meter.plan is None or meter.plan != fields.get("plan")):
        raise Invalid("must be a store-wide meter: a product's own meter already has its price", "meter")
    if fields.get("plan") and fields["plan"].product_id != product.pk:
        raise Invalid("belongs to another product", "plan")
    return add_price(Price(store=product.store, product=product, interval=interval, meter=meter, **fields))


def revise(price: Price, changes: Mapping[str, Any]) -> set[str]:
    """Applies and checks changes without saving them. Returns the fields that differ."""
    implied: dict[str, Any] = {}
    if changes.get("settlement") == Price.Settlement.ARREARS:
        implied["included_units"] = None
    if changes.get("model") in (Model.FLAT, Model.PER_UNIT, Model.PACKAGE):
        implied["tiers"] = ()
    changed = apply_changes(price, {**implied, **changes})
    validate(price)
    check_price(price)
    return changed


@transaction.atomic
def update_price(price: Price, **changes: Any) -> Price:
    """A metered price's new rate applies to open periods. A fixed one's applies to new subscriptions."""
    meter = lock_entry(price.meter) if price.meter else None
    price = lock_entry(price)
    if meter and meter.used and changes.get("settlement", price.settlement) != price.settlement:
        raise Locked("settlement")
    if frozen := revise(price, changes) & {"currency", "interval", "interval_count"}:
        raise Conflict("cannot change; create a new price instead", min(frozen))
    return save_entry(price)
