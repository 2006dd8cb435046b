"""Rebuilds running totals from the events, after some were voided or redacted."""

from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple

from django.db import connection

from catalog.models import Meter
from usage.ingest.storage import DIMENSION, DISTINCT_VALUE, LAST_EVENT, NOT_VOIDED
from usage.models import DistinctValue, Segment, Total

DAY = timedelta(days=1)

_DAY = "(event_at AT TIME ZONE %(zone)s)::date"
_EVENTS = f"""
    usage_event event JOIN catalog_meter meter ON meter.id = event.meter_id
    WHERE customer_id = %(customer)s AND segment_id = %(segment)s AND meter_id = %(meter)s
      AND event_at >= %(start)s AND event_at < %(end)s AND {_DAY} BETWEEN %(first)s AND %(last)s
      AND {NOT_VOIDED}
"""
_TOTALS = f"""
    INSERT INTO usage_total (segment_id, meter_id, dimension, day, events, sum, max, last, new_values)
    SELECT %(segment)s, %(meter)s, {DIMENSION} COLLATE "C", {_DAY}, count(*), sum(quantity), max(quantity),
           {LAST_EVENT.replace(" id,", " event.id,")}, 0
    FROM {_EVENTS} GROUP BY 3, 4
"""
_VALUES = f"""
    WITH seen AS (
        SELECT {DISTINCT_VALUE} COLLATE "C" AS value, min({_DAY}) AS day FROM {_EVENTS} GROUP BY 1
    ), kept AS (
        INSERT INTO usage_distinctvalue (segment_id, meter_id, value)
        SELECT %(segment)s, %(meter)s, value FROM seen WHERE value IS NOT NULL
    )
    UPDATE usage_total total SET new_values = first.count
    FROM (SELECT day, count(value) FROM seen GROUP BY day) first
    WHERE segment_id = %(segment)s AND meter_id = %(meter)s AND total.day = first.day
"""
_DROP_LEVELS = """
    DELETE FROM usage_level level USING usage_voidedevent voided, usage_segment segment
    WHERE segment.id = %(segment)s AND level.subscription_id = segment.subscription_id AND name = %(name)s
      AND at >= %(start)s AND at < %(end)s AND voided.event_id = level.event_id
"""


class TotalsRange(NamedTuple):
    """The totals of one meter in one segment, from the day `first` to the day `last`, both included.

    The days may be in any time zone, because `rebuild_totals` adds a day on each side.
    """

    segment_id: int
    meter_id: int
    first: date
    last: date


def rebuild_totals(customer_id: int, stretch: TotalsRange) -> None:
    """Recomputes the range's totals and distinct values, and deletes the levels of its voided events.

    The caller holds the customer's lock.
    """
    totals = Total.objects.filter(segment=stretch.segment_id, meter=stretch.meter_id)
    meter = Meter.objects.get(pk=stretch.meter_id)
    distinct = meter.aggregation == Meter.Aggregation.UNIQUE_COUNT
    days = [stretch.first - DAY, stretch.last + DAY]
    if distinct:
        # A value that is gone from one day may still occur on any other, so every day is rebuilt.
        days.extend(totals.values_list("day", flat=True))
    totals.filter(day__range=(min(days), max(days))).delete()
    parameters: dict[str, Any] = {
        "customer": customer_id,
        "segment": stretch.segment_id,
        "meter": stretch.meter_id,
        "zone": Segment.objects.values_list("subscription__timezone", flat=True).get(pk=stretch.segment_id),
        "first": min(days),
        "last": max(days),
        "start": datetime.combine(min(days) - DAY, time(), UTC),
        "end": datetime.combine(max(days) + 2 * DAY, time(), UTC),
    }
    with connection.cursor() as cursor:
        cursor.execute(_TOTALS, parameters)
        if meter.carries_over:
            cursor.execute(_DROP_LEVELS, parameters | {"name": meter.event_name})
        if distinct:
            DistinctValue.objects.filter(segment=stretch.segment_id, meter=stretch.meter_id).delete()
            cursor.execute(_VALUES, parameters)
