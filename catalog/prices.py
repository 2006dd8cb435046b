from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

import msgspec
from django.db import transaction
from django.db.models import QuerySet

from catalog.arithmetic import show_rate, unit_of
from catalog.currencies import currency_code
from catalog.entries import lock_entry, save_entry
from catalog.filters import slice_of
from catalog.foundation.changes import apply_changes, validate
from catalog.foundation.fields import new_id
from catalog.foundation.refusals import Conflict, Invalid, NotFound
from catalog.foundation.times import EARLIEST, iso, read_time, whole_second
from catalog.models import RATE_COLUMNS, FormerRates, Interval, Meter, PendingRates, Price, Product
from catalog.numbers import exact_decimal
from catalog.pricing import Model, Tier

MOST_TIERS = 50
MOST_PENDING = 24
MOST_DIMENSION_RATES = 100
MOST_INTERVALS = {Interval.DAILY: 365, Interval.WEEKLY: 260, Interval.MONTHLY: 60, Interval.YEARLY: 5}
_COLUMNS = {"tiers": "tier_table", "dimension_rates": "dimension_table"}
FROZEN = frozenset(
    {"currency", "interval", "interval_count", "meter", "plan", "filter_field", "filter_value"}
)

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
    slice_of(price.meter.filters if price.meter else (), price.filter_field, price.filter_value)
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


def is_rate(field: str) -> bool:
    return _COLUMNS.get(field, field) in RATE_COLUMNS


def _revise_former(price: Price, changes: Mapping[str, Any], since: datetime) -> None:
    """Periods that began under earlier rates get the edit too, or all of today's rates where it does not fit theirs."""
    revised = []
    for former in price.former:
        if former.until > since:
            version = price.with_rates(former.rates)
            try:
                revise(version, changes)
            except Invalid:
                version = price
            former = FormerRates(former.until, version.rates)
        revised.append(former)
    price.former_table = msgspec.to_builtins(revised)


def _keep_until(price: Price, until: datetime) -> None:
    """Periods that start before then keep the rates that they have."""
    kept = {former.until: former for former in price.former}
    kept.setdefault(until, FormerRates(until, price.as_of(until - timedelta.resolution).rates))
    price.former_table = msgspec.to_builtins([kept[at] for at in sorted(kept)])


def _set_pending(price: Price, pending: Sequence[PendingRates]) -> None:
    if len(pending) > MOST_PENDING:
        raise Invalid(f"would give the price more than {MOST_PENDING} pending rates", "effective_at")
    price.pending_table = msgspec.to_builtins(sorted(pending, key=lambda each: each.effective_at))
    price.next_rates_at = min((each.effective_at for each in pending), default=None)
    for each in price.pending:
        try:
            check_price(price.as_of(each.effective_at))
        except Invalid as refusal:
            raise Conflict(
                f"this would not fit the rates that are pending from {iso(each.effective_at)} ({refusal}); "
                "withdraw those first"
            ) from None


def _schedule(price: Price, changes: Mapping[str, Any], at: datetime) -> None:
    version = price.as_of(at).with_rates({})
    named = {_COLUMNS.get(name, name) for name in (*changes, *revise(version, changes))}
    edit = {name: value for name, value in version.rates.items() if name in named}
    pending = {each.effective_at: each for each in price.pending}
    same_time = pending.get(at, PendingRates(new_id("prt"), at, {}))
    pending[at] = PendingRates(same_time.id, at, same_time.changes | edit)
    _set_pending(price, list(pending.values()))


def _locked_today(price: Price) -> Price:
    """With the pending rates whose time has come as its present ones."""
    price = lock_entry(price)
    while price.pending and (due := price.pending[0]).effective_at <= price.store.now():
        _keep_until(price, due.effective_at)
        price = price.with_rates(due.changes)
        _set_pending(price, price.pending[1:])
    return price


@transaction.atomic
def start_pending_rates(price: Price, now: datetime) -> None:
    """Only what is shown waits for this. A bill asks `Price.as_of`, however late it runs."""
    save_entry(_locked_today(price))


@transaction.atomic
def withdraw_rates(price: Price, pending_id: str) -> Price:
    price = _locked_today(price)
    if pending_id not in (each.id for each in price.pending):
        raise NotFound(f"pending rates '{pending_id[:64]}' not found; they may have taken effect")
    _set_pending(price, [each for each in price.pending if each.id != pending_id])
    return save_entry(price)


def refuse_dating(changed: Collection[str]) -> None:
    if changed:
        raise Invalid(
            "is not a rate, so it cannot change on a date; send it in an edit of its own", min(changed)
        )


@transaction.atomic
def update_price(price: Price, *, effective_at: datetime | None = None, **changes: Any) -> Price:
    """A metered price's new rates reach open periods, or those that start from `effective_at`.

    A fixed one's reach new subscriptions.
    """
    meter = lock_entry(price.meter) if price.meter else None
    price, rates = _locked_today(price), {name: value for name, value in changes.items() if is_rate(name)}
    if meter and meter.used and changes.get("settlement", price.settlement) != price.settlement:
        raise Locked("settlement")
    if effective_at:
        effective_at = whole_second(read_time(iso(effective_at), "effective_at"))
        refuse_dating(
            [name for name in changes if name not in rates and getattr(price, name) != changes[name]]
        )
        if not rates:
            raise Invalid("needs a rate to change", "effective_at")
        if effective_at > price.store.now():
            _schedule(price, rates, effective_at)
            return save_entry(price)
        _keep_until(price, effective_at)
    if frozen := [name for name in FROZEN.intersection(changes) if changes[name] != getattr(price, name)]:
        raise Conflict("cannot change; create a new price instead", min(frozen))
    revise(price, changes)
    _revise_former(price, rates, effective_at or EARLIEST)
    _set_pending(price, price.pending)
    return save_entry(price)


def rate_in_words(price: Price) -> str:
    """With its rates by dimension."""
    unit = unit_of(price.meter.event_name if price.meter else "")
    usual = show_rate(price.tariff, price.currency, unit)
    special = [
        f"{value}: {show_rate(msgspec.structs.replace(price.tariff, unit_amount=rate), price.currency, unit)}"
        for value, rate in sorted(price.dimension_rates.items())
    ]
    return "; ".join([*special, f"any other: {usual}"]) if special else usual
