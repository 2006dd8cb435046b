"""A period's usage: which segments it has, at which rates, and what they come to."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import msgspec
from django.db.models import Q

from catalog.meters import product_meter_prices
from catalog.models import Price
from subscriptions.models import Period, Subscription
from usage.models import Segment, SegmentQuerySet
from usage.rating import Carry, Charge, Rate, carry_in, carry_out, charge_usage
from usage.tallies import Tallies, read_tallies


@dataclass(frozen=True)
class Usage:
    segment_ids: list[int]
    rates: list[Rate]
    tallies: Tallies
    charges: list[Charge]

    @property
    def amount(self) -> int:
        return sum(charge.amount for charge in self.charges)


def metered_prices(subscription: Subscription, product_id: int | None = None) -> list[Price]:
    """Its product's own meters, or those of `product_id`, and its metered items."""
    own = Q(product_id=product_id or subscription.product_id, interval="", currency=subscription.currency)
    items = [item.price_id for item in subscription.items.all() if item.tariff_fields is None]
    return list(Price.objects.filter(own | Q(pk__in=items)).select_related("meter").order_by("pk"))


def horizon(subscription: Subscription) -> datetime:
    """Usage meant for a period that starts before this joins the current one."""
    held = subscription.period.state == Period.State.HELD and not subscription.in_final_period
    return subscription.next_bounds[1] if held else subscription.period.end


def waiting_for_current_period(subscription: Subscription) -> SegmentQuerySet:
    waiting = Segment.objects.waiting().filter(subscription=subscription)
    return waiting.filter(rebill_at=None, starts_at__lt=horizon(subscription))


def waiting_to_rebill(period: Period) -> SegmentQuerySet:
    late = Segment.objects.filter(subscription_id=period.subscription_id, rebill_at__isnull=False)
    return late.filter(starts_at=period.start)


def carried_into(period: Period) -> list[Carry]:
    before = Period.objects.filter(subscription_id=period.subscription_id, number=period.number - 1)
    return msgspec.convert(before.values_list("carried_out", flat=True).first() or [], list[Carry])


def price_segments(
    subscription: Subscription,
    segment_ids: Collection[int],
    rates: list[Rate],
    carried: Collection[Carry] = (),
) -> Usage:
    tallies = read_tallies(segment_ids)
    # Usage on a meter that the rates do not know, after a plan change or a first close, has its own price.
    if strays := tallies.keys() - {rate.meter_id for rate in rates}:
        prices = product_meter_prices().filter(meter_id__in=strays, currency=subscription.currency)
        rates = [*rates, *map(Rate.of, prices.order_by("pk"))]
    carry_in(tallies, carried)
    return Usage(sorted(segment_ids), rates, tallies, charge_usage(rates, tallies))


def period_usage(subscription: Subscription, period: Period) -> Usage:
    """With everything that is waiting to join the period. Projections and invoices both come from here."""
    is_current = period.pk == subscription.current_period_id and period.state != Period.State.CLOSED
    waiting = waiting_for_current_period(subscription) if is_current else waiting_to_rebill(period)
    segments = Segment.objects.filter(Q(period=period) | Q(pk__in=waiting), subscription=subscription)
    if period.rates is None:
        rates = [Rate.of(price) for price in metered_prices(subscription)]
    else:
        rates = msgspec.convert(period.rates, list[Rate])
    may_carry = period.number > 1 and any(rate.aggregation == "SUM" for rate in rates)
    carried = carried_into(period) if may_carry else []
    return price_segments(subscription, list(segments.values_list("pk", flat=True)), rates, carried)


def seal(period: Period, usage: Usage) -> None:
    """Gives the usage to the period for good, and freezes its rates. The caller holds the lock and saves."""
    if usage.segment_ids:
        Segment.objects.filter(pk__in=usage.segment_ids).update(sealed=True, period=period, rebill_at=None)
    period.rates = msgspec.to_builtins(usage.rates)
    period.carried_out = msgspec.to_builtins(carry_out(usage.charges))


def stop_rebilling(period: Period) -> None:
    """Late events that were waiting to reissue the period's invoice go to the next invoice instead."""
    if period.rebillable:
        period.rebillable = False
        period.save(update_fields=["rebillable"])
        waiting_to_rebill(period).update(sealed=True, rebill_at=None)


def forgo_waiting(subscription: Subscription, reason: str) -> None:
    waiting = Segment.objects.waiting().filter(subscription=subscription)
    waiting.update(sealed=True, rebill_at=None, unbilled_reason=reason)


def refresh_rates(period: Period) -> None:
    """Replaces the period's frozen rates with what the same prices are now. The caller saves."""
    price_ids = [rate.price_id for rate in msgspec.convert(period.rates, list[Rate])]
    prices = Price.objects.filter(pk__in=price_ids).select_related("meter").order_by("pk")
    period.rates = msgspec.to_builtins([Rate.of(price) for price in prices])


def usage_joined_by(subscription: Subscription, start: datetime, rebill_at: datetime | None) -> Usage:
    """The usage that an event for the period from `start` would be billed with."""
    if rebill_at:
        return period_usage(subscription, subscription.periods.get(number=subscription.period.number - 1))
    if start < horizon(subscription):
        return period_usage(subscription, subscription.period)
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at=start)
    rates = [Rate.of(price) for price in metered_prices(subscription, subscription.next_product_id)]
    return price_segments(subscription, list(ahead.values_list("pk", flat=True)), rates)


def amount_ahead(subscription: Subscription) -> int:
    """What the usage that waits for periods after the current one comes to."""
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at__gte=horizon(subscription))
    starts = set(ahead.values_list("starts_at", flat=True))
    return sum(usage_joined_by(subscription, start, None).amount for start in starts)
