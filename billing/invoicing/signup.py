"""Creates a subscription, opens its first period, and issues its signup invoice when it starts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

import msgspec

from billing.bill import Bill, add_up
from billing.invoicing.invoices import issue_invoice
from billing.invoicing.lines import Bounds, item_lines, trial_line
from billing.invoicing.quotes import bill_settings_for
from billing.models import Invoice
from catalog.calendars import check_calendar_interval, check_zone
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Invalid
from catalog.models import Price, Product
from subscriptions.customers import lock_unerased_customer
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.models import Customer, Item, Subscription
from subscriptions.offers import Offer, bills_usage_monthly
from subscriptions.states import Status, add_to_timeline, change_status, open_period, save_subscription
from usage.attribution import attribute_events_to_subscription
from usage.limits import fire_alerts
from usage.periods import metered_prices

MAX_ITEMS = 50
# The longest that a subscription with a set number of `cycles` can run, in days, weeks, months or years.
MAX_INTERVALS = 5000
# How far from now a start can be, in the past or the future.
FARTHEST_START = timedelta(days=10 * 366)


@dataclass(frozen=True)
class Signup:
    """A request for a new subscription: to a product's offer, to prices with their quantities, or to both."""

    offer: Offer | None = None
    items: Sequence[tuple[Price, int]] = ()
    # Now by default. It can be in the past or the future.
    start_at: datetime | None = None
    # Whether a backdated start bills the periods that have already ended. By default it does not, since a
    # customer who is being migrated has paid for them elsewhere.
    bill_past_periods: bool = False
    # If neither of these two is set, the longest trial of the offer and the prices applies.
    trial_days: int | None = None
    trial_end: datetime | None = None
    # The subscription ends by itself after this many terms.
    cycles: int | None = None
    # Whether it is set from the start to end with its trial, or else with its first term.
    one_period: bool = False
    # Values for any other fields of `Subscription`, by name.
    settings: dict[str, Any] = field(default_factory=dict)


def _includes_tax(source: Offer | Price) -> bool:
    return (source if isinstance(source, Offer) else source.product).tax_inclusive


def check_item(price: Price, quantity: int) -> None:
    """Raises `Invalid` unless the price can be a subscription's item, with this quantity."""
    if not price.interval or not price.product.on_sale:
        raise Invalid(f"cannot include '{price.public_id}', which is not on sale", "items")
    if price.meter_id and quantity != 1:
        raise Invalid(f"must give the metered price '{price.public_id}' the quantity 1", "items")


def check_meter_names(subscription: Subscription) -> None:
    """Raises `Invalid` if two of the subscription's meters have the same event name."""
    names = Counter(
        meter.event_name for meter in {price.meter for price in metered_prices(subscription)} if meter
    )
    if clashes := [name for name, count in names.items() if count > 1]:
        raise Invalid(f"would give the subscription two meters named '{clashes[0]}'", "items")


def price_item(subscription: Subscription, price: Price, quantity: int, at: datetime) -> Item:
    """Returns an unsaved item for a price. A fixed price's tariff is frozen as it is at the time `at`."""
    tariff = None if price.meter_id else msgspec.to_builtins(price.as_of(at).tariff)
    return Item(
        subscription=subscription,
        price=price,
        description=str(price),
        quantity=quantity,
        tariff_fields=tariff,
    )


def _check_items(signup: Signup) -> Offer | Price:
    """Checks that the offer and prices agree. Returns the first, which sets the currency and interval."""
    prices = [price for price, _ in signup.items]
    sources: list[Offer | Price] = [signup.offer] if signup.offer else []
    sources.extend(prices)
    if not sources or len(prices) > MAX_ITEMS:
        raise Invalid(f"must hold 1 to {MAX_ITEMS} prices", "items")
    if len({(source.currency, source.interval, source.interval_count) for source in sources}) > 1:
        raise Invalid("must all have the same currency and billing interval", "items")
    if len({_includes_tax(source) for source in sources}) > 1:
        raise Invalid("must all include tax, or all be before tax", "items")
    if len(set(prices)) < len(prices):
        raise Invalid("must not name a price twice", "items")
    for price, quantity in signup.items:
        check_item(price, quantity)
    return sources[0]


def _commitment(source: Offer | Price) -> int:
    """Returns the product's minimum commitment, or 0 for a price in another currency than its product's."""
    if isinstance(source, Offer):
        return source.commitment
    return source.product.commitment if source.product.currency == source.currency else 0


def _timing(source: Offer | Price) -> dict[str, Any]:
    """Returns the subscription fields that say how its periods fall, as the product sets them."""
    if isinstance(source, Offer):
        return {name: getattr(source, name) for name in ("usage_monthly", "calendar", "timezone")}
    product = source.product
    return {
        "usage_monthly": bills_usage_monthly(product, source.interval, source.interval_count),
        "calendar": product.anchor == Product.Anchor.CALENDAR,
        "timezone": product.timezone,
    }


def _trial_end(signup: Signup, start: datetime) -> datetime | None:
    if signup.trial_end:
        if not start < whole_second(signup.trial_end) <= start + timedelta(days=730):
            raise Invalid("must be after the start, and within two years of it", "trial_end")
        return whole_second(signup.trial_end)
    days = signup.trial_days
    if days is None:
        days = max(
            [signup.offer.trial_days if signup.offer else 0, *(price.trial_days for price, _ in signup.items)]
        )
    return start + timedelta(days=days) if days else None


def base_item(subscription: Subscription, offer: Offer) -> Item:
    """Returns an unsaved item for the offer's base fee."""
    tariff = msgspec.to_builtins(offer.tariff)
    return Item(
        subscription=subscription,
        description=offer.description,
        quantity=offer.quantity,
        tariff_fields=tariff,
    )


def _first_period(subscription: Subscription, since: datetime) -> Bounds:
    """Returns the bounds of the trial or period containing `since`, and sets `billed_from` to its start."""
    trial_end = subscription.trial_end
    if trial_end and since < trial_end:
        bounds = (subscription.started_at, trial_end)
    else:
        bounds = subscription.cycle.bounds_at(since)
    subscription.billed_from = bounds[0]
    return bounds


def move_pending_start(subscription: Subscription, start: datetime) -> None:
    """Moves the start of a pending subscription, and replaces its first period. A trial keeps its length."""
    start, period = whole_second(start), subscription.period
    if subscription.trial_end:
        trial_length = subscription.trial_end - subscription.started_at
        subscription.trial_end = start + trial_length
    subscription.started_at = start
    subscription.anchor = subscription.trial_end or start
    subscription.current_period = None
    subscription.save()
    period.delete()
    open_period(subscription, *_first_period(subscription, start), is_trial=period.is_trial)


def create_pending_subscription(customer: Customer, signup: Signup, now: datetime) -> Subscription:
    """Creates a pending subscription with its items and first period. `begin_subscription` starts it.

    This locks the customer, so it must be called inside a transaction.
    """
    source = _check_items(signup)
    start = whole_second(signup.start_at or now)
    if abs(start - now) > FARTHEST_START:
        raise Invalid("must be within ten years of now", "start_at")
    trial_end = _trial_end(signup, start)
    lock_unerased_customer(customer)
    subscription = Subscription(
        store=customer.store,
        customer=customer,
        product_id=source.product_id,
        currency=source.currency,
        interval=source.interval,
        interval_count=source.interval_count,
        commitment=_commitment(source),
        tax_inclusive=_includes_tax(source),
        anchor=trial_end or start,
        started_at=start,
        trial_end=trial_end,
        created_at=now,
        updated_at=now,
    )
    for name, value in (_timing(source) | signup.settings).items():
        setattr(subscription, name, value)
    check_zone(subscription.timezone)
    if subscription.calendar:
        check_calendar_interval(subscription.interval, subscription.interval_count)
    if subscription.agreed_amount is not None:
        if signup.offer is None:
            raise Invalid("needs a product, whose base fee it replaces", "amount")
        signup = replace(
            signup, offer=msgspec.structs.replace(signup.offer, base_amount=subscription.agreed_amount)
        )

    bill_since = start if signup.bill_past_periods else max(start, now)
    first_start, first_end = _first_period(subscription, bill_since)
    if signup.cycles:
        if signup.cycles * subscription.interval_count > MAX_INTERVALS:
            raise Invalid(f"must come to at most {MAX_INTERVALS} intervals", "cycles")
        subscription.ends_at = subscription.term_ends_at = subscription.term.boundary(signup.cycles)
        if subscription.ends_at < first_end:
            raise Invalid("would all have ended before now", "cycles")
    is_trial = first_end == trial_end
    if signup.one_period:
        subscription.ends_at = first_end if is_trial else subscription.term.bounds_at(first_start)[1]
    subscription.save()
    open_period(subscription, first_start, first_end, is_trial=is_trial)

    items = [base_item(subscription, signup.offer)] if signup.offer else []
    items += [price_item(subscription, price, quantity, start) for price, quantity in signup.items]
    Item.objects.bulk_create(items)
    check_meter_names(subscription)
    save_subscription(subscription, now)
    return subscription


def begin_subscription(
    subscription: Subscription, now: datetime, *, prepaid: Bill | None = None
) -> Invoice | None:
    """Starts a pending subscription, and returns its signup invoice for the caller to collect.

    Returns None if there is no fixed fee to invoice. In a trial the invoice is for 0. `prepaid` is the bill
    that a checkout has already charged: it is issued with only its dates set, and uses no account credit.
    """
    period = subscription.period
    bounds = (period.start, period.end) if period.is_trial else subscription.term.bounds_at(period.start)
    change_status(subscription, Status.TRIALING if period.is_trial else Status.ACTIVE)
    subscription.has_started = True
    add_to_timeline(subscription, now, "Trial started" if period.is_trial else "Started")
    record_subscription_terms(subscription, now, Cause.START)
    attribute_events_to_subscription(subscription)
    fire_alerts(subscription, now)

    invoice = None
    if prepaid:
        lines = [msgspec.structs.replace(prepaid.lines[0], period_start=bounds[0], period_end=bounds[1])]
        bill = msgspec.structs.replace(prepaid, lines=lines + prepaid.lines[1:])
        invoice = issue_invoice(subscription, period, Invoice.Kind.SIGNUP, bill, now, use_credit=False)
    elif fees := item_lines(subscription, bounds, subscription.term):
        lines = (
            [trial_line(subscription.product.title, subscription.currency, bounds)]
            if period.is_trial
            else fees
        )
        invoice = issue_invoice(
            subscription, period, Invoice.Kind.SIGNUP, add_up(lines, bill_settings_for(subscription)), now
        )
    save_subscription(subscription, now)
    return invoice
