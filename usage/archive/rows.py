"""The archive's row format, and the SQL that reads, deletes and restores the events in the database."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.db import connection

from catalog.foundation.database.fields import derived_id

# Rows are read in chunks of this size, which is also the size of a Parquet row group.
ROWS_PER_CHUNK = 10_000


class ArchivedEvent(msgspec.Struct, gc=False):
    """One row of an archive file: the columns of the events export, and then the database's own keys."""

    id: str
    subscription_id: str
    event_name: str
    quantity: Decimal
    event_at: datetime
    external_id: str | None
    received_at: datetime
    customer_id: str
    metadata: str | None
    voided_at: datetime | None
    # The event's primary key. `id` is the public id that is derived from it.
    sequence: int
    segment_key: int
    meter_key: int
    scope_key: int
    upload_key: int | None
    voiding_key: int | None


_READ = f"""
    SELECT sub.public_id, meter.event_name, quantity::numeric(38, 9), event_at, event.external_id, received_at,
           customer.public_id, event.metadata::text, voiding.at,
           event.id, segment_id, meter_id, scope, upload_id, voiding_id
    FROM (
        SELECT * FROM usage_event WHERE customer_id = %(customer)s AND segment_id = ANY(%(segments)s)
          AND event_at >= %(at)s AND event_at < %(end)s AND (event_at, id) > (%(at)s, %(id)s)
        ORDER BY event_at, id LIMIT {ROWS_PER_CHUNK}
    ) event
    JOIN usage_segment segment ON segment.id = segment_id
    JOIN subscriptions_subscription sub ON sub.id = subscription_id
    JOIN subscriptions_customer customer ON customer.id = %(customer)s
    JOIN catalog_meter meter ON meter.id = meter_id
    LEFT JOIN usage_voidedevent ON event_id = event.id LEFT JOIN usage_voiding voiding ON voiding.id = voiding_id
    ORDER BY event_at, event.id
"""
_DELETE = """
    WITH gone AS (
        DELETE FROM usage_event WHERE customer_id = %(customer)s AND segment_id = ANY(%(segments)s)
          AND event_at < %(end)s RETURNING id
    ), unmarked AS (DELETE FROM usage_voidedevent WHERE event_id IN (SELECT id FROM gone))
    SELECT count(*) FROM gone
"""
# An external id may have been used again while its event was archived. The restored event then gets a scope
# that no other event can have, so that both satisfy the unique constraint.
_PUT_BACK = """
    WITH given AS (
        SELECT * FROM jsonb_to_recordset(%(rows)s::jsonb) AS given (
            sequence bigint, event_at timestamptz, received_at timestamptz, scope_key bigint, segment_key bigint,
            meter_key int, upload_key bigint, quantity numeric, external_id text, metadata text, voiding_key bigint
        )
    ), marked AS (
        INSERT INTO usage_voidedevent (event_id, voiding_id)
        SELECT sequence, voiding_key FROM given WHERE voiding_key IS NOT NULL
    )
    INSERT INTO usage_event (
        id, event_at, received_at, scope, segment_id, meter_id, customer_id, upload_id, quantity, external_id, metadata
    )
    SELECT sequence, event_at, received_at,
           CASE WHEN row_number() OVER (PARTITION BY external_id, scope_key) > 1 OR EXISTS (
               SELECT FROM usage_event WHERE external_id = given.external_id COLLATE "C" AND scope = scope_key
           ) THEN -(1::bigint << 32) - sequence ELSE scope_key END,
           segment_key, meter_key, %(customer)s, upload_key, trim_scale(quantity), external_id, metadata::jsonb
    FROM given
"""


def stored_rows(
    customer_id: int, segment_ids: Collection[int], start: datetime, end: datetime
) -> Iterator[list[ArchivedEvent]]:
    """Yields the segments' events from the database in chunks, from `start`, included, to `end`, excluded."""
    parameters: dict[str, Any] = {
        "customer": customer_id,
        "segments": list(segment_ids),
        "at": start,
        "id": 0,
        "end": end,
    }
    while True:
        with connection.cursor() as cursor:
            cursor.execute(_READ, parameters)
            rows = [ArchivedEvent(derived_id("uev", values[9]), *values) for values in cursor.fetchall()]
        if rows:
            yield rows
        if len(rows) < ROWS_PER_CHUNK:
            return
        parameters |= {"at": rows[-1].event_at, "id": rows[-1].sequence}


def delete_rows(customer_id: int, segment_ids: Collection[int], end: datetime) -> int:
    """Deletes the segments' events before `end`, with their void marks. Returns how many there were."""
    with connection.cursor() as cursor:
        cursor.execute(_DELETE, {"customer": customer_id, "segments": list(segment_ids), "end": end})
        return int(cursor.fetchone()[0])


def restore_rows(customer_id: int, rows: Sequence[ArchivedEvent]) -> None:
    """Inserts archived events into the database again, with their original ids and void marks."""
    with connection.cursor() as cursor:
        cursor.execute(_PUT_BACK, {"customer": customer_id, "rows": msgspec.json.encode(rows).decode()})
