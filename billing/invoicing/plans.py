"""Putting a subscription on another plan, and back again. The caller holds its lock, and saves it."""

from datetime import datetime
from typing import Any

import msgspec
from msgspec import Struct

from billing.invoicing.signup import base_item
from billing.models import Invoice
from catalog.models import Product
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer, base_tariff, make_offer
from subscriptions.states import Status, note, save_subscription
from subscriptions.terms import Cause, date_subscription
from usage.periods import stop_rebilling, unseal


class Before(Struct, frozen=True):
    """A subscription as it was before a change, which it goes back to if the change is not paid for."""

    offer: Offer
    next_offer: Offer | None
    anchor: datetime
    period_end: datetime
    cycle_seconds: int | None
    coupon_id: int | None
    coupon_periods_used: int
    short: str = ""
    next_amount: int | None = None


def present_offer(subscription: Subscription) -> Offer | None:
    """The terms agreed at signup, whatever has become of the product. None if it has prices as items."""
    item, *others = subscription.items.all()
    if others or item.price_id or item.tariff is None:
        return None
    return Offer(
        product_id=subscription.product_id,
        title=subscription.product.title,
        currency=subscription.currency,
        base_amount=int(item.tariff.unit_amount),
        quantity=item.quantity,
        commitment=subscription.commitment,
        interval=subscription.interval,
        interval_count=subscription.interval_count,
        trial_days=0,
        usage_monthly=subscription.usage_monthly,
        tax_inclusive=subscription.tax_inclusive,
    )


def offer_for(subscription: Subscription, product: Product, quantity: int) -> Offer:
    """Being off sale keeps only newcomers out: the present plan and a scheduled one are still to be had."""
    agreed = None
    if product.pk == subscription.product_id:
        agreed = present_offer(subscription)
    elif product.pk == subscription.next_product_id:
        agreed = None if product.on_sale else subscription.next_offer
    return msgspec.structs.replace(agreed, quantity=quantity) if agreed else make_offer(product, quantity)


def _put_on(subscription: Subscription, offer: Offer) -> None:
    subscription.interval, subscription.interval_count = offer.interval, offer.interval_count
    subscription.usage_monthly = offer.usage_monthly
    if offer.product_id != subscription.product_id:
        subscription.remember_product(subscription.product_id)
        subscription.product_id = offer.product_id
        subscription.commitment = offer.commitment
    subscription.items.all().delete()
    base_item(subscription, offer).save()


def switch_to(subscription: Subscription, offer: Offer, start: datetime, now: datetime) -> None:
    """Puts the subscription on another product's terms. A new interval counts its cycles from `start`."""
    moved = offer.product_id != subscription.product_id
    if (offer.interval, offer.interval_count) != (subscription.interval, subscription.interval_count):
        subscription.anchor = start
    _put_on(subscription, offer)
    subscription.next_offer = None
    note(subscription, now, f"Moved to {offer.title}" if moved else f"Quantity changed to {offer.quantity}")


def take_next_amount(subscription: Subscription) -> None:
    """The negotiated fee that was waiting becomes the base fee."""
    assert subscription.next_amount is not None
    tariff = msgspec.to_builtins(base_tariff(subscription.next_amount))
    subscription.items.filter(price=None).update(tariff_fields=tariff)
    subscription.next_amount = None


def before_change(subscription: Subscription) -> dict[str, Any]:
    offer, period = present_offer(subscription), subscription.period
    assert offer
    before = Before(
        offer,
        subscription.next_offer,
        subscription.anchor,
        period.end,
        period.cycle_seconds,
        subscription.coupon_id,
        subscription.coupon_periods_used,
        period.short,
        subscription.next_amount,
    )
    return dict(msgspec.to_builtins(before))


def undo_deadline(subscription: Subscription, invoice: Invoice) -> datetime | None:
    """When the time that was paid for before the change runs out. None if there is no change left to undo."""
    period = subscription.period
    opened = (
        invoice.period.number + (invoice.kind == Invoice.Kind.PLAN_CHANGE) if invoice.before_fields else None
    )
    if (
        period.number != opened
        or period.state != Period.State.OPEN
        or subscription.status == Status.CANCELLED
    ):
        return None
    return min(period.end, msgspec.convert(invoice.before_fields, Before).period_end)


def _reopen(subscription: Subscription, period: Period, before: Before) -> None:
    period.end, period.cycle_seconds, period.short = before.period_end, before.cycle_seconds, before.short
    period.has_thresholds |= subscription.period.has_thresholds
    period.threshold_mark += subscription.period.threshold_mark
    period.state, period.closed_at = Period.State.OPEN, None
    stop_rebilling(period)
    unseal(period)
    period.save()
    opened, subscription.current_period = subscription.period, period
    subscription.save(update_fields=["current_period"])
    opened.invoices.update(period=period)  # One-off and threshold invoices, which keep their printed dates.
    opened.delete()


def undo_change(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Its invoice has been voided. The period that it cut short runs on, with all the usage since."""
    before = msgspec.convert(invoice.before_fields, Before)
    if invoice.kind == Invoice.Kind.PLAN_CHANGE:
        _reopen(subscription, invoice.period, before)
        subscription.next_amount = before.next_amount
    scheduled = subscription.next_offer
    _put_on(subscription, before.offer)
    subscription.anchor = before.anchor
    # What has been scheduled since stays, unless it only followed the change's seats.
    if scheduled is None or (before.next_offer and before.next_offer.product_id == scheduled.product_id):
        withdrawn = scheduled is None and invoice.kind == Invoice.Kind.QUANTITY_CHANGE
        subscription.next_offer = None if withdrawn else before.next_offer
    subscription.ends_at = subscription.ends_at and subscription.term_end
    if subscription.coupon_id == before.coupon_id:
        subscription.coupon_periods_used = min(subscription.coupon_periods_used, before.coupon_periods_used)
    save_subscription(subscription, now)
    date_subscription(subscription, now, Cause.UNDO)
    note(
        subscription,
        now,
        f"Back on {before.offer.title} × {before.offer.quantity}, since {invoice} was not paid",
    )
