"""Recounts a customer's raw events, to compare them with the running totals.

This is kept for programs written against an earlier release. The auditor has its own count.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import date

from django.db import connection

from usage.ingest.storage import (
    DIMENSION,
    DISTINCT_VALUE,
    LAST_EVENT,
    LOCAL_DAY,
    NOT_VOIDED,
    WITH_SUBSCRIPTION,
)
from usage.models import DistinctValue, Total
from usage.tallies import Tallies, Tally

# Segment id, meter id, dimension and day: the key of a running total.
Key = tuple[int, int, str, date]

_EVENTS = f"""
    usage_event event JOIN catalog_meter meter ON meter.id = event.meter_id {WITH_SUBSCRIPTION}
    WHERE event.customer_id = %s AND event.segment_id IS NOT NULL AND {NOT_VOIDED}
"""
_BY_DAY = f"""
    SELECT segment_id, meter_id, dimension, day, count(*), sum(quantity), max(quantity), {LAST_EVENT}
    FROM (SELECT event.*, {DIMENSION} AS dimension, {LOCAL_DAY} AS day FROM {_EVENTS}) keyed GROUP BY 1, 2, 3, 4
"""
_DISTINCT = f"""
    SELECT count(DISTINCT {DISTINCT_VALUE} COLLATE "C") FROM {_EVENTS} AND meter_id = %s AND segment_id = ANY(%s)
"""


class Recount:
    """A customer's events, counted in one pass in the database.

    Memory use is one tally for each segment, meter, dimension and day.
    """

    def __init__(self, customer_id: int, distinct_meter_ids: Collection[int]) -> None:
        self.customer_id, self.distinct_meter_ids = customer_id, distinct_meter_ids
        self.by_segment: dict[int, dict[Key, Tally]] = defaultdict(dict)
        with connection.cursor() as cursor:
            cursor.execute(_BY_DAY, [customer_id])
            for segment_id, meter_id, dimension, day, events, total, peak, last in cursor:
                key = (segment_id, meter_id, dimension, day)
                self.by_segment[segment_id][key] = Tally(events, total, peak, tuple(last))

    def _distinct(self, meter_id: int, segment_ids: Collection[int]) -> int:
        with connection.cursor() as cursor:
            cursor.execute(_DISTINCT, [self.customer_id, meter_id, list(segment_ids)])
            return int(cursor.fetchone()[0])

    def tallies(self, segment_ids: Collection[int]) -> Tallies:
        tallies: Tallies = defaultdict(dict)
        for segment_id in segment_ids:
            for (_, meter_id, dimension, _), tally in self.by_segment.get(segment_id, {}).items():
                tallies[meter_id][dimension] = tallies[meter_id].get(dimension, Tally()) + tally
        for meter_id in tallies.keys() & self.distinct_meter_ids:
            tallies[meter_id][""] += Tally(distinct=self._distinct(meter_id, segment_ids))
        return tallies

    def differences(self, segment_ids: Collection[int]) -> Iterator[tuple[int, int, str]]:
        """Yields (segment id, meter id, description) wherever the running totals differ from the events."""
        stored: dict[Key, Tally] = {}
        new_values: dict[tuple[int, int], int] = defaultdict(int)
        for total in Total.objects.filter(segment_id__in=segment_ids, segment__archived=False).iterator():
            key = (total.segment_id, total.meter_id, total.dimension, total.day)
            stored[key] = Tally(total.events, total.sum, total.max, tuple(total.last))
            new_values[total.segment_id, total.meter_id] += total.new_values
        counted = {key: tally for tallies in self.by_segment.values() for key, tally in tallies.items()}
        for key in sorted(stored.keys() | counted.keys()):
            running, recounted = stored.get(key, Tally()), counted.get(key, Tally())
            if running != recounted:
                yield (
                    key[0],
                    key[1],
                    f"on {key[3]} the running total has {running}, but the events give {recounted}",
                )
        for (segment_id, meter_id), count in new_values.items():
            if count or meter_id in self.distinct_meter_ids:
                kept = DistinctValue.objects.filter(segment_id=segment_id, meter_id=meter_id).count()
                if not count == kept == (actual := self._distinct(meter_id, [segment_id])):
                    yield (
                        segment_id,
                        meter_id,
                        f"{count} distinct values are counted and {kept} kept, but the events have {actual}",
                    )
