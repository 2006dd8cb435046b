"""Making running totals anew from the events. The caller holds the customer's lock."""

from datetime import UTC, date, datetime, time, timedelta
from typing import Any, NamedTuple

from django.db import connection

from catalog.models import Meter
from usage.ingest.storage import DAY, DIMENSION, DISTINCT_VALUE, LAST, STANDS
from usage.models import DistinctValue, Total

_EVENTS = f"""
    usage_event event JOIN catalog_meter meter ON meter.id = event.meter_id
    WHERE customer_id = %(customer)s AND segment_id = %(segment)s AND meter_id = %(meter)s
      AND event_at >= %(start)s AND event_at < %(end)s AND {STANDS}
"""
_TOTALS = f"""
    INSERT INTO usage_total (segment_id, meter_id, dimension, day, events, sum, max, last, new_values)
    SELECT %(segment)s, %(meter)s, {DIMENSION} COLLATE "C", {DAY}, count(*), sum(quantity), max(quantity),
           {LAST.replace(" id,", " event.id,")}, 0
    FROM {_EVENTS} GROUP BY 3, 4
"""
_VALUES = f"""
    WITH seen AS (
        SELECT {DISTINCT_VALUE} COLLATE "C" AS value, min({DAY}) AS day FROM {_EVENTS} GROUP BY 1
    ), kept AS (
        INSERT INTO usage_distinctvalue (segment_id, meter_id, value)
        SELECT %(segment)s, %(meter)s, value FROM seen WHERE value IS NOT NULL
    )
    UPDATE usage_total total SET new_values = first.count
    FROM (SELECT day, count(value) FROM seen GROUP BY day) first
    WHERE segment_id = %(segment)s AND meter_id = %(meter)s AND total.day = first.day
"""


class Stretch(NamedTuple):
    """Some days, both included, of one meter in one segment."""

    segment_id: int
    meter_id: int
    first: date
    last: date


def count_again(customer_id: int, stretch: Stretch) -> None:
    totals = Total.objects.filter(segment=stretch.segment_id, meter=stretch.meter_id)
    distinct = Meter.objects.filter(pk=stretch.meter_id, aggregation=Meter.Aggregation.UNIQUE_COUNT).exists()
    # A value that is gone from one day may still be on any other.
    days = [stretch.first, stretch.last, *(totals.values_list("day", flat=True) if distinct else ())]
    totals.filter(day__range=(min(days), max(days))).delete()
    where: dict[str, Any] = {
        "customer": customer_id,
        "segment": stretch.segment_id,
        "meter": stretch.meter_id,
        "start": datetime.combine(min(days), time(), UTC),
        "end": datetime.combine(max(days), time(), UTC) + timedelta(days=1),
    }
    with connection.cursor() as cursor:
        cursor.execute(_TOTALS, where)
        if distinct:
            DistinctValue.objects.filter(segment=stretch.segment_id, meter=stretch.meter_id).delete()
            cursor.execute(_VALUES, where)
