"""Checks an event's quantity and time, and decides which segment the event belongs in."""

from datetime import datetime, timedelta
from decimal import Decimal

from catalog.foundation.formats.times import EARLIEST, iso
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Price
from catalog.numbers import exact_decimal
from catalog.stores.api.types import LARGEST_SAFE_INTEGER
from usage.ingest.context import MeterSnapshot, SubscriptionSnapshot
from usage.ingest.incoming import IncomingEvent, Rejected, RejectionCause

# How far from the present an event may be stamped. The last two apply to a meter whose window is RECENT.
FUTURE_LIMIT = timedelta(hours=1)
RECENT_FUTURE_LIMIT = timedelta(minutes=5)
RECENT_PAST_LIMIT = timedelta(days=35)

# Identifies a segment that may not exist yet: (subscription id, the period's start, the time to rebill at).
SegmentSlot = tuple[int, datetime, datetime | None]


def read_quantity(reading: IncomingEvent, meter: MeterSnapshot) -> int | Decimal:
    """Returns the event's quantity, or raises `Rejected` if the meter does not accept it.

    An event with no quantity takes it from its metadata, under the meter's value key. COUNT and
    UNIQUE_COUNT meters need no quantity, and default to 1. For UNIQUE_COUNT, the value key names the value
    to count instead.
    """
    value, field = reading.quantity, "quantity"
    key = meter.value_key
    value_in_metadata = (reading.metadata or {}).get(key) if key else None
    if meter.aggregation == Meter.Aggregation.UNIQUE_COUNT:
        if key and not value_in_metadata:
            raise Rejected(
                RejectionCause.QUANTITY, f"the key '{key}' is missing, and this meter counts its values"
            )
        if not key and not reading.external_id:
            raise Rejected(
                RejectionCause.QUANTITY, "external_id is missing, and this meter counts its values"
            )
    elif value is None and key:
        value, field = value_in_metadata, key
    if value is None:
        if meter.aggregation in (Meter.Aggregation.COUNT, Meter.Aggregation.UNIQUE_COUNT):
            return 1
        raise Rejected(RejectionCause.QUANTITY, f"{field} is required")

    number: int | Decimal
    if type(value) is str and len(value) < 16 and value.isascii() and value.isdigit():
        number = int(value)
    else:
        try:
            number = exact_decimal(value, field)
        except Invalid as refusal:
            raise Rejected(RejectionCause.QUANTITY, str(refusal)) from None
    if meter.quantities == Meter.Quantities.DECIMAL:
        return number
    least = 1 if meter.quantities == Meter.Quantities.POSITIVE else 0
    if number != int(number) or number < least:
        raise Rejected(
            RejectionCause.QUANTITY, f"{field} must be a {'positive' if least else 'non-negative'} integer"
        )
    if number > LARGEST_SAFE_INTEGER:
        raise Rejected(RejectionCause.QUANTITY, f"{field} must be at most {LARGEST_SAFE_INTEGER}")
    return int(number)


def accepted_times(meter: MeterSnapshot, now: datetime) -> tuple[datetime, datetime]:
    """Returns the earliest and the latest event time that the meter accepts, both included."""
    if meter.window == Meter.Window.RECENT:
        return now - RECENT_PAST_LIMIT, now + RECENT_FUTURE_LIMIT
    return EARLIEST, now + FUTURE_LIMIT


def fast_path_times(
    meter: MeterSnapshot, target: SubscriptionSnapshot, now: datetime
) -> tuple[datetime, datetime]:
    """Returns the range of times, both ends included, that certainly belong to the current period.

    Most events fall within it, and can skip `find_segment_slot`.
    """
    earliest, latest = accepted_times(meter, now)
    first = max(earliest, target.period_start, target.archived_before or earliest)
    last = min(latest, target.period_end - timedelta.resolution)
    return first, last


def refuse_archived_time(at: datetime, archived_before: datetime | None) -> None:
    """Rejects an event that is stamped in archived time, where a repeat could no longer be recognised."""
    if archived_before and at < archived_before:
        raise Rejected(RejectionCause.TIME, f"event_at is in archived time, before {iso(archived_before)}")


def rebill_deadline(meter: MeterSnapshot, target: SubscriptionSnapshot, now: datetime) -> datetime | None:
    """Returns the time until which the meter's late events reissue the previous period's invoice.

    Returns None if they do not reissue it, or if that time has passed.
    """
    previous = target.rebillable
    if (
        previous
        and previous.rebillable
        and meter.late_events == Price.LateEvents.REBILL
        and meter.id in previous.meter_ids
    ):
        ends = previous.closed_at + timedelta(hours=meter.rebill_hours)
        return ends if now < ends else None
    return None


def find_segment_slot(
    at: datetime, meter: MeterSnapshot, target: SubscriptionSnapshot | None, now: datetime
) -> SegmentSlot | None:
    """Returns the segment for an event stamped `at`, or raises `Rejected` if that time is refused.

    This is where a late event, one stamped before the current period, follows its price's `late_events`: it
    is rejected, joins the current period, or waits for a reissue of the previous period's invoice.

    Returns None if no subscription covers the event, which is then stored as unattributed.
    """
    earliest, latest = accepted_times(meter, now)
    if at > latest:
        raise Rejected(RejectionCause.TIME, "event_at is too far in the future")
    if target and at < target.period_start and meter.late_events == Price.LateEvents.REJECT:
        raise Rejected(RejectionCause.TIME, "event_at is before the current period start")
    if at < earliest:
        limit = "1970" if earliest == EARLIEST else f"the last {RECENT_PAST_LIMIT.days} days"
        raise Rejected(RejectionCause.TIME, f"event_at is before {limit}")
    if target is None:
        return None
    if target.ends_at and at >= target.ends_at:
        raise Rejected(RejectionCause.TIME, "event_at is at or after the subscription's end")

    if at >= target.period_end:
        start, _ = target.cycle_ahead.bounds_at(at)
        return target.id, start, None
    if at < target.billed_from:
        if meter.window == Meter.Window.SUBSCRIPTION and at < target.started_at:
            raise Rejected(RejectionCause.TIME, "event_at is before the subscription's start")
        return None
    previous, deadline = target.rebillable, rebill_deadline(meter, target, now)
    if previous and deadline and previous.start <= at < target.period_start:
        return target.id, previous.start, deadline
    # The event is in the current period, or is a late event that joins it.
    return target.id, target.period_start, None
