"""Enforces spend caps on a batch of events, and fires usage alerts afterwards.

Ingest locks a customer exclusively if they have a cap, an alert or a threshold. So the totals that are read
here cannot change before the batch commits.
"""

from datetime import datetime
from decimal import Decimal

from catalog.filters import dimension_of
from catalog.foundation.formats.times import EARLIEST
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Subscription
from usage.ingest.admission import SegmentSlot
from usage.ingest.context import IngestContext, MeterSnapshot
from usage.ingest.storage import EventRow
from usage.levels import UnstoredLevel, read_level
from usage.limits import fire_alerts
from usage.models import DistinctValue
from usage.periods import (
    RatedUsage,
    current_usage_cutoff,
    metered_prices,
    rate_for,
    usage_for_period_starting,
)
from usage.rating import Rate, charge_usage
from usage.tallies import Aggregation, Tallies, Tally

# A placeholder id for an event that is not stored yet. Like its real id, it is above every stored event's.
UNDRAWN_ID = 2**62


class _Budget:
    """The cost of one period's usage, updated in memory as each event of the batch is admitted."""

    def __init__(self, subscription: Subscription, usage: RatedUsage) -> None:
        self.subscription = subscription
        self.usage = usage
        self.rates = list(usage.rates)
        self.amount = self._price(self.rates, usage.tallies)
        # The distinct values and the levels of this batch's admitted events, which are not in the database
        # yet.
        self.values: set[tuple[int, str]] = set()
        self.levels: dict[str, list[UnstoredLevel]] = {}

    def _is_new(self, meter_ids: list[int], value: str) -> bool:
        stored = DistinctValue.objects.filter(
            segment_id__in=self.usage.segment_ids, meter_id__in=meter_ids, value=value
        )
        return (meter_ids[0], value) not in self.values and not stored.exists()

    @staticmethod
    def _price(rates: list[Rate], tallies: Tallies) -> int:
        return sum(charge.amount for charge in charge_usage(rates, tallies))

    def spend(self, row: EventRow, meter: MeterSnapshot) -> bool:
        """Adds the event's cost and returns True, or returns False and adds nothing if it would exceed the
        cap.
        """
        metadata, quantity = row.metadata or {}, Decimal(row.quantity)
        dimension = metadata.get(meter.dimension_key, "") if meter.dimension_key else ""
        value = metadata.get(meter.value_key) if meter.value_key else row.external_id
        # Meters with the same event name share their flat fees, so they are priced together.
        rates = [rate for rate in self.rates if rate.event_name == meter.event_name]
        meter_ids = next((rate.meter_ids for rate in rates if rate.meter_id == meter.id), [])
        added: list[Rate] = []
        if not meter_ids:
            # The period's frozen rates do not include this meter, so it has cost nothing so far.
            added = [
                rate_for(self.subscription, self.subscription.period.start, price)
                for price in metered_prices(self.subscription)
                if price.meter_id == meter.id
            ]
        new_value = meter.aggregation == Aggregation.UNIQUE_COUNT and bool(
            value and self._is_new(meter_ids or [meter.id], value)
        )
        seconds = Decimal((row.event_at - EARLIEST) // (row.event_at.resolution)).scaleb(-6)
        event = Tally(
            1, quantity, quantity, (seconds, Decimal(UNDRAWN_ID + row.index), quantity), int(new_value)
        )

        levels = [*self.levels.get(meter.event_name, ()), (row.event_at, UNDRAWN_ID + row.index, quantity)]
        if meter.carries_over and self.usage.window:
            spans = next((rate.spans for rate in rates if rate.meter_id == meter.id), ())
            event += Tally(
                level=read_level(self.usage.window, meter.event_name, meter.aggregation, levels, spans)
            )
        if not any(dimension in rate.dimension_rates for rate in (*rates, *added)):
            dimension = dimension_of(meter.filters, metadata)
        tallies = self.usage.tallies
        before = tallies.get(meter.id, {})
        after = {**before, dimension: before.get(dimension, Tally()) + event}
        rise = self._price([*rates, *added], {**tallies, meter.id: after}) - self._price(rates, tallies)
        # An event that adds no cost is accepted even if usage is already above the cap, as it can be after
        # the cap was lowered or a rate was raised.
        if rise > 0 and self.usage.cap is not None and self.amount + rise > self.usage.cap:
            return False
        self.amount += rise
        self.rates += added
        tallies[meter.id] = after
        if meter.carries_over:
            self.levels[meter.event_name] = levels
        if new_value and value:
            self.values.add((meter.id, value))
        return True


class LimitGuard:
    """Checks one batch against its subscriptions' limits. It makes no query if they have none."""

    def __init__(self, addressees: IngestContext, now: datetime) -> None:
        limited = [target.id for target in addressees.subscriptions if target.limited]
        self.now = now
        self.active = bool(limited)
        self.subscriptions = subscriptions_with_relations().in_bulk(limited) if limited else {}
        self.budgets: dict[tuple[int, datetime | None], _Budget] = {}

    def admits(self, row: EventRow, meter: MeterSnapshot | None, slot: SegmentSlot | None) -> bool:
        """Returns whether the event fits under its subscription's spend cap, and counts its cost if it
        does.
        """
        subscription = self.subscriptions.get(slot[0]) if slot else None
        if not (subscription and slot and meter) or subscription.spend_cap is None:
            return True
        _, start, rebill_at = slot
        joins_current = rebill_at is None and start < current_usage_cutoff(subscription)
        key = (subscription.pk, None if joins_current else start)
        if key not in self.budgets:
            self.budgets[key] = _Budget(
                subscription, usage_for_period_starting(subscription, start, rebill_at)
            )
        return self.budgets[key].spend(row, meter)

    def fire_alerts(self) -> None:
        for subscription in self.subscriptions.values():
            fire_alerts(subscription, self.now)
