"""Reads a customer's raw events, aggregated into cells.

A cell is a group of events that every billing rule treats alike. The caller names each sequence number, event
time and arrival deadline on which a rule depends, and no cell spans one of those boundaries. The database
aggregates the cells in one pass, so memory grows with the number of days and meters, and not with the number
of events.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from fractions import Fraction
from typing import Any

import msgspec
from django.db import connection

from billing.verify.foundation.store_history import StoreHistory

# The first six fields of an `EventCell`. `width_bucket` counts the sorted boundaries that a value has
# reached.
_KEYS = """
    coalesce(segment_id, 0), meter_id, width_bucket(event.id, %(steps)s::bigint[]),
    width_bucket(event_at, %(times)s::timestamptz[]), width_bucket(received_at, %(deadlines)s::timestamptz[]),
    coalesce(voiding_id, 0)
"""
_STORED = """
    usage_event event JOIN catalog_meter meter ON meter.id = meter_id
    LEFT JOIN usage_voidedevent ON event_id = event.id WHERE customer_id = %(customer)s
"""
# Rows from the archive, passed in as JSON and given the columns of stored events.
_ARCHIVED = """(
    SELECT sequence AS id, segment_key AS segment_id, meter_key AS meter_id, voiding_key AS voiding_id, event_at,
           received_at, trim_scale(quantity) AS quantity, external_id, metadata::jsonb
    FROM jsonb_to_recordset(%(rows)s::jsonb) AS archived (
        sequence bigint, segment_key bigint, meter_key int, voiding_key bigint, event_at timestamptz,
        received_at timestamptz, quantity numeric, external_id text, metadata text
    )
) event JOIN catalog_meter meter ON meter.id = meter_id"""
# The value that a UNIQUE_COUNT meter counts.
_VALUE = """CASE value_key WHEN '' THEN external_id ELSE event.metadata ->> value_key END COLLATE "C" """
_ARCHIVED_VALUES = f"SELECT DISTINCT {_KEYS}, {_VALUE} FROM {_ARCHIVED} WHERE aggregation = 'UNIQUE_COUNT'"
# Selects the fields of `EventCell`, in order. Format it with `_STORED` or `_ARCHIVED`.
_CELLS = f"""
    SELECT {_KEYS},
           CASE WHEN dimension_key <> '' THEN coalesce(event.metadata ->> dimension_key, '') WHEN filters = '[]' THEN ''
           ELSE array_to_string(ARRAY(
               SELECT concat((
                   SELECT declared FROM jsonb_array_elements_text(filters -> place -> 'values') declared
                   WHERE declared = event.metadata ->> (filters -> place ->> 'field')
               ), chr(31)) FROM generate_series(0, jsonb_array_length(filters) - 1) place ORDER BY place
           ), '') END COLLATE "C",
           (event_at AT TIME ZONE coalesce(%(zones)s::jsonb ->> segment_id::text, 'UTC'))::date,
           CASE WHEN carries_over THEN event.id ELSE 0 END,
           min(event.id), min(event_at), max(event_at), min(received_at), count(*), sum(quantity), max(quantity),
           max(ARRAY[extract(epoch FROM event_at), event.id, quantity]) FILTER (WHERE aggregation = 'LAST')
    FROM {{}} GROUP BY 1, 2, 3, 4, 5, 6, 7, 8, 9
"""
# The distinct values among the stored events of the given cells.
_STORED_VALUES = f"""
    SELECT DISTINCT {_VALUE} AS value
    FROM {_STORED} AND event_at BETWEEN %(first)s AND %(last)s AND ({_KEYS}) IN (
        SELECT (key ->> 0)::bigint, (key ->> 1)::int, (key ->> 2)::int, (key ->> 3)::int, (key ->> 4)::int,
               (key ->> 5)::bigint
        FROM jsonb_array_elements(%(keys)s::jsonb) AS key
    )
"""


@dataclass(frozen=True, eq=False, slots=True)
class EventCell:
    """A group of events that every billing rule treats alike, with their aggregates."""

    # 0 for unattributed events.
    segment_id: int
    meter_id: int
    # Which range between the boundaries the events fall in: by sequence number (`era`), by event time
    # (`band`) and by arrival time (`wait`).
    era: int
    band: int
    wait: int
    # The id of the voiding that voided the events, or 0.
    voiding: int
    # The value of the meter's dimension key. For a meter with filters: the declared value of each filter
    # field, or nothing if the value is not declared, each followed by "\x1f".
    dimension: str
    # The date in the subscription's time zone.
    day: date
    # For a meter that carries over, each event is a cell of its own, and this is its id. Otherwise 0.
    reading: int
    # The lowest sequence number, the first and last event times, and the first arrival. The lowest value can
    # stand for all the events, since they lie on the same side of every boundary.
    step: int
    at: datetime
    last_at: datetime
    received_at: datetime
    # The number of events, and the sum and the largest of their quantities.
    events: int
    sum: Decimal
    max: Decimal
    # For a LAST meter: the latest event's time, id and quantity.
    latest: list[Decimal] | None


class CustomerEvents:
    """All of one customer's events, as cells."""

    def __init__(
        self,
        customer_id: int,
        history: StoreHistory,
        steps: Collection[int],
        times: Collection[datetime],
        deadlines: Collection[datetime],
        zones: Mapping[int, str],
    ) -> None:
        """Reads the customer's stored events.

        `steps`, `times` and `deadlines` are the boundaries in sequence number, event time and arrival time.
        `zones` gives the time zone of each segment that is not in UTC, by segment id.
        """
        self.meters = history.meters
        # The parameters that all the queries share.
        self.cuts: dict[str, Any] = {
            "customer": customer_id,
            "zones": json.dumps(zones),
            "steps": sorted(steps),
            "times": sorted(times),
            "deadlines": sorted(deadlines),
        }
        with connection.cursor() as cursor:
            cursor.execute(_CELLS.format(_STORED), self.cuts)
            self.cells = [EventCell(*row) for row in cursor.fetchall()]
        # For UNIQUE_COUNT meters: the values of archived events, by the first six fields of their cell.
        self.archived_values: dict[tuple[int, ...], set[str | None]] = defaultdict(set)

    def add_archived(self, rows: Sequence[object]) -> None:
        """Adds a batch of archived events. They get new cells, and are never merged into existing ones."""
        given = self.cuts | {"rows": msgspec.json.encode(rows).decode()}
        with connection.cursor() as cursor:
            cursor.execute(_CELLS.format(_ARCHIVED), given)
            cells = [EventCell(*row) for row in cursor.fetchall()]
            self.cells += cells
            if any(self.meters[cell.meter_id].aggregation == "UNIQUE_COUNT" for cell in cells):
                cursor.execute(_ARCHIVED_VALUES, given)
                for *key, value in cursor.fetchall():
                    self.archived_values[tuple(key)].add(value)

    def count_distinct_values(self, cells: Sequence[EventCell]) -> int:
        """Returns the number of distinct values among the cells' events, both stored and archived."""
        if not cells:
            return 0
        keys = {
            (cell.segment_id, cell.meter_id, cell.era, cell.band, cell.wait, cell.voiding) for cell in cells
        }
        span = {"first": min(cell.at for cell in cells), "last": max(cell.last_at for cell in cells)}
        asked = {**self.cuts, **span, "keys": json.dumps(list(keys))}
        archived = {value for key in keys for value in self.archived_values.get(key, ())}
        with connection.cursor() as cursor:
            if archived:
                cursor.execute(_STORED_VALUES, asked)
                return len(archived.union(value for (value,) in cursor.fetchall()) - {None})
            cursor.execute(f"SELECT count(value) FROM ({_STORED_VALUES}) stored", asked)
            return int(cursor.fetchone()[0])

    def quantity(self, aggregation: str, cells: Sequence[EventCell]) -> Fraction:
        """Returns the quantity of the cells' events under a meter's aggregation."""
        if aggregation == "SUM":
            return sum((Fraction(cell.sum) for cell in cells), Fraction(0))
        if aggregation == "MAX":
            return Fraction(max((cell.max for cell in cells), default=0))
        if aggregation == "LAST":
            return Fraction(max((cell.latest for cell in cells if cell.latest), default=[0, 0, 0])[2])
        if aggregation == "COUNT":
            return Fraction(sum(cell.events for cell in cells))
        return Fraction(self.count_distinct_values(cells))
