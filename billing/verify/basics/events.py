"""A customer's raw events, in cells within which no rule can tell one from another.

The database adds each cell up in one pass, so memory grows with days and meters and not with events.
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

from billing.verify.basics.history import History

_KEYS = """
    coalesce(segment_id, 0), meter_id, width_bucket(event.id, %(steps)s::bigint[]),
    width_bucket(event_at, %(times)s::timestamptz[]), width_bucket(received_at, %(deadlines)s::timestamptz[]),
    coalesce(voiding_id, 0)
"""
_STORED = """
    usage_event event JOIN catalog_meter meter ON meter.id = meter_id
    LEFT JOIN usage_voidedevent ON event_id = event.id WHERE customer_id = %(customer)s
"""
_ARCHIVED = """(
    SELECT sequence AS id, segment_key AS segment_id, meter_key AS meter_id, voiding_key AS voiding_id, event_at,
           received_at, trim_scale(quantity) AS quantity, external_id, metadata::jsonb
    FROM jsonb_to_recordset(%(rows)s::jsonb) AS archived (
        sequence bigint, segment_key bigint, meter_key int, voiding_key bigint, event_at timestamptz,
        received_at timestamptz, quantity numeric, external_id text, metadata text
    )
) event JOIN catalog_meter meter ON meter.id = meter_id"""
_VALUE = """CASE value_key WHEN '' THEN external_id ELSE event.metadata ->> value_key END COLLATE "C" """
_ARCHIVED_VALUES = f"SELECT DISTINCT {_KEYS}, {_VALUE} FROM {_ARCHIVED} WHERE aggregation = 'UNIQUE_COUNT'"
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
_STORED_VALUES = f"""
    SELECT DISTINCT {_VALUE} AS value
    FROM {_STORED} AND event_at BETWEEN %(first)s AND %(last)s AND ({_KEYS}) IN (
        SELECT (key ->> 0)::bigint, (key ->> 1)::int, (key ->> 2)::int, (key ->> 3)::int, (key ->> 4)::int,
               (key ->> 5)::bigint
        FROM jsonb_array_elements(%(keys)s::jsonb) AS key
    )
"""


@dataclass(frozen=True, eq=False, slots=True)
class Cell:
    # 0 for unattributed events.
    segment_id: int
    meter_id: int
    era: int
    band: int
    wait: int
    # The id of what voided them, or 0.
    voiding: int
    dimension: str
    day: date
    # For a meter that carries over, each event is a cell of its own, and this is its id. Otherwise 0.
    reading: int
    # Of its first event. Every other lies on the same side of each step and time that matters.
    step: int
    at: datetime
    last_at: datetime
    received_at: datetime
    events: int
    sum: Decimal
    max: Decimal
    # For a LAST meter: the latest event's time, id and quantity.
    latest: list[Decimal] | None


class Events:
    def __init__(
        self,
        customer_id: int,
        history: History,
        steps: Collection[int],
        times: Collection[datetime],
        deadlines: Collection[datetime],
        zones: Mapping[int, str],
    ) -> None:
        """`zones` has the segments whose days are not UTC's."""
        self.meters = history.meters
        self.cuts: dict[str, Any] = {
            "customer": customer_id,
            "zones": json.dumps(zones),
            "steps": sorted(steps),
            "times": sorted(times),
            "deadlines": sorted(deadlines),
        }
        with connection.cursor() as cursor:
            cursor.execute(_CELLS.format(_STORED), self.cuts)
            self.cells = [Cell(*row) for row in cursor.fetchall()]
        self.archived_values: dict[tuple[int, ...], set[str | None]] = defaultdict(set)

    def add_archived(self, rows: Sequence[object]) -> None:
        """They get cells of their own, however alike others are."""
        given = self.cuts | {"rows": msgspec.json.encode(rows).decode()}
        with connection.cursor() as cursor:
            cursor.execute(_CELLS.format(_ARCHIVED), given)
            self.cells += (cells := [Cell(*row) for row in cursor.fetchall()])
            if any(self.meters[cell.meter_id].aggregation == "UNIQUE_COUNT" for cell in cells):
                cursor.execute(_ARCHIVED_VALUES, given)
                for *key, value in cursor.fetchall():
                    self.archived_values[tuple(key)].add(value)

    def distinct(self, cells: Sequence[Cell]) -> int:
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

    def quantity(self, aggregation: str, cells: Sequence[Cell]) -> Fraction:
        if aggregation == "SUM":
            return sum((Fraction(cell.sum) for cell in cells), Fraction(0))
        if aggregation == "MAX":
            return Fraction(max((cell.max for cell in cells), default=0))
        if aggregation == "LAST":
            return Fraction(max((cell.latest for cell in cells if cell.latest), default=[0, 0, 0])[2])
        return Fraction(
            sum(cell.events for cell in cells) if aggregation == "COUNT" else self.distinct(cells)
        )
