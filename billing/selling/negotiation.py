"""Terms that one subscription has instead of its product's."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from django.db import transaction

from billing.gateways.base import minimum_charge
from billing.invoicing.plans import take_next_amount
from billing.notices.announcements import announce
from catalog.foundation.refusals import Invalid, NotFound
from catalog.foundation.times import EARLIEST, iso, whole_second
from catalog.models import Meter, Price, Rates
from catalog.prices import MOST_PENDING, is_rate, revise
from catalog.stores.terms import as_json
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.offers import base_tariff
from subscriptions.states import Status, note, require, save_subscription
from subscriptions.terms import date_subscription
from subscriptions.webhooks.models import EventType
from usage.limits import watch_again
from usage.periods import metered_prices


def check_threshold(amount: int | None, currency: str) -> None:
    if amount is not None and amount < (least := minimum_charge(currency)):
        raise Invalid(f"must be at least {least}, the smallest charge in {currency}", "threshold_amount")


def negotiate_fee(subscription: Subscription, amount: int) -> bool:
    """For each seat, from the next term. The caller holds the lock, and saves. Returns whether that is a change."""
    if amount < 0:
        raise Invalid("must not be negative", "amount")
    if (base := subscription.items.filter(price=None).first()) is None:
        raise Invalid("needs a subscription to a product, whose base fee it replaces", "amount")
    was, offer = subscription.next_amount, subscription.next_offer
    subscription.next_amount = None if base_tariff(amount) == (offer or base).tariff else amount
    changed = subscription.next_amount != was
    if changed and not subscription.has_started:
        subscription.agreed_amount = amount
        take_next_amount(subscription)
    return changed


def negotiable_prices(subscription: Subscription) -> list[Price]:
    """Its metered prices, and those of the product that it is moving to."""
    ahead = metered_prices(subscription, subscription.next_product_id) if subscription.next_product_id else []
    return list(dict.fromkeys([*metered_prices(subscription), *ahead]))


def price_on(subscription: Subscription, meter: Meter) -> Price:
    prices = [price for price in negotiable_prices(subscription) if price.meter_id == meter.pk]
    if not prices:
        raise NotFound(f"this subscription is not priced on meter '{meter.public_id}'")
    if len(prices) > 1:
        raise Invalid(f"this subscription has several prices on meter '{meter.public_id}', so none is meant")
    return prices[0]


def _lock(subscription: Subscription) -> Subscription:
    subscription = lock_subscription(subscription.pk)
    require(subscription, set(Status) - {Status.CANCELLED}, "set the rates of")
    return subscription


def _set(
    subscription: Subscription, price: Price, rates: Rates | None, at: datetime | None, now: datetime
) -> None:
    """They replace whatever held from then until now. Later ones stay, except when it goes back for good."""
    since = whole_second(at) if at else EARLIEST
    dated = {
        datetime.fromisoformat(each): held for each, held in subscription.own_rates.get(str(price.pk), ())
    }
    kept = {each: held for each, held in dated.items() if each < since or (each > now and (rates or at))}
    kept[since] = rates
    if sum(each > now for each in kept) > MOST_PENDING:
        raise Invalid(f"would give it more than {MOST_PENDING} pending rates", "effective_at")
    subscription.own_rates = {
        key: held for key, held in subscription.own_rates.items() if key != str(price.pk)
    }
    if any(kept.values()):
        subscription.own_rates[str(price.pk)] = [[iso(each), kept[each]] for each in sorted(kept)]
    save_subscription(subscription, now)
    date_subscription(subscription, now)
    when = f", for periods from {iso(since, 'seconds')}" if at else ""
    note(subscription, now, f"{price}: {'rates of its own' if rates else 'back to the usual rates'}{when}")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)
    watch_again(subscription, now)


@transaction.atomic
def negotiate_rates(
    subscription: Subscription,
    meter: Meter,
    changes: Mapping[str, Any],
    now: datetime,
    effective_at: datetime | None = None,
) -> Subscription:
    """What `changes` leave out is copied from the product's. With no time they reach the running period."""
    subscription = _lock(subscription)
    price = price_on(subscription, meter)
    if others := [
        name for name, value in changes.items() if not is_rate(name) and getattr(price, name) != value
    ]:
        raise Invalid("is not a rate, and is the same for every subscription", min(others))
    own = price.as_of(effective_at or subscription.period.start).with_rates({})
    allowance = {"settlement": Price.Settlement.BASE_PLUS_OVERAGE} if changes.get("included_units") else {}
    revise(own, {**allowance, **changes})
    _set(subscription, price, as_json(own.rates), effective_at, now)
    return subscription


@transaction.atomic
def end_negotiated_rates(
    subscription: Subscription, meter: Meter, now: datetime, effective_at: datetime | None = None
) -> None:
    subscription = _lock(subscription)
    price = price_on(subscription, meter)
    if str(price.pk) not in subscription.own_rates:
        raise NotFound(f"this subscription has no rates of its own for meter '{meter.public_id}'")
    _set(subscription, price, None, effective_at, now)
