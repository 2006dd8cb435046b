"""Sets negotiated terms: a base fee or usage rates that one subscription has instead of its product's."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from django.db import transaction

from billing.gateways.base import minimum_charge
from billing.invoicing.plan_switching import apply_next_base_fee
from billing.notices.webhooks import publish_webhook
from catalog.foundation.formats.times import EARLIEST, iso, whole_second
from catalog.foundation.refusals import Invalid, NotFound
from catalog.models import Meter, Price, Rates
from catalog.prices import MAX_PENDING, apply_price_changes, is_rate
from catalog.stores.dated_terms import as_json
from subscriptions.dated_terms import record_subscription_terms
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.offers import base_tariff
from subscriptions.states import Status, add_to_timeline, require_status, save_subscription
from subscriptions.webhooks.models import EventType
from usage.limits import recheck_limits
from usage.periods import metered_prices


def check_threshold(amount: int | None, currency: str) -> None:
    """Raises Invalid if the amount that triggers a threshold invoice is too small to charge."""
    if amount is None:
        return
    minimum = minimum_charge(currency)
    if amount < minimum:
        raise Invalid(f"must be at least {minimum}, the smallest charge in {currency}", "threshold_amount")


def negotiate_fee(subscription: Subscription, amount: int) -> bool:
    """Sets the base fee for each seat, from the next term on. Returns whether that changed anything.

    A subscription that has not started takes the fee at once. The caller holds the lock, and saves.
    """
    if amount < 0:
        raise Invalid("must not be negative", "amount")
    if (base := subscription.items.filter(price=None).first()) is None:
        raise Invalid("needs a subscription to a product, whose base fee it replaces", "amount")
    previous, offer = subscription.next_amount, subscription.next_offer
    # If the next term would have this fee anyway, no change needs to wait for it.
    already_next_fee = base_tariff(amount) == (offer or base).tariff
    subscription.next_amount = None if already_next_fee else amount
    changed = subscription.next_amount != previous
    if changed and not subscription.has_started:
        subscription.agreed_amount = amount
        apply_next_base_fee(subscription)
    return changed


def negotiable_prices(subscription: Subscription) -> list[Price]:
    """Returns the subscription's metered prices, and those of any product that it is scheduled to move to."""
    ahead = metered_prices(subscription, subscription.next_product_id) if subscription.next_product_id else []
    return list(dict.fromkeys([*metered_prices(subscription), *ahead]))


def price_for_meter(subscription: Subscription, meter: Meter) -> Price:
    """Returns the subscription's price for this meter. Raises if it has none, or more than one."""
    prices = [price for price in negotiable_prices(subscription) if price.meter_id == meter.pk]
    if not prices:
        raise NotFound(f"this subscription is not priced on meter '{meter.public_id}'")
    if len(prices) > 1:
        raise Invalid(f"this subscription has several prices on meter '{meter.public_id}', so none is meant")
    return prices[0]


def _lock(subscription: Subscription) -> Subscription:
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, set(Status) - {Status.CANCELLED}, "set the rates of")
    return subscription


def _save_rates(
    subscription: Subscription, price: Price, rates: Rates | None, at: datetime | None, now: datetime
) -> None:
    """Saves negotiated rates for periods that start at or after `at`, or for all periods if it is None.

    `rates=None` means the product's usual rates. The new entry replaces every entry dated from `at` until
    now. Entries dated in the future are kept, unless `rates` and `at` are both None, which ends the
    negotiated rates altogether.
    """
    since = whole_second(at) if at else EARLIEST
    dated = {
        datetime.fromisoformat(start): entry for start, entry in subscription.own_rates.get(str(price.pk), ())
    }
    keep_future = bool(rates or at)
    kept = {start: entry for start, entry in dated.items() if start < since or (start > now and keep_future)}
    kept[since] = rates
    if sum(start > now for start in kept) > MAX_PENDING:
        raise Invalid(f"would give it more than {MAX_PENDING} pending rates", "effective_at")
    subscription.own_rates = {
        key: entries for key, entries in subscription.own_rates.items() if key != str(price.pk)
    }
    if any(kept.values()):
        subscription.own_rates[str(price.pk)] = [[iso(start), kept[start]] for start in sorted(kept)]
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now)
    when = f", for periods from {iso(since, 'seconds')}" if at else ""
    add_to_timeline(
        subscription, now, f"{price}: {'rates of its own' if rates else 'back to the usual rates'}{when}"
    )
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)
    recheck_limits(subscription, now)


@transaction.atomic
def negotiate_rates(
    subscription: Subscription,
    meter: Meter,
    changes: Mapping[str, Any],
    now: datetime,
    effective_at: datetime | None = None,
) -> Subscription:
    """Gives a subscription its own rates for one meter.

    Any rate that `changes` leaves out is copied from the product's price. The rates apply to periods that
    start at or after `effective_at`. Without it, they apply to the current period too.
    """
    subscription = _lock(subscription)
    price = price_for_meter(subscription, meter)
    others = [name for name, value in changes.items() if not is_rate(name) and getattr(price, name) != value]
    if others:
        raise Invalid("is not a rate, and is the same for every subscription", min(others))
    # `with_rates` makes a copy, so the product's own price is not changed.
    own = price.as_of(effective_at or subscription.period.start).with_rates({})
    allowance = {"settlement": Price.Settlement.BASE_PLUS_OVERAGE} if changes.get("included_units") else {}
    apply_price_changes(own, {**allowance, **changes})
    _save_rates(subscription, price, as_json(own.rates), effective_at, now)
    return subscription


@transaction.atomic
def end_negotiated_rates(
    subscription: Subscription, meter: Meter, now: datetime, effective_at: datetime | None = None
) -> None:
    """Returns a subscription to its product's rates for one meter, at once or from `effective_at`."""
    subscription = _lock(subscription)
    price = price_for_meter(subscription, meter)
    if str(price.pk) not in subscription.own_rates:
        raise NotFound(f"this subscription has no rates of its own for meter '{meter.public_id}'")
    _save_rates(subscription, price, None, effective_at, now)
