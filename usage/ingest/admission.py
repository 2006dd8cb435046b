"""Whether an event's quantity and time are acceptable, and which segment it belongs in."""

from datetime import datetime, timedelta
from decimal import Decimal

from catalog.foundation.refusals import Invalid
from catalog.foundation.times import EARLIEST, iso
from catalog.models import Meter, Price
from catalog.numbers import exact_decimal
from catalog.stores.api.types import LARGEST_SAFE_INTEGER
from usage.ingest.readings import Cause, Reading, Rejected
from usage.ingest.targets import MeterFacts, Target

AHEAD = timedelta(hours=1)
RECENT_AHEAD = timedelta(minutes=5)
RECENT_BEHIND = timedelta(days=35)

# A segment before it has an id: subscription id, the period's start, and the time to rebill at.
Slot = tuple[int, datetime, datetime | None]


def read_quantity(reading: Reading, meter: MeterFacts) -> int | Decimal:
    value, field = reading.quantity, "quantity"
    key = meter.value_key
    keyed = (reading.metadata or {}).get(key) if key else None
    if meter.aggregation == Meter.Aggregation.UNIQUE_COUNT:
        if key and not keyed:
            raise Rejected(Cause.QUANTITY, f"the key '{key}' is missing, and this meter counts its values")
        if not key and not reading.external_id:
            raise Rejected(Cause.QUANTITY, "external_id is missing, and this meter counts its values")
    elif value is None and key:
        value, field = keyed, key
    if value is None:
        if meter.aggregation in (Meter.Aggregation.COUNT, Meter.Aggregation.UNIQUE_COUNT):
            return 1
        raise Rejected(Cause.QUANTITY, f"{field} is required")

    number: int | Decimal
    if type(value) is str and len(value) < 16 and value.isascii() and value.isdigit():
        number = int(value)
    else:
        try:
            number = exact_decimal(value, field)
        except Invalid as refusal:
            raise Rejected(Cause.QUANTITY, str(refusal)) from None
    if meter.quantities == Meter.Quantities.DECIMAL:
        return number
    least = 1 if meter.quantities == Meter.Quantities.POSITIVE else 0
    if number != int(number) or number < least:
        raise Rejected(Cause.QUANTITY, f"{field} must be a {'positive' if least else 'non-negative'} integer")
    if number > LARGEST_SAFE_INTEGER:
        raise Rejected(Cause.QUANTITY, f"{field} must be at most {LARGEST_SAFE_INTEGER}")
    return int(number)


def accepted_times(meter: MeterFacts, now: datetime) -> tuple[datetime, datetime]:
    if meter.window == Meter.Window.RECENT:
        return now - RECENT_BEHIND, now + RECENT_AHEAD
    return EARLIEST, now + AHEAD


def usual_times(meter: MeterFacts, target: Target, now: datetime) -> tuple[datetime, datetime]:
    """Within these, both included, `find_slot` gives the current period. Most events need no more."""
    earliest, latest = accepted_times(meter, now)
    return max(earliest, target.period_start, target.archived_before or earliest), min(
        latest, target.period_end - timedelta.resolution
    )


def refuse_archived_time(at: datetime, archived_before: datetime | None) -> None:
    if archived_before and at < archived_before:
        raise Rejected(Cause.TIME, f"event_at is in archived time, before {iso(archived_before)}")


def rebill_window(meter: MeterFacts, target: Target, now: datetime) -> datetime | None:
    """Until when the meter's late events reissue the previous period's invoice, if they still do."""
    closed = target.rebillable
    if (
        closed
        and closed.rebillable
        and meter.late_events == Price.LateEvents.REBILL
        and meter.id in closed.meter_ids
    ):
        ends = closed.closed_at + timedelta(hours=meter.rebill_hours)
        return ends if now < ends else None
    return None


def find_slot(at: datetime, meter: MeterFacts, target: Target | None, now: datetime) -> Slot | None:
    """None for an event that no subscription covers, which is stored as unattributed."""
    earliest, latest = accepted_times(meter, now)
    if at > latest:
        raise Rejected(Cause.TIME, "event_at is too far in the future")
    if target and at < target.period_start and meter.late_events == Price.LateEvents.REJECT:
        raise Rejected(Cause.TIME, "event_at is before the current period start")
    if at < earliest:
        limit = "1970" if earliest == EARLIEST else f"the last {RECENT_BEHIND.days} days"
        raise Rejected(Cause.TIME, f"event_at is before {limit}")
    if target is None:
        return None
    if target.ends_at and at >= target.ends_at:
        raise Rejected(Cause.TIME, "event_at is at or after the subscription's end")

    if at >= target.period_end:
        start, _ = target.cycle_ahead.around(at)
        return target.id, start, None
    if at < target.billed_from:
        if meter.window == Meter.Window.SUBSCRIPTION and at < target.started_at:
            raise Rejected(Cause.TIME, "event_at is before the subscription's start")
        return None
    closed, window_ends = target.rebillable, rebill_window(meter, target, now)
    if closed and window_ends and closed.start <= at < target.period_start:
        return target.id, closed.start, window_ends
    return target.id, target.period_start, None
