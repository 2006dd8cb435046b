"""Finds a period's segments and rates, prices its usage, and seals that usage when it is invoiced."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial

import msgspec
from django.db.models import Q
from msgspec.structs import replace

from catalog.foundation.database.prepared_querysets import Prepared, in_placeholder, number_array, placeholder
from catalog.foundation.database.prepared_sql import fetch
from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.models import Price
from catalog.pricing import ZERO
from subscriptions.models import Period, Subscription
from usage.equivalent_meters import add_unpriced_meters, merge_equivalent_tallies, offset_negative_sums
from usage.levels import PeriodWindow, Spans, read_level
from usage.models import Segment, SegmentQuerySet, Voiding
from usage.rating import (
    CarriedSum,
    Charge,
    Rate,
    add_carried_sums,
    apply_spend_cap,
    charge_usage,
    rated_dimension_values,
    sums_to_carry_forward,
)
from usage.tallies import Tallies, Tally, read_tallies

_PRICES = Prepared(
    lambda: (
        Price.objects.filter(
            Q(product=placeholder("product"), interval="", currency=placeholder("currency", "text"))
            | in_placeholder("pk", "more")
        )
        .select_related("meter")
        .order_by("pk")
    )
)
_CARRIED_OUT = Prepared(
    lambda: Period.objects.filter(
        subscription=placeholder("subscription"), number=placeholder("number")
    ).values_list("carried_out")
)
_WITH_WAITING = Prepared(
    lambda: (
        Segment.objects.filter(subscription=placeholder("subscription"), period=placeholder("period"))
        | _waiting_before(placeholder("subscription"), placeholder("horizon", "timestamptz"))
    ).values_list("pk")
)
_SEAL = """
    UPDATE usage_segment SET sealed = true, period_id = %(period)s::bigint, rebill_at = NULL
    WHERE id = ANY(%(ids)s::bigint[]) RETURNING id
"""


@dataclass(frozen=True)
class RatedUsage:
    """A period's priced usage: the segments and rates that went in, and the charges that came out."""

    segment_ids: list[int]
    rates: list[Rate]
    tallies: Tallies
    charges: list[Charge]
    # The spend cap that the charges were limited to, if any.
    cap: int | None = None
    # Negative sums of meters that these rates do not price. They wait for a plan that does price them.
    passed_on: list[CarriedSum] = field(default_factory=list)
    window: PeriodWindow | None = None

    @property
    def amount(self) -> int:
        return sum(charge.amount for charge in self.charges)

    @property
    def sums_carried_forward(self) -> list[CarriedSum]:
        """Returns the negative sums that the next period starts from."""
        return [*sums_to_carry_forward(self.charges), *self.passed_on]


def metered_prices(
    subscription: Subscription, product_id: int | None = None, *, also: Collection[int] = ()
) -> list[Price]:
    """Returns the prices of the product's own meters and of the subscription's metered items.

    `product_id` names a product to use instead of the subscription's. `also` has the ids of more prices to
    add.
    """
    items = [item.price_id for item in subscription.read_items() if item.price_id and not item.tariff_fields]
    return _PRICES.objects(
        product=product_id or subscription.product_id,
        currency=subscription.currency,
        more=number_array([*items, *also]),
    )


def rate_for(subscription: Subscription, start: datetime, price: Price) -> Rate:
    """Returns the price's rate for the period that begins at `start`. A negotiated rate takes precedence."""
    negotiated = subscription.own_rates_at(price.pk, start)
    return Rate.of(price.with_rates(negotiated) if negotiated else price.as_of(start))


def window_of(period: Period, segment_ids: Collection[int], *, until: datetime | None = None) -> PeriodWindow:
    """Returns the period's `PeriodWindow`. If `until` is given, the period is treated as cut short then."""
    # A period's levels come from its own events and those of earlier periods. Until it is invoiced, they also
    # come from late events that are waiting to rebill the previous period.
    earlier = Q(period__number__lt=period.number) | Q(pk__in=segment_ids)
    if period.state == Period.State.OPEN:
        earlier |= Q(rebill_at__isnull=False)
    known = Segment.objects.filter(earlier, subscription=period.subscription_id).values_list("pk", flat=True)
    cycle_seconds = period.cycle_seconds or None
    if until and not cycle_seconds:
        cycle_seconds = (period.end - period.start) // timedelta(seconds=1)
    cut = until is not None or period.short == Period.ShortReason.CUT
    return PeriodWindow(period.subscription_id, period.start, until or period.end, cycle_seconds, cut, known)


def current_usage_cutoff(subscription: Subscription) -> datetime:
    """Returns the cutoff for the current period: usage meant for a period that starts before it is billed
    here.

    The cutoff is normally the period's end. A period that awaits payment also takes the next period's
    usage, so its cutoff is one period later, unless it is the subscription's last.
    """
    takes_next_period = subscription.period.state == Period.State.HELD and not subscription.in_final_period
    return subscription.next_bounds[1] if takes_next_period else subscription.period.end


def _waiting_before(subscription_id: int, start: datetime) -> SegmentQuerySet:
    return Segment.objects.waiting().filter(subscription=subscription_id, rebill_at=None, starts_at__lt=start)


def waiting_for_current_period(subscription: Subscription) -> SegmentQuerySet:
    return _waiting_before(subscription.pk, current_usage_cutoff(subscription))


def waiting_to_rebill(period: Period) -> SegmentQuerySet:
    """Returns the segments of late events that are waiting to reissue this period's invoice."""
    late = Segment.objects.filter(subscription_id=period.subscription_id, rebill_at__isnull=False)
    # A change of plan at a period's very start leaves two periods with that start, so the start alone does
    # not say which period the segments are for.
    return late.filter(starts_at=period.start) if period.rebillable else late.none()


def sums_carried_into(period: Period) -> list[CarriedSum]:
    """Returns the negative sums that the previous period carried into this one."""
    before = _CARRIED_OUT.rows(subscription=period.subscription_id, number=period.number - 1)
    return msgspec.convert(before[0][0] if before else [], list[CarriedSum])


def price_segments(
    subscription: Subscription,
    segment_ids: Collection[int],
    rates: list[Rate],
    carried: Collection[CarriedSum] = (),
    *,
    cap: int | None = None,
    is_trial: bool = False,
    window: PeriodWindow | None = None,
) -> RatedUsage:
    """Prices the segments' totals at `rates`, starting from the negative sums in `carried`.

    Usage on another plan's meter is normally billed on this plan's equivalent meter. In a trial, each
    product's usage is priced on its own meters instead. Meters that carry their level over need `window`.
    """
    rated = rated_dimension_values(rates)
    tallies = read_tallies(segment_ids, rated)
    rate_of = partial(rate_for, subscription, window.start) if window else Rate.of
    carried_meter_ids = [meter_id for meter_id, _, _ in carried]
    rates = add_unpriced_meters(rates, tallies.keys(), carried_meter_ids, join=not is_trial, rate_of=rate_of)
    if rated_dimension_values(rates) != rated:
        tallies = read_tallies(segment_ids, rated_dimension_values(rates))
    priced = {meter_id for rate in rates for meter_id in rate.meter_ids}
    add_carried_sums(tallies, carried)
    for rate in rates:
        if rate.joined:
            merge_equivalent_tallies(rate, tallies, segment_ids)
    for index, rate in enumerate(rates):
        if rate.carries_over and window:
            level = Tally(level=read_level(window, rate.event_name, rate.aggregation, spans=rate.spans))
            tallies[rate.meter_id][""] = tallies[rate.meter_id].get("", Tally()) + level
            if rate.is_time_weighted:
                rates[index] = replace(rate, share=window.share_of(rate.spans))
    if is_trial:
        offset_negative_sums(rates, tallies)
    charges = apply_spend_cap(charge_usage(rates, tallies), cap)
    passed_on = [carry for carry in carried if carry[0] not in priced]
    return RatedUsage(sorted(segment_ids), rates, tallies, charges, cap, passed_on, window)


def _flat_fees_so_far(subscription: Subscription, period: Period) -> dict[str, Decimal]:
    """Returns, by event name, the tiers' flat fees that earlier parts of this billing cycle have charged.

    A change of plan splits a cycle into several periods, but a tier's flat fee is charged once a cycle. If
    the customer paid a $10 flat fee before the change, and reaches a $25 tier after it, they pay $15 more.
    """
    paid: dict[str, Decimal] = {}
    cycle_start = period.end - timedelta(seconds=period.cycle_seconds or 0)
    for part in subscription.periods.filter(number__lt=period.number, start__gte=cycle_start):
        for charge in period_usage(subscription, part).charges:
            paid[charge.rate.event_name] = max(paid.get(charge.rate.event_name, ZERO), charge.flat_paid)
    return paid


def _present_rates(subscription: Subscription, period: Period) -> list[Rate]:
    """Returns the period's rates from the prices themselves, for a period whose rates are not frozen yet.

    A change of plan does not split a trial into two periods. So each product's time-weighted meters are
    given the spans of the trial during which the subscription was on that product.
    """
    rates = [
        rate_for(subscription, period.start, each)
        for each in metered_prices(subscription, also=period.prices_left)
    ]
    if not period.products_left:
        return rates
    spans: dict[int, Spans] = defaultdict(tuple)
    since = period.start
    for product_id, text in period.products_left:
        left_at = datetime.fromisoformat(text)
        spans[product_id] += ((since, left_at),)
        since = left_at
    current_spans = (*spans.pop(subscription.product_id, ()), (since, None))
    item_price_ids = set(
        Price.objects.filter(pk__in=[rate.price_id for rate in rates])
        .exclude(interval="")
        .values_list("pk", flat=True)
    )
    rates = [
        replace(rate, spans=current_spans)
        if rate.is_time_weighted and rate.price_id not in item_price_ids
        else rate
        for rate in rates
    ]
    for product_id, former_spans in spans.items():
        former = (
            rate_for(subscription, period.start, each)
            for each in metered_prices(subscription, product_id)
            if not each.interval
        )
        rates += [replace(rate, spans=former_spans) for rate in former if rate.is_time_weighted]
    return rates


def period_usage(
    subscription: Subscription, period: Period, *, as_sealed: bool = False, until: datetime | None = None
) -> RatedUsage:
    """Prices a period's usage. Projections and invoices both come from this function.

    Segments that are waiting to join the period are included, unless `as_sealed` is set. `until` prices the
    period as if it were cut short then. Frozen rates are used if the period has them.
    """
    is_open = period.state != Period.State.CLOSED and not as_sealed
    is_current = is_open and period.pk == subscription.current_period_id
    # A period that closed without freezing its rates was never invoiced.
    written_off = period.state == Period.State.CLOSED and period.rates is None
    if is_current:
        found = _WITH_WAITING.rows(
            subscription=subscription.pk, period=period.pk, horizon=current_usage_cutoff(subscription)
        )
    else:
        waiting = Segment.objects.none() if as_sealed else waiting_to_rebill(period)
        if written_off:
            waiting = Segment.objects.filter(period=None, starts_at__lt=period.end)
        segments = Segment.objects.filter(Q(period=period) | Q(pk__in=waiting), subscription=subscription)
        found = list(segments.values_list("pk"))
    segment_ids = [pk for (pk,) in found]
    price = partial(
        price_segments,
        subscription,
        segment_ids,
        carried=sums_carried_into(period) if period.number > 1 else [],
        cap=subscription.spend_cap if is_current or written_off else period.spend_cap,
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


def _segments_taken(period: Period) -> Period.RatingRunScope:
    """Returns which kind of waiting segments a rating run takes in, given the period's state."""
    if period.state == Period.State.CLOSED:
        return Period.RatingRunScope.LATE if period.rebillable else Period.RatingRunScope.NONE
    return Period.RatingRunScope.ACCRUED if period.state == Period.State.HELD else Period.RatingRunScope.OWN


def seal(period: Period, usage: RatedUsage, *, repriced: bool = False) -> None:
    """Assigns the usage's segments to the period, freezes its rates, and records the rating run.

    `repriced` records that the frozen rates were refreshed first. The caller holds the subscription's lock
    and saves the period.
    """
    if usage.segment_ids:
        fetch(_SEAL, {"period": period.pk, "ids": number_array(usage.segment_ids)})
    took = _segments_taken(period)
    period.rates = msgspec.to_builtins(usage.rates)
    period.spend_cap = usage.cap
    period.counts = [*period.counts, {"step": next_sequence_number(), "took": took, "repriced": repriced}]
    # A closed period that takes no more usage keeps the sums that it carried forward, because the next period
    # may already have been billed from them.
    if took != Period.RatingRunScope.NONE:
        period.carried_out = msgspec.to_builtins(usage.sums_carried_forward)


def record_voiding_run(period: Period, usage: RatedUsage, voiding: Voiding, outcome: str) -> None:
    """Records that the period was priced again without some voided events, and saves the period.

    `outcome` says what happened to its invoice. The negative sums that it carries forward are updated only
    if the next period has not been invoiced yet.
    """
    run = {"step": next_sequence_number(), "took": Period.RatingRunScope.NONE, "repriced": False}
    period.counts = [*period.counts, run | {"voiding": voiding.pk, "outcome": outcome}]
    later = Period.objects.filter(subscription=period.subscription_id, number=period.number + 1)
    if not later.filter(rates__isnull=False).exists():
        period.carried_out = msgspec.to_builtins(usage.sums_carried_forward)
    period.save(update_fields=["counts", "carried_out"])


def unseal(period: Period) -> None:
    """Releases a reopened period's segments and frozen rates, so that it is priced afresh.

    The caller holds the subscription's lock and saves the period.
    """
    period.segments.update(period=None)
    period.rates, period.spend_cap, period.carried_out = None, None, []


def stop_rebilling(period: Period) -> None:
    """Stops late events from reissuing the period's invoice. Any that were waiting go to the next invoice."""
    if period.rebillable:
        waiting_to_rebill(period).update(sealed=True, rebill_at=None)
        period.rebillable = False
        period.save(update_fields=["rebillable"])


def keep_usage_in_current_period(subscription: Subscription) -> None:
    """Keeps all waiting usage in the current period after the period's end has been moved.

    Usage that was already reported stays even if it is stamped after the new end.
    """
    Segment.objects.waiting().filter(subscription=subscription).update(
        sealed=True, starts_at=subscription.period.start
    )


def write_off_waiting_usage(subscription: Subscription, reason: str) -> None:
    """Writes off all of the subscription's usage that no period has taken, and records the reason."""
    waiting = Segment.objects.waiting().filter(subscription=subscription)
    waiting.update(sealed=True, rebill_at=None, unbilled_reason=reason)


def refresh_rates(period: Period) -> None:
    """Replaces the period's frozen rates with those that the same prices now give it. The caller saves."""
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


def usage_for_period_starting(
    subscription: Subscription, start: datetime, rebill_at: datetime | None
) -> RatedUsage:
    """Returns the usage that a new event would be billed with, if it were for the period beginning at
    `start`.

    That is the previous period's usage if `rebill_at` is set. Otherwise it is the current period's, or that
    of a future period, which has no row yet.
    """
    if rebill_at:
        return period_usage(subscription, subscription.periods.get(number=subscription.period.number - 1))
    if start < current_usage_cutoff(subscription):
        return period_usage(subscription, subscription.period)
    ahead = Segment.objects.waiting().filter(subscription=subscription, starts_at=start)
    period, cycle = subscription.period, subscription.cycle_ahead
    prices = metered_prices(subscription, subscription.next_product_id if period.ends_term else None)
    cycle_seconds = cycle.full_seconds_at(start) if subscription.calendar else None
    is_next_period = period.state == Period.State.OPEN and start == subscription.next_bounds[0]
    return price_segments(
        subscription,
        list(ahead.values_list("pk", flat=True)),
        [rate_for(subscription, start, price) for price in prices],
        period_usage(subscription, period).sums_carried_forward if is_next_period else (),
        cap=subscription.spend_cap,
        window=PeriodWindow(subscription.pk, start, cycle.bounds_at(start)[1], cycle_seconds),
    )


def future_usage_amount(subscription: Subscription) -> int:
    """Returns the cost of the usage that has already been reported for periods after the current one."""
    ahead = Segment.objects.waiting().filter(
        subscription=subscription, starts_at__gte=current_usage_cutoff(subscription)
    )
    starts = set(ahead.values_list("starts_at", flat=True))
    return sum(usage_for_period_starting(subscription, start, None).amount for start in starts)
