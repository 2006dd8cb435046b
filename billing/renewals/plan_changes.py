"""Changes a subscription's product or number of seats, now or at the end of its term, and previews that.

`billing.invoicing.proration` works out what a change in mid-period costs.
"""

import copy
from dataclasses import dataclass
from datetime import datetime

import msgspec
from django.db import transaction
from django.db.models import Q

from billing.bill import Bill, add_up
from billing.invoicing.invoices import issue_invoice
from billing.invoicing.periods import invoice_period
from billing.invoicing.plan_switching import offer_for, snapshot_before_change, switch_to_offer
from billing.invoicing.proration import cut_short, prorate
from billing.invoicing.quotes import Quote, bill_settings_for, fees_of_term, quote_renewal
from billing.models import Invoice
from billing.notices.webhooks import publish_webhook
from billing.payments.collection import collect
from billing.payments.threshold_surplus import return_threshold_surplus
from billing.renewals.renewal import end_grace, prepare_to_close, refuse_if_awaiting_review
from catalog.calendars import check_calendar_interval
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Invalid, WrongState
from catalog.models import Meter, Product
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.locking import lock_subscription, subscriptions_with_relations
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer
from subscriptions.states import Status, add_to_timeline, open_period, require_status, save_subscription
from subscriptions.webhooks.models import EventType
from usage.limits import fire_alerts
from usage.models import Total
from usage.periods import metered_prices


@dataclass(frozen=True)
class PlanChangePreview:
    """What a change of plan would cost, and when it would take effect."""

    effective_at: datetime
    # What would be invoiced at that time. For an immediate change, the credit for unused time is subtracted.
    bill: Bill
    # The credit for unused time, with its tax.
    unused_time: int = 0
    # For an immediate, prorated change: the bill as it would be invoiced, without that credit.
    invoice: Bill | None = None


def _is_present_plan(subscription: Subscription, offer: Offer) -> bool:
    return offer.product_id == subscription.product_id and offer.quantity == subscription.items.get().quantity


def _check_offer(subscription: Subscription, offer: Offer) -> None:
    """Raises unless the subscription is of a kind that can change plan, and the offer fits it."""
    require_status(subscription, {Status.ACTIVE, Status.TRIALING}, "change the plan of")
    if subscription.ends_at:
        raise WrongState("it is set to end; reactivate it first")
    if subscription.items.filter(price__isnull=False).exists():
        raise WrongState(
            "only a subscription to a product alone can change plan, not one with prices as items"
        )
    if any(cover.price_id is None for cover in subscription.covers):
        raise WrongState(
            "its seats were changed as an item in this term, so its plan can change after the renewal"
        )
    if offer.currency != subscription.currency:
        raise Invalid(f"must be a product in {subscription.currency}", "product_id")
    if offer.tax_inclusive != subscription.tax_inclusive and offer.product_id != subscription.product_id:
        how = "include tax" if subscription.tax_inclusive else "are before tax"
        raise Invalid(
            f"must be a product whose prices {how}, since one invoice will have both plans", "product_id"
        )
    if subscription.calendar:
        try:
            check_calendar_interval(offer.interval, offer.interval_count)
        except Invalid:
            raise Invalid(
                "has an interval that does not fit the calendar, which this subscription follows",
                "product_id",
            ) from None


def _check_can_change(subscription: Subscription, offer: Offer, now: datetime) -> None:
    """Raises unless the plan can change now: the offer must fit, and the period must be running."""
    _check_offer(subscription, offer)
    refuse_if_awaiting_review(subscription)
    if subscription.renewal_is_waiting(now):
        raise WrongState(
            "its renewal waits for late events, and a change would issue it first; approve it to preview one"
        )
    if subscription.period.state != Period.State.OPEN or subscription.period.end <= now:
        raise WrongState("its period is being renewed; try again once it has been")


def _effective_time(subscription: Subscription, now: datetime) -> datetime:
    """Returns when an immediate change takes effect: on a whole second, and not before the period's start."""
    return max(whole_second(now), subscription.period.start)


def _as_agreed(subscription: Subscription, offer: Offer) -> Offer:
    """Returns the offer, but at the price and interval agreed at signup if only the seats change."""
    same = offer.product_id == subscription.product_id
    return offer_for(subscription, subscription.product, offer.quantity) if same else offer


def _set_next_offer(subscription: Subscription, offer: Offer | None) -> None:
    """Schedules a change, or withdraws it if `offer` is None.

    A fee that was negotiated for the next term is dropped if that term's product changes.
    """
    old_product_id = subscription.next_product_id or subscription.product_id
    new_product_id = offer.product_id if offer else subscription.product_id
    if old_product_id != new_product_id:
        subscription.next_amount = None
    subscription.next_offer = offer


def preview_change(
    subscription: Subscription, offer: Offer, now: datetime, *, immediately: bool
) -> PlanChangePreview:
    """Returns what `change_plan` would invoice, without changing anything."""
    _check_can_change(subscription, offer, now)
    offer, at = _as_agreed(subscription, offer), _effective_time(subscription, now)
    if immediately and subscription.period.is_trial:
        return PlanChangePreview(at, add_up([], bill_settings_for(subscription)))
    if immediately:
        proration = prorate(subscription, offer, at)
        repayment = proration.freed.repayment
        return PlanChangePreview(at, proration.net_bill, repayment.amount if repayment else 0, proration.bill)
    proposed = copy.copy(subscription)
    _set_next_offer(proposed, offer)
    if subscription.period.ends_term:
        return PlanChangePreview(subscription.period.end, quote_renewal(proposed).bill)
    # The term ends in a later month, whose usage is not known yet. So the preview has only the fees.
    end = subscription.term_end
    fees = fees_of_term(
        proposed, subscription.term.changed_to(offer.interval, offer.interval_count, end), end
    )
    return PlanChangePreview(end, add_up(fees, bill_settings_for(subscription)))


def dropped_meters(subscription: Subscription, offer: Offer) -> list[Meter]:
    """Returns the meters that are in use, but whose events the offer's product would reject.

    A meter is in use if it has usage in this period or the last, or has a level that carries over.
    """
    kept = {price.meter.event_name for price in metered_prices(subscription, offer.product_id) if price.meter}
    since = subscription.periods.filter(number__gte=subscription.period.number - 1).earliest("start").start
    lately = Q(segment__starts_at__gte=since) | Q(meter__carries_over=True)
    used = Total.objects.filter(lately, segment__subscription=subscription).values("meter")
    present = Meter.objects.filter(pk__in=[price.meter_id or 0 for price in metered_prices(subscription)])
    return list(present.filter(pk__in=used).exclude(event_name__in=kept).order_by("pk"))


def requested_offer(
    subscription: Subscription, product: Product | None, quantity: int | None, *, immediately: bool
) -> Offer:
    """Returns the offer for a request that may leave out the product or the quantity, which then stays.

    There is one exception. A new quantity alone, for the next period, applies to the product that is already
    scheduled for that period.
    """
    seats = subscription.items.all()[0].quantity
    new_seats = quantity or seats
    scheduled_product = subscription.next_product if not immediately and new_seats != seats else None
    return offer_for(subscription, product or scheduled_product or subscription.product, new_seats)


def _switch_now(subscription: Subscription, offer: Offer, start: datetime, now: datetime) -> None:
    """Switches the plan, and records a version of the subscription's terms.

    A change of seats leaves a scheduled change in place. If that change was to keep the seats as they were,
    it takes the new number.
    """
    scheduled = subscription.next_offer if offer.product_id == subscription.product_id else None
    if scheduled and scheduled.quantity == subscription.items.get().quantity:
        scheduled = msgspec.structs.replace(scheduled, quantity=offer.quantity)
    if offer.product_id != subscription.product_id:
        subscription.next_amount = None
    switch_to_offer(subscription, offer, start, now)
    if scheduled and not _is_present_plan(subscription, scheduled):
        subscription.next_offer = scheduled
    record_subscription_terms(subscription, now, Cause.CHANGE)


def _change_now(subscription: Subscription, offer: Offer, now: datetime) -> Invoice | None:
    """Makes an immediate change, and returns its invoice. In a trial there is none."""
    period, at = subscription.period, _effective_time(subscription, now)
    if period.is_trial:
        # Nothing has been paid. The usage so far stays on the old product's meters, at their rates.
        if offer.product_id != subscription.product_id:
            period.products_left = [*period.products_left, [subscription.product_id, at.isoformat()]]
            period.save(update_fields=["products_left"])
        _switch_now(subscription, offer, period.end, now)
        return None
    if offer.product_id != subscription.product_id:
        prepare_to_close(subscription, now)
    proration = prorate(subscription, offer, at)
    if proration.usage:
        return_threshold_surplus(subscription, subscription.period, proration.bill, now)
    before, term = snapshot_before_change(subscription), subscription.term
    _switch_now(subscription, offer, at, now)
    # A coupon lasts for a number of periods, and the running period has normally been counted already. This
    # invoice uses up another only if it is the first that the coupon discounts, or if it starts a new billing
    # interval.
    if proration.uses_coupon and (not subscription.coupon_periods_used or subscription.term != term):
        subscription.coupon_periods_used += 1

    bill, unused_time = proration.bill, proration.freed.repayment
    if proration.usage is None:
        # The meters are the same, so the period runs on with one peak, one allowance and one cap.
        kind = Invoice.Kind.QUANTITY_CHANGE
        return issue_invoice(subscription, period, kind, bill, now, unused_time=unused_time, before=before)
    cut_short(period, at)
    quote = Quote(bill, proration.usage)
    invoice = invoice_period(
        subscription, Invoice.Kind.PLAN_CHANGE, quote, now, unused_time=unused_time, before=before
    )
    period.state = Period.State.CLOSED
    period.save()
    open_period(subscription, *proration.bounds, cycle_seconds=proration.cycle_seconds)
    fire_alerts(subscription, now)
    return invoice


def _schedule(subscription: Subscription, offer: Offer | None, now: datetime) -> None:
    """Schedules a change for the end of the term, or withdraws the scheduled change if `offer` is None."""
    if offer:
        add_to_timeline(
            subscription,
            now,
            f"Moving to {offer.title} when the {'period' if subscription.period.ends_term else 'term'} ends",
        )
    elif subscription.next_offer:
        add_to_timeline(subscription, now, f"No longer moving to {subscription.next_offer.title}")
    else:
        raise WrongState("the subscription is already on this product, with this quantity")
    _set_next_offer(subscription, offer)
    record_subscription_terms(subscription, now)


def change_plan(subscription: Subscription, offer: Offer, now: datetime, *, immediately: bool) -> None:
    """Changes the subscription's product or seats, either now with proration or at the end of its term.

    Changing to the present plan only withdraws a change that was scheduled. A renewal that is waiting for
    late events is issued first, so call this outside a transaction.
    """
    subscription = subscriptions_with_relations().get(pk=subscription.pk)
    if subscription.renewal_is_waiting(now):
        _check_offer(subscription, offer)
        end_grace(subscription, now)
    _lock_and_change(subscription, offer, now, immediately=immediately)


@transaction.atomic
def _lock_and_change(subscription: Subscription, offer: Offer, now: datetime, *, immediately: bool) -> None:
    subscription = lock_subscription(subscription.pk)
    _check_can_change(subscription, offer, now)
    offer, invoice = _as_agreed(subscription, offer), None
    if _is_present_plan(subscription, offer):
        _schedule(subscription, None, now)
    elif immediately:
        invoice = _change_now(subscription, offer, now)
    else:
        _schedule(subscription, offer, now)
    save_subscription(subscription, now)
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    if invoice:
        collect(subscription, invoice, now)
