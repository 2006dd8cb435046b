"""Creating, checking and editing prices, including changes of rates that take effect on a date.

A price's own columns have its present rates. Its former rates are kept for periods that started before a
dated change, and its pending rates are changes whose date is still to come. `Price.as_of` chooses among them
by a period's start.
"""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

import msgspec
from django.db import transaction
from django.db.models import QuerySet

from catalog.currencies import currency_code
from catalog.entries import lock_entry, save_entry
from catalog.filters import resolve_slice
from catalog.foundation.changes import apply_changes, validate
from catalog.foundation.database.fields import new_id
from catalog.foundation.formats.times import EARLIEST, iso, read_time, whole_second
from catalog.foundation.refusals import Conflict, Invalid, NotFound
from catalog.models import RATE_COLUMNS, FormerRates, Interval, Meter, PendingRates, Price, Product
from catalog.numbers import exact_decimal
from catalog.price_text import show_rate, unit_name
from catalog.pricing import Model, Tier

MAX_TIERS = 50
MAX_PENDING = 24
MAX_DIMENSION_RATES = 100
# The largest `interval_count` for each interval.
MAX_INTERVAL_COUNTS = {Interval.DAILY: 365, Interval.WEEKLY: 260, Interval.MONTHLY: 60, Interval.YEARLY: 5}
# Maps the properties that an edit can name to the JSON columns behind them.
_COLUMNS = {"tiers": "tier_table", "dimension_rates": "dimension_table"}
# These fields never change once the price exists.
IMMUTABLE_FIELDS = frozenset(
    {"currency", "interval", "interval_count", "meter", "plan", "filter_field", "filter_value"}
)

LOCK_REASON = "is locked, because events have been reported against this meter; create a new meter instead"


class FieldLocked(Conflict):
    """The field cannot change, because the meter already has events that the change would reinterpret."""

    def __init__(self, field: str) -> None:
        super().__init__(LOCK_REASON, field)


def item_prices() -> QuerySet[Price]:
    """Returns the prices that a subscription can take as items: all but those of products' own meters."""
    return Price.objects.exclude(interval="").select_related("product__store", "meter", "plan")


def check_interval(interval: str, count: int) -> None:
    """Refuses an interval that is too long. An empty or unknown one is left to the model's validation."""
    if interval not in Interval.values:
        return
    most = MAX_INTERVAL_COUNTS[Interval(interval)]
    if count > most:
        raise Invalid(f"must be at most {most} for a {interval.lower()} interval", "interval_count")


def _check_amount(amount: Decimal, field: str) -> None:
    if exact_decimal(amount, field) < 0:
        raise Invalid("must not be negative", field)


def _check_tiers(tiers: tuple[Tier, ...]) -> None:
    if not 1 <= len(tiers) <= MAX_TIERS:
        raise Invalid(f"must hold 1 to {MAX_TIERS} tiers for a graduated or volume price", "tiers")
    bounds = [tier.up_to for tier in tiers[:-1] if tier.up_to is not None]
    if len(bounds) < len(tiers) - 1 or tiers[-1].up_to is not None:
        raise Invalid("must end with the one tier that has no upper bound", "tiers")
    if any(lower >= upper for lower, upper in pairwise([Decimal(0), *bounds])):
        raise Invalid("must have upper bounds that are above 0 and rise", "tiers")
    for bound in bounds:
        _check_amount(bound, "tiers")
    for tier in tiers:
        _check_amount(tier.unit_amount, "tiers")
        _check_amount(tier.flat_amount, "tiers")


def _check_dimensions(price: Price) -> None:
    field = "dimension_rates"
    if not (price.meter and price.meter.dimension_key):
        raise Invalid("need a meter with a dimension key", field)
    if price.model not in (Model.PER_UNIT, Model.PACKAGE) or price.included_units is not None:
        raise Invalid("need a per-unit or package price with no included units", field)
    if len(price.dimension_rates) > MAX_DIMENSION_RATES or "" in price.dimension_rates:
        raise Invalid(f"must name at most {MAX_DIMENSION_RATES} values, none of them empty", field)
    for rate in price.dimension_rates.values():
        _check_amount(rate, field)


def check_price(price: Price) -> None:
    """Raises `Invalid` if the price's fields are out of range, or do not suit each other or its meter."""
    check_interval(price.interval, price.interval_count)
    _check_amount(price.unit_amount, "unit_amount")
    resolve_slice(price.meter.filters if price.meter else (), price.filter_field, price.filter_value)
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
    """Checks and saves a new price that the caller has built."""
    price.currency = currency_code(price.currency)
    check_price(price)
    return save_entry(price)


def create_price(product: Product, *, interval: str, meter: Meter | None = None, **fields: Any) -> Price:
    """Creates a price that a subscription can take as an item.

    Its meter, if it has one, must be store-wide or belong to the price's own plan.
    """
    if not interval:
        raise Invalid("is required", "interval")
    if meter and meter.product_id and (meter.plan is None or meter.plan != fields.get("plan")):
        raise Invalid("must be a store-wide meter: a product's own meter already has its price", "meter")
    if fields.get("plan") and fields["plan"].product_id != product.pk:
        raise Invalid("belongs to another product", "plan")
    return add_price(Price(store=product.store, product=product, interval=interval, meter=meter, **fields))


def apply_price_changes(price: Price, changes: Mapping[str, Any]) -> set[str]:
    """Applies changes to a price and checks them, without saving. Returns the names of the changed fields.

    Fields that no longer apply are cleared: the allowance on a change to `ARREARS`, and the tiers on a change
    to a model without tiers.
    """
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
    """Returns whether the field is one of a price's rates, which are the fields that can change on a date."""
    return _COLUMNS.get(field, field) in RATE_COLUMNS


def _revise_former(price: Price, changes: Mapping[str, Any], since: datetime) -> None:
    """Applies an edit to the former rates that are in force after `since`.

    The edit thereby also reaches periods that began under those rates. If it is not valid for some former
    rates, these are replaced by all of the present rates.
    """
    revised = []
    for former in price.former:
        if former.until > since:
            version = price.with_rates(former.rates)
            try:
                apply_price_changes(version, changes)
            except Invalid:
                version = price
            former = FormerRates(former.until, version.rates)
        revised.append(former)
    price.former_table = msgspec.to_builtins(revised)


def _keep_until(price: Price, until: datetime) -> None:
    """Adds former rates, so that periods that start before `until` keep the rates that they have now."""
    kept = {former.until: former for former in price.former}
    kept.setdefault(until, FormerRates(until, price.as_of(until - timedelta.resolution).rates))
    price.former_table = msgspec.to_builtins([kept[at] for at in sorted(kept)])


def _set_pending(price: Price, pending: Sequence[PendingRates]) -> None:
    """Stores the pending rates in order of date, and checks that the price will be valid on each date."""
    if len(pending) > MAX_PENDING:
        raise Invalid(f"would give the price more than {MAX_PENDING} pending rates", "effective_at")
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
    """Adds changes to the pending rates for the time `at`, merging them with any already pending for then."""
    version = price.as_of(at).with_rates({})  # Makes a copy, since `as_of` may return the price itself.
    changed = apply_price_changes(version, changes)
    # Keep the fields that the caller named, and also any that `apply_price_changes` cleared as a result.
    named = {_COLUMNS.get(name, name) for name in (*changes, *changed)}
    edit = {name: value for name, value in version.rates.items() if name in named}
    pending = {each.effective_at: each for each in price.pending}
    same_time = pending.get(at, PendingRates(new_id("prt"), at, {}))
    pending[at] = PendingRates(same_time.id, at, same_time.changes | edit)
    _set_pending(price, list(pending.values()))


def _locked_today(price: Price) -> Price:
    """Locks the price, and returns it, unsaved, with any pending rates that are due made its present rates."""
    price = lock_entry(price)
    while price.pending and price.pending[0].effective_at <= price.store.now():
        due = price.pending[0]
        _keep_until(price, due.effective_at)
        price = price.with_rates(due.changes)
        _set_pending(price, price.pending[1:])
    return price


@transaction.atomic
def start_pending_rates(price: Price, now: datetime) -> None:
    """Makes the pending rates that are due the price's present rates. The sweep calls it.

    This only changes what the API and the admin show. Bills ask `Price.as_of`, so they are right however late
    this runs.
    """
    save_entry(_locked_today(price))


@transaction.atomic
def withdraw_rates(price: Price, pending_id: str) -> Price:
    """Cancels pending rates that have not yet taken effect."""
    price = _locked_today(price)
    if pending_id not in (each.id for each in price.pending):
        raise NotFound(f"pending rates '{pending_id[:64]}' not found; they may have taken effect")
    _set_pending(price, [each for each in price.pending if each.id != pending_id])
    return save_entry(price)


def refuse_dating(changed: Collection[str]) -> None:
    """Refuses an edit with an effective date if it changes any of these fields, none of which is a rate."""
    if changed:
        raise Invalid(
            "is not a rate, so it cannot change on a date; send it in an edit of its own", min(changed)
        )


@transaction.atomic
def update_price(price: Price, *, effective_at: datetime | None = None, **changes: Any) -> Price:
    """Edits a price, at once or from `effective_at`.

    Without `effective_at`, a metered price's new rates apply to the periods that are open, and to later ones.
    With it, they apply only to periods that start at or after that time, and only rates may change. A fixed
    price's new rates apply only to new subscriptions.
    """
    meter = lock_entry(price.meter) if price.meter else None
    price = _locked_today(price)
    rates = {name: value for name, value in changes.items() if is_rate(name)}
    if meter and meter.used and changes.get("settlement", price.settlement) != price.settlement:
        raise FieldLocked("settlement")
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
    frozen = [
        name for name in IMMUTABLE_FIELDS.intersection(changes) if changes[name] != getattr(price, name)
    ]
    if frozen:
        raise Conflict("cannot change; create a new price instead", min(frozen))
    apply_price_changes(price, changes)
    _revise_former(price, rates, effective_at or EARLIEST)
    _set_pending(price, price.pending)  # Checks that the pending rates still suit the edited price.
    return save_entry(price)


def rate_in_words(price: Price) -> str:
    """Describes a price's rates, listing any rates by dimension first: "large: ...; any other: ..."."""
    unit = unit_name(price.meter.event_name if price.meter else "")
    usual = show_rate(price.tariff, price.currency, unit)
    special = [
        f"{value}: {show_rate(msgspec.structs.replace(price.tariff, unit_amount=rate), price.currency, unit)}"
        for value, rate in sorted(price.dimension_rates.items())
    ]
    return "; ".join([*special, f"any other: {usual}"]) if special else usual
