"""Moving a subscription to another product, now or at the end of its period."""

import copy
import math
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

import msgspec
from django.db import transaction

from billing.bill import Bill, Kind, Line, add_up
from billing.invoicing.invoices import issue_invoice
from billing.invoicing.lines import (
    Bounds,
    Fee,
    UnusedTime,
    fee_line,
    seconds_in,
    unused_time_line,
    usage_lines,
)
from billing.invoicing.periods import invoice_period
from billing.invoicing.quotes import Quote, commitment_for, quote_renewal, terms_for
from billing.models import Invoice, InvoiceLine, Refund
from billing.notices.announcements import announce
from billing.payments.collection import collect
from billing.renewals.renewal import prepare_to_close, switch_to
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.times import whole_second
from subscriptions.cycles import Cycle
from subscriptions.locking import lock_subscription
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer
from subscriptions.states import Status, note, open_period, require, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import period_usage


@dataclass(frozen=True)
class Preview:
    effective_at: datetime
    # What would be invoiced at that time.
    bill: Bill


def _is_present_plan(subscription: Subscription, offer: Offer) -> bool:
    return offer.product_id == subscription.product_id and offer.quantity == subscription.items.get().quantity


def _check(subscription: Subscription, offer: Offer, now: datetime) -> None:
    require(subscription, {Status.ACTIVE, Status.TRIALING}, "change the plan of")
    if subscription.period.state != Period.State.OPEN or subscription.period.end <= now:
        raise WrongState("its period is being renewed; try again once it has been")
    if subscription.ends_at:
        raise WrongState("it is set to end; reactivate it first")
    if subscription.items.filter(price__isnull=False).exists():
        raise WrongState(
            "only a subscription to a product alone can change plan, not one with prices as items"
        )
    if offer.currency != subscription.currency:
        raise Invalid(f"must be a product in {subscription.currency}", "product_id")


def _unused_time(subscription: Subscription, at: datetime) -> list[Line]:
    """The share of the current fee that is still to run, net of its discount and of any refund."""
    period = subscription.period
    fees = InvoiceLine.objects.filter(
        invoice__subscription=subscription, kind=Kind.FEE, period_end=period.end
    )
    fee = fees.exclude(invoice__status=Invoice.Status.VOID).select_related("invoice").last()
    if fee is None or fee.period_start is None or not fee.amount:
        return []
    invoice, bill = fee.invoice, fee.invoice.bill
    if invoice.status not in (Invoice.Status.PAID, Invoice.Status.CARRIED):
        raise WrongState(f"invoice {invoice} for the current period must be paid first")
    charged = bill.amount_of(Kind.FEE, Kind.USAGE, Kind.TRUE_UP)
    refunded = sum(refund.amount for refund in invoice.refunds.exclude(status=Refund.Status.FAILED))
    unused = UnusedTime(
        paid=fee.amount * (charged + bill.amount_of(Kind.DISCOUNT)) // charged,
        refunded=math.ceil(Fraction(refunded * bill.subtotal, bill.total or 1)),
        seconds=seconds_in((at, period.end)),
        paid_seconds=seconds_in((fee.period_start, period.end)),
    )
    return (
        [unused_time_line(fee.description, unused, invoice.currency, (at, period.end))]
        if unused.amount
        else []
    )


def _as_agreed(subscription: Subscription, offer: Offer) -> Offer:
    """Another quantity of the same product keeps the price and the interval of the signup."""
    tariff = subscription.items.get().tariff
    if offer.product_id != subscription.product_id or tariff is None:
        return offer
    return msgspec.structs.replace(
        offer,
        base_amount=int(tariff.unit_amount),
        interval=subscription.interval,
        interval_count=subscription.interval_count,
    )


def _fees(subscription: Subscription, offer: Offer, at: datetime) -> tuple[list[Line], Bounds, int]:
    """The new fee and the old one's unused time. Also what the new fee covers, and its cycle's seconds."""
    if (offer.interval, offer.interval_count) == (subscription.interval, subscription.interval_count):
        bounds, cycle = (at, subscription.period.end), subscription.cycle.around(at)
    else:
        bounds = cycle = Cycle(at, offer.interval, offer.interval_count).around(at)
    fee = Fee(offer.tariff, offer.quantity, seconds_in(bounds), seconds_in(cycle))
    lines = [fee_line(offer.description, fee, offer.currency, bounds), *_unused_time(subscription, at)]
    return lines, bounds, fee.cycle_seconds


def _add_up(subscription: Subscription, lines: list[Line], commitment: int = 0) -> Bill:
    terms = terms_for(subscription, commitment=commitment)
    # A fixed discount is once a period. Here it would be once for every change of plan.
    if terms.discount and terms.discount.amount:
        terms = msgspec.structs.replace(terms, discount=None)
    return add_up(lines, terms)


def _cut_short(period: Period, at: datetime) -> Period:
    period.cycle_seconds = period.cycle_seconds or seconds_in((period.start, period.end))
    period.end = at
    return period


def _quote_move(subscription: Subscription, fees: list[Line], at: datetime) -> Quote:
    """The fees, with the old product's usage so far."""
    usage = period_usage(subscription, subscription.period)
    period = _cut_short(copy.copy(subscription.period), at)
    lines = [*fees, *usage_lines(usage.charges, subscription.currency, period)]
    return Quote(_add_up(subscription, lines, commitment_for(subscription, period)), usage)


def _moment(subscription: Subscription, now: datetime) -> datetime:
    return max(whole_second(now), subscription.period.start)


def preview_change(subscription: Subscription, offer: Offer, now: datetime, *, immediately: bool) -> Preview:
    _check(subscription, offer, now)
    offer, at = _as_agreed(subscription, offer), _moment(subscription, now)
    if immediately and subscription.period.is_trial:
        return Preview(at, add_up([], terms_for(subscription)))
    if immediately:
        fees, _, _ = _fees(subscription, offer, at)
        moves = offer.product_id != subscription.product_id
        return Preview(at, _quote_move(subscription, fees, at).bill if moves else _add_up(subscription, fees))
    proposed = copy.copy(subscription)
    proposed.next_offer = offer
    return Preview(subscription.period.end, quote_renewal(proposed).bill)


def _change_now(subscription: Subscription, offer: Offer, now: datetime) -> Invoice | None:
    period, at = subscription.period, _moment(subscription, now)
    if period.is_trial:
        # Nothing has been paid. The usage so far stays on the old product's meters, at their rates.
        switch_to(subscription, offer, period.end, now)
        return None
    fees, bounds, cycle_seconds = _fees(subscription, offer, at)
    if offer.product_id == subscription.product_id:
        # The meters are the same, so the period runs on with one peak, one allowance and one cap.
        switch_to(subscription, offer, at, now)
        return issue_invoice(
            subscription, period, Invoice.Kind.QUANTITY_CHANGE, _add_up(subscription, fees), now
        )
    prepare_to_close(subscription, now)
    quote = _quote_move(subscription, fees, at)
    _cut_short(period, at)
    invoice = invoice_period(subscription, Invoice.Kind.PLAN_CHANGE, quote, now)
    period.state, period.rebillable = Period.State.CLOSED, False
    period.save()
    switch_to(subscription, offer, at, now)
    open_period(subscription, *bounds, cycle_seconds=cycle_seconds)
    return invoice


@transaction.atomic
def change_plan(subscription: Subscription, offer: Offer, now: datetime, *, immediately: bool) -> None:
    """Changing to the present plan only withdraws a change that was scheduled."""
    subscription = lock_subscription(subscription.pk)
    _check(subscription, offer, now)
    offer, invoice = _as_agreed(subscription, offer), None
    if _is_present_plan(subscription, offer):
        if subscription.next_offer is None:
            raise WrongState("the subscription is already on this product, with this quantity")
        note(subscription, now, f"No longer moving to {subscription.next_offer.title}")
        # Events may already have gone to that product's meters, and a repeat of one must still be known.
        subscription.former_product_ids = sorted(
            {*subscription.former_product_ids, subscription.next_offer.product_id}
        )
        subscription.next_offer = None
    elif immediately:
        invoice = _change_now(subscription, offer, now)
    else:
        subscription.next_offer = offer
        note(subscription, now, f"Moving to {offer.title} when the period ends")
    save_subscription(subscription, now)
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
    if invoice:
        collect(subscription, invoice, now)
