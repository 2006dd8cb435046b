"""Switches a subscription to another plan, and undoes the switch if it is not paid for.

A plan, here, is a product and a number of seats. `billing.renewals.plan_changes` decides whether and when a
change happens. The caller holds the subscription's lock, and saves the subscription.
"""

from datetime import datetime
from typing import Any

import msgspec
from msgspec import Struct

from billing.invoicing.signup import base_item
from billing.models import Invoice
from catalog.models import Product
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer, base_tariff, make_offer
from subscriptions.states import Status, add_to_timeline, save_subscription
from usage.periods import stop_rebilling, unseal


class StateBeforeChange(Struct, frozen=True):
    """A subscription's state before a plan change, which is restored if the change is not paid for.

    It is stored in the `before_fields` of the change's invoice. `period_end`, `cycle_seconds` and `short`
    describe the period that was running, and the other fields are the subscription's.
    """

    offer: Offer
    next_offer: Offer | None
    anchor: datetime
    period_end: datetime
    cycle_seconds: int | None
    coupon_id: int | None
    coupon_periods_used: int
    short: str = ""
    next_amount: int | None = None


def current_offer(subscription: Subscription) -> Offer | None:
    """Returns the subscription's plan as it was agreed, whatever has happened to the product since.

    Returns None if the subscription has prices as items.
    """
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
    """Returns the offer that this subscription gets for a product and a number of seats.

    Its present product keeps the agreed price. Taking a product off sale keeps only newcomers out, so the
    present plan and a scheduled one are still available.
    """
    agreed = None
    if product.pk == subscription.product_id:
        agreed = current_offer(subscription)
    elif product.pk == subscription.next_product_id:
        agreed = None if product.on_sale else subscription.next_offer
    return msgspec.structs.replace(agreed, quantity=quantity) if agreed else make_offer(product, quantity)


def _apply_offer(subscription: Subscription, offer: Offer) -> None:
    """Sets the subscription's interval and base fee from the offer, and for a new product its commitment."""
    subscription.interval, subscription.interval_count = offer.interval, offer.interval_count
    subscription.usage_monthly = offer.usage_monthly
    if offer.product_id != subscription.product_id:
        subscription.remember_product(subscription.product_id)
        subscription.product_id = offer.product_id
        subscription.commitment = offer.commitment
    subscription.items.all().delete()
    base_item(subscription, offer).save()


def switch_to_offer(subscription: Subscription, offer: Offer, start: datetime, now: datetime) -> None:
    """Switches the subscription to the offer, and clears any scheduled change.

    If the billing interval changes, its cycles are counted from `start`.
    """
    moved = offer.product_id != subscription.product_id
    if (offer.interval, offer.interval_count) != (subscription.interval, subscription.interval_count):
        subscription.anchor = start
    _apply_offer(subscription, offer)
    subscription.next_offer = None
    add_to_timeline(
        subscription, now, f"Moved to {offer.title}" if moved else f"Quantity changed to {offer.quantity}"
    )


def apply_next_base_fee(subscription: Subscription) -> None:
    """Makes the fee that was negotiated for the next term the subscription's base fee."""
    assert subscription.next_amount is not None
    tariff = msgspec.to_builtins(base_tariff(subscription.next_amount))
    subscription.items.filter(price=None).update(tariff_fields=tariff)
    subscription.next_amount = None


def snapshot_before_change(subscription: Subscription) -> dict[str, Any]:
    """Returns the subscription's present state as a `StateBeforeChange`, in its stored form."""
    offer, period = current_offer(subscription), subscription.period
    assert offer
    before = StateBeforeChange(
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
    """Returns the time by which a plan change's invoice must be paid, or None if there is no change to undo.

    The deadline is when the time that was paid for before the change runs out, or the current period's end if
    that is sooner. Once the subscription has renewed, the change stands and its invoice is an ordinary debt.
    """
    period = subscription.period
    if not invoice.before_fields:
        return None
    # A change of seats stays in its invoice's period. A change of product closes that one and opens the next.
    number_after_change = invoice.period.number
    if invoice.kind == Invoice.Kind.PLAN_CHANGE:
        number_after_change += 1
    if (
        period.number != number_after_change
        or period.state != Period.State.OPEN
        or subscription.status == Status.CANCELLED
    ):
        return None
    return min(period.end, msgspec.convert(invoice.before_fields, StateBeforeChange).period_end)


def _reopen(subscription: Subscription, period: Period, before: StateBeforeChange) -> None:
    """Reopens the period that a plan change cut short, and deletes the period that followed it."""
    period.end, period.cycle_seconds, period.short = before.period_end, before.cycle_seconds, before.short
    period.has_thresholds |= subscription.period.has_thresholds
    period.threshold_mark += subscription.period.threshold_mark
    period.state, period.closed_at = Period.State.OPEN, None
    stop_rebilling(period)
    unseal(period)
    period.save()
    opened, subscription.current_period = subscription.period, period
    subscription.save(update_fields=["current_period"])
    # Its one-off and threshold invoices move to the reopened period, and keep their printed dates.
    opened.invoices.update(period=period)
    opened.delete()


def undo_change(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Restores the plan that the subscription had before a change whose invoice has been voided.

    If the change cut a period short, that period runs on, with all the usage since. Unlike the other
    functions here, this one saves the subscription.
    """
    before = msgspec.convert(invoice.before_fields, StateBeforeChange)
    if invoice.kind == Invoice.Kind.PLAN_CHANGE:
        _reopen(subscription, invoice.period, before)
        subscription.next_amount = before.next_amount
    scheduled = subscription.next_offer
    _apply_offer(subscription, before.offer)
    subscription.anchor = before.anchor
    # Restore the change that was scheduled before, whose seats may have followed the undone change. But keep
    # a move to another product that was scheduled since, and do not bring back a change that was withdrawn
    # since.
    if scheduled is None or (before.next_offer and before.next_offer.product_id == scheduled.product_id):
        withdrawn = scheduled is None and invoice.kind == Invoice.Kind.QUANTITY_CHANGE
        subscription.next_offer = None if withdrawn else before.next_offer
    if subscription.ends_at:
        subscription.ends_at = subscription.term_end
    if subscription.coupon_id == before.coupon_id:
        subscription.coupon_periods_used = min(subscription.coupon_periods_used, before.coupon_periods_used)
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now, Cause.UNDO)
    add_to_timeline(
        subscription,
        now,
        f"Back on {before.offer.title} × {before.offer.quantity}, since {invoice} was not paid",
    )
