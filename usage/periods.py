"""A period's usage: which segments it has, at which rates, and what they come to."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial

import msgspec
from django.db.models import Q
from msgspec.structs import replace

from catalog.foundation.fast_sql import fetch
from catalog.foundation.prepared import Prepared, among, given, numbers
from catalog.foundation.steps import next_step
from catalog.models import Price
from catalog.pricing import ZERO
from subscriptions.models import Period, Subscription
from usage.levels import Spans, Window, read_level
from usage.models import Segment, SegmentQuerySet, Voiding
from usage.namesakes import join_tallies, offset_negative_sums, place_strays
from usage.rating import Carry, Charge, Rate, carry_in, carry_out, charge_usage, hold_to_cap, rated_values
from usage.tallies import Tallies, Tally, read_tallies

_PRICES = Prepared(
    lambda: (
        Price.objects.filter(
            Q(product=given("product"), interval="", currency=given("currency", "text")) | among("pk", "more")
        )
        .select_related("meter")
        .order_by("pk")
    )
)
_CARRIED_OUT = Prepared(
    lambda: Period.objects.filter(subscription=given("subscription"), number=given("number")).values_list(
        "carried_out"
    )
)
_WITH_WAITING = Prepared(
    lambda: (
        Segment.objects.filter(subscription=given("subscription"), period=given("period"))
        | _waiting_before(given("subscription"), given("horizon", "timestamptz"))
    ).values_list("pk")
)
_SEAL = """
    UPDATE usage_segment SET sealed = true, period_id = %(period)s::bigint, rebill_at = NULL
    WHERE id = ANY(%(ids)s::bigint[]) RETURNING id
"""


@dataclass(frozen=True)
class Usage:
    segment_ids: list[int]
    rates: list[Rate]
    tallies: Tallies
    charges: list[Charge]
    cap: int | None = None
    # Negative sums of meters that these rates do not price, which wait for a plan that does.
    passed_on: list[Carry] = field(default_factory=list)
    window: Window | None = None

    @property
    def amount(self) -> int:
        return sum(charge.amount for charge in self.charges)

    @property
    def carried_on(self) -> list[Carry]:
        return [*carry_out(self.charges), *self.passed_on]


def metered_prices(
    subscription: Subscription, product_id: int | None = None, *, also: Collection[int] = ()
) -> list[Price]:
    """Its product's own meters, or those of `product_id`, and its metered items."""
    items = [item.price_id for item in subscription.read_items() if item.price_id and not item.tariff_fields]
    return _PRICES.objects(
        product=product_id or subscription.product_id,
        currency=subscription.currency,
        more=numbers([*items, *also]),
    )


def rate_for(subscription: Subscription, start: datetime, price: Price) -> Rate:
    """For the subscription's period from `start`."""
    own = subscription.own_rates_at(price.pk, start)
    return Rate.of(price.with_rates(own) if own else price.as_of(start))


def window_of(period: Period, segment_ids: Collection[int], *, until: datetime | None = None) -> Window:
    """With `until`, as it would be if it were cut short then."""
    # A period knows its own events and earlier periods', and before it is invoiced those that wait to rebill one.
    earlier = Q(period__number__lt=period.number) | Q(pk__in=segment_ids)
    if period.state == Period.State.OPEN:
        earlier |= Q(rebill_at__isnull=False)
    known = Segment.objects.filter(earlier, subscription=period.subscription_id).values_list("pk", flat=True)
    whole = period.cycle_seconds or ((period.end - period.start) // timedelta(seconds=1) if until else None)
    cut = until is not None or period.short == Period.Short.CUT
    return Window(period.subscription_id, period.start, until or period.end, whole, cut, known)


def horizon(subscription: Subscription) -> datetime:
    """Usage meant for a period that starts before this joins the current one."""
    held = subscription.period.state == Period.State.HELD and not subscription.in_final_period
    return subscription.next_bounds[1] if held else subscription.period.end


def _waiting_before(subscription_id: int, start: datetime) -> SegmentQuerySet:
    return Segment.objects.waiting().filter(subscription=subscription_id, rebill_at=None, starts_at__lt=start)


def waiting_for_current_period(subscription: Subscription) -> SegmentQuerySet:
    return _waiting_before(subscription.pk, horizon(subscription))


def waiting_to_rebill(period: Period) -> SegmentQuerySet:
    late = Segment.objects.filter(subscription_id=period.subscription_id, rebill_at__isnull=False)
    # A change at a period's very start leaves two periods with that start.
    return late.filter(starts_at=period.start) if period.rebillable else late.none()


def carried_into(period: Period) -> list[Carry]:
    before = _CARRIED_OUT.rows(subscription=period.subscription_id, number=period.number - 1)
    return msgspec.convert(before[0][0] if before else [], list[Carry])


def price_segments(
    subscription: Subscription,
    segment_ids: Collection[int],
    rates: list[Rate],
    carried: Collection[Carry] = (),
    *,
    cap: int | None = None,
    is_trial: bool = False,
    window: Window | None = None,
) -> Usage:
    """In a trial, each product's usage is priced on its own meters."""
    tallies = read_tallies(segment_ids, rated := rated_values(rates))
    rate_of = partial(rate_for, subscription, window.start) if window else Rate.of
    owing = [meter_id for meter_id, _, _ in carried]
    rates = place_strays(rates, tallies.keys(), owing, join=not is_trial, rate_of=rate_of)
    if rated_values(rates) != rated:
        tallies = read_tallies(segment_ids, rated_values(rates))
    priced = {meter_id for rate in rates for meter_id in rate.meter_ids}
    carry_in(tallies, carried)
    for rate in rates:
        if rate.joined:
            join_tallies(rate, tallies, segment_ids)
    for at, rate in enumerate(rates):
        if rate.carries_over and window:
            level = Tally(level=read_level(window, rate.event_name, rate.aggregation, spans=rate.spans))
            tallies[rate.meter_id][""] = tallies[rate.meter_id].get("", Tally()) + level
            rates[at] = replace(rate, share=window.share_of(rate.spans)) if rate.weighted else rate
    if is_trial:
        offset_negative_sums(rates, tallies)
    charges = hold_to_cap(charge_usage(rates, tallies), cap)
    passed_on = [carry for carry in carried if carry[0] not in priced]
    return Usage(sorted(segment_ids), rates, tallies, charges, cap, passed_on, window)


def _flat_fees_so_far(subscription: Subscription, period: Period) -> dict[str, Decimal]:
    """By meter name: what the parts of the cycle before this one, which plan changes cut off, have charged."""
    paid: dict[str, Decimal] = {}
    cycle_start = period.end - timedelta(seconds=period.cycle_seconds or 0)
    for part in subscription.periods.filter(number__lt=period.number, start__gte=cycle_start):
        for charge in period_usage(subscription, part).charges:
            paid[charge.rate.event_name] = max(paid.get(charge.rate.event_name, ZERO), charge.flat_paid)
    return paid


def _present_rates(subscription: Subscription, period: Period) -> list[Rate]:
    """A trial is not cut in two by a change of plan, so each product's time-weighted meters get its part of it."""
    rates = [
        rate_for(subscription, period.start, each)
        for each in metered_prices(subscription, also=period.prices_left)
    ]
    if not period.products_left:
        return rates
    spans: dict[int, Spans] = defaultdict(tuple)
    since = period.start
    for product_id, text in period.products_left:
        spans[product_id] += ((since, since := datetime.fromisoformat(text)),)
    own = (*spans.pop(subscription.product_id, ()), (since, None))
    items = set(
        Price.objects.filter(pk__in=[rate.price_id for rate in rates])
        .exclude(interval="")
        .values_list("pk", flat=True)
    )
    rates = [
        replace(rate, spans=own) if rate.weighted and rate.price_id not in items else rate for rate in rates
    ]
    for product_id, its in spans.items():
        former = (
            rate_for(subscription, period.start, each)
            for each in metered_prices(subscription, product_id)
            if not each.interval
        )
        rates += [replace(rate, spans=its) for rate in former if rate.weighted]
    return rates


def period_usage(
    subscription: Subscription, period: Period, *, as_sealed: bool = False, until: datetime | None = None
) -> Usage:
    """With everything that is waiting to join the period, unless `as_sealed`. `until` cuts it short.

    Projections and invoices both come from here.
    """
    is_open = period.state != Period.State.CLOSED and not as_sealed
    is_current = is_open and period.pk == subscription.current_period_id
    forgone = period.state == Period.State.CLOSED and period.rates is None
    if is_current:
        found = _WITH_WAITING.rows(
            subscription=subscription.pk, period=period.pk, horizon=horizon(subscription)
        )
    else:
        waiting = Segment.objects.none() if as_sealed else waiting_to_rebill(period)
        if forgone:
            waiting = Segment.objects.filter(period=None, starts_at__lt=period.end)
        segments = Segment.objects.filter(Q(period=period) | Q(pk__in=waiting), subscription=subscription)
        found = list(segments.values_list("pk"))
    segment_ids = [pk for (pk,) in found]
    price = partial(
        price_segments,
        subscription,
        segment_ids,
        carried=carried_into(period) if period.number > 1 else [],
        cap=subscription.spend_cap if is_current or forgone else period.spend_cap,
        is_trial=period.is_trial,
        window=window_of(period, segment_ids, until=until),
    )
    if period.rates is not None:
        return price(msgspec.convert(period.rates, list[Rate]))
    usage = price(_present_rates(subscription, period))
    if period.cycle_seconds and any(tier.flat_amount for rate in usage.rates for tier in rate.tariff.tiers):
        paid = _flat_fees_so_far(subscription, period)
        return price([replace(rate, flat_paid=paid.get(rate.event_name, ZERO)) for rate in usage.rates])
    return usage


def _taking(period: Period) -> Period.Took:
    if period.state == Period.State.CLOSED:
        return Period.Took.LATE if period.rebillable else Period.Took.NONE
    return Period.Took.ACCRUED if period.state == Period.State.HELD else Period.Took.OWN


def seal(period: Period, usage: Usage, *, repriced: bool = False) -> None:
    """Gives the usage to the period for good, and freezes its rates. The caller holds the lock and saves."""
    if usage.segment_ids:
        fetch(_SEAL, {"period": period.pk, "ids": numbers(usage.segment_ids)})
    took = _taking(period)
    period.rates = msgspec.to_builtins(usage.rates)
    period.spend_cap = usage.cap
    period.counts = [*period.counts, {"step": next_step(), "took": took, "repriced": repriced}]
    if took != Period.Took.NONE:  # By then the next period may have been billed from what this one carried.
        period.carried_out = msgspec.to_builtins(usage.carried_on)


def note_voiding(period: Period, usage: Usage, voiding: Voiding, outcome: str) -> None:
    """The period has been priced again without some events. It is saved."""
    count = {"step": next_step(), "took": Period.Took.NONE, "repriced": False}
    period.counts = [*period.counts, count | {"voiding": voiding.pk, "outcome": outcome}]
    later = Period.objects.filter(subscription=period.subscription_id, number=period.number + 1)
    if not later.filter(rates__isnull=False).exists():
        period.carried_out = msgspec.to_builtins(usage.carried_on)
    period.save(update_fields=["counts", "carried_out"])


def unseal(period: Period) -> None:
    """Lets a period that is open again take in usage at today's rates. The caller holds the lock and saves."""
    period.segments.update(period=None)
    period.rates, period.spend_cap, period.carried_out = None, None, []


def stop_rebilling(period: Period) -> None:
    """Late events that were waiting to reissue the period's invoice go to the next invoice instead."""
    if period.rebillable:
        waiting_to_rebill(period).update(sealed=True, rebill_at=None)
        period.rebillable = False
        period.save(update_fields=["rebillable"])


def keep_reported(subscription: Subscription) -> None:
    """Its period's end has moved. What has been reported stays with it, even if it is stamped after the new end."""
    Segment.objects.waiting().filter(subscription=subscription).update(
        sealed=True, starts_at=subscription.period.start
    )


def forgo_waiting(subscription: Subscription, reason: str) -> None:
    waiting = Segment.objects.waiting().filter(subscription=subscription)
    waiting.update(sealed=True, rebill_at=None, unbilled_reason=reason)


def refresh_rates(period: Period) -> None:
    """Replaces the period's frozen rates with what the same prices are now. The caller saves."""
    frozen = msgspec.convert(period.rates, list[Rate])
    prices = Price.objects.select_related("meter").in_bulk([rate.price_id for rate in frozen])
    period.rates = msgspec.to_builtins(
        [
            replace(
                rate_for(period.subscription, period.start, prices[rate.price_id]),
                flat_paid=rate.flat_paid,
                spans=rate.spans,
            )
            for rate in frozen
        ]
    )


def usage_joined_by(subscription: Subscription, start: datetime, rebill_at: datetime | None) -> Usage:
    """The usage that an event for the period from `start` would be billed with."""
    if rebill_at:
        return period_usage(subscription, subscription.periods.get(number=subscription.period.number - 1))
    if start < horizon(subscription):
        return period_usage(subscription, subscription.period)
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at=start)
    period, cycle = subscription.period, subscription.cycle_ahead
    prices = metered_prices(subscription, subscription.next_product_id if period.ends_term else None)
    whole = cycle.seconds_around(start) if subscription.calendar else None
    follows = period.state == Period.State.OPEN and start == subscription.next_bounds[0]
    return price_segments(
        subscription,
        list(ahead.values_list("pk", flat=True)),
        [rate_for(subscription, start, price) for price in prices],
        period_usage(subscription, period).carried_on if follows else (),
        cap=subscription.spend_cap,
        window=Window(subscription.pk, start, cycle.around(start)[1], whole),
    )


def amount_ahead(subscription: Subscription) -> int:
    """What the usage that waits for periods after the current one comes to."""
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at__gte=horizon(subscription))
    starts = set(ahead.values_list("starts_at", flat=True))
    return sum(usage_joined_by(subscription, start, None).amount for start in starts)
