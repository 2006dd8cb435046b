"""The SQL that inserts events, skips duplicates and updates the running totals, all in one statement."""

from collections.abc import Collection, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cache
from itertools import accumulate, compress
from operator import attrgetter, is_not, ne

import msgspec
from django.db import connection
from django.db.models import QuerySet
from msgspec import Struct

from catalog.filters import VALUE_TERMINATOR
from catalog.foundation.database.fields import derived_id
from catalog.foundation.database.prepared_sql import fetch
from catalog.models import Meter
from usage.ingest.context import MeterSnapshot, StaleSnapshot
from usage.models import Event


class EventRow(Struct, gc=False):
    """An event that has been routed and checked, and is ready to insert."""

    # The event's position in its batch.
    index: int
    meter_id: int
    scope: int
    event_at: datetime
    quantity: int | Decimal
    external_id: str | None
    metadata: dict[str, str] | None
    customer_id: int | None
    external_customer_id: str | None
    segment_id: int | None = None


# SQL fragments that other modules share. They expect tables with the aliases `event` and `meter`. `DIMENSION`
# is an event's dimension value or, on a meter with filters, what `catalog.filters.dimension_of` returns.
DIMENSION = f"""(CASE WHEN meter.filters = '[]'
THEN coalesce(event.metadata ->> nullif(meter.dimension_key, ''), '') ELSE (
    SELECT string_agg(
        CASE WHEN filter -> 'values' ? found THEN found ELSE '' END || chr({ord(VALUE_TERMINATOR)}), '' ORDER BY place
    )
    FROM jsonb_array_elements(meter.filters) WITH ORDINALITY AS filters (filter, place),
         jsonb_extract_path_text(event.metadata, filter ->> 'field') AS found
) END)"""
DISTINCT_VALUE = """CASE WHEN meter.aggregation = 'UNIQUE_COUNT' THEN
    CASE meter.value_key WHEN '' THEN event.external_id ELSE event.metadata ->> meter.value_key END END"""
LAST_EVENT = "max(ARRAY[extract(epoch FROM event_at), id, quantity])"
NOT_VOIDED = "NOT EXISTS (SELECT FROM usage_voidedevent WHERE event_id = event.id)"
UTC_DAY = "(event_at AT TIME ZONE 'UTC')::date"
LOCAL_DAY = "(event_at AT TIME ZONE sub.timezone)::date"
WITH_SUBSCRIPTION = """
    JOIN usage_segment segment ON segment.id = event.segment_id
    JOIN subscriptions_subscription sub ON sub.id = segment.subscription_id
"""

# A time or a metadata object that consecutive rows repeat is sent and parsed only once: see `_columns`. Text
# from users is sent as JSON, and everything else as arrays. Ids are drawn in order of arrival, which is how a
# LAST meter decides between events with equal times.
_INSERT = """
    stored AS (
        INSERT INTO usage_event (
            id, event_at, received_at, scope, segment_id, meter_id, customer_id, quantity, external_id,
            external_customer_id, metadata, upload_id
        )
        SELECT id, (%(event_at)s::timestamptz[])[time], %(now)s, scope, segment_id, meter_id, customer_id, quantity,
               external_id, %(external_customer_id)s::jsonb ->> (named - 1),
               nullif(%(metadata)s::jsonb -> (data - 1), 'null'), %(upload)s::bigint
        FROM (
            SELECT nextval('usage_event_id_seq') AS id,
                   unnest(%(event_at_of_each)s::int[]) AS time,
                   unnest(%(scope)s::bigint[]) AS scope,
                   unnest(%(segment_id)s::bigint[]) AS segment_id,
                   unnest(%(meter_id)s::int[]) AS meter_id,
                   unnest(%(customer_id)s::int[]) AS customer_id,
                   unnest(%(quantity)s::numeric[]) AS quantity,
                   json_array_elements_text(%(external_id)s::json) COLLATE "C" AS external_id,
                   unnest(%(external_customer_id_of_each)s::int[]) AS named,
                   unnest(%(metadata_of_each)s::int[]) AS data
        ) given {order} {repeats}
        RETURNING id, segment_id, meter_id, event_at, quantity, external_id, scope {more}
    )
"""
_SKIP_REPEATS = "ON CONFLICT (external_id, scope) WHERE external_id IS NOT NULL DO NOTHING"
_ADD_TO_TOTALS = f"""
    INSERT INTO usage_total AS total (segment_id, meter_id, dimension, day, events, sum, max, last, new_values)
    SELECT segment_id, meter_id, {{dimension}}, {{day}}, count(*), sum(quantity), max(quantity), {LAST_EVENT}, {{new}}
    FROM {{source}} WHERE segment_id IS NOT NULL GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4
    ON CONFLICT (segment_id, meter_id, dimension, day) DO UPDATE SET
        events = total.events + excluded.events,
        sum = total.sum + excluded.sum,
        max = greatest(total.max, excluded.max),
        last = greatest(total.last, excluded.last),
        new_values = total.new_values + excluded.new_values
"""
# There are three ways to update the totals, and a batch uses the cheapest that it can. Plain totals need only
# the events. Keyed totals also join the meter, for dimensions and distinct values.
_PLAIN_TOTALS = (
    f"""totals AS ({_ADD_TO_TOTALS.format(dimension="''::text", day=UTC_DAY, new="0", source="stored")})"""
)
_NEW_VALUES = "count(*) FILTER (WHERE id IN (SELECT id FROM first_sightings))"
_KEYED = f"""
    keyed AS (
        SELECT event.*, {DIMENSION} COLLATE "C" AS dimension, {DISTINCT_VALUE} COLLATE "C" AS value, {{more}}
        FROM stored event JOIN catalog_meter meter ON meter.id = event.meter_id {{joins}} WHERE segment_id IS NOT NULL
    ), unseen AS (
        INSERT INTO usage_distinctvalue (segment_id, meter_id, value)
        SELECT DISTINCT segment_id, meter_id, value FROM keyed WHERE value IS NOT NULL ORDER BY 1, 2, 3
        ON CONFLICT DO NOTHING RETURNING *
    ), first_sightings AS (
        SELECT min(id) AS id FROM keyed JOIN unseen USING (segment_id, meter_id, value)
        GROUP BY segment_id, meter_id, value
    ), totals AS ({_ADD_TO_TOTALS.format(dimension="dimension", day="day", new=_NEW_VALUES, source="keyed")})
"""
_KEYED_TOTALS = _KEYED.format(more=f"{UTC_DAY} AS day", joins="")
# Full totals also join the subscription, which only levels and days in a zone other than UTC need.
_FULL_TOTALS = (
    _KEYED.format(
        more=f"{LOCAL_DAY} AS day, subscription_id, event_name, carries_over", joins=WITH_SUBSCRIPTION
    )
    + """, levels AS (
    INSERT INTO usage_level (event_id, at, segment_id, subscription_id, name, quantity)
    SELECT id, event_at, segment_id, subscription_id, event_name, quantity FROM keyed WHERE carries_over
)"""
)
# Lists the stored events only if their ids are wanted, or if some rows were skipped as duplicates.
_ANSWER = """
    SELECT CASE WHEN %(want_ids)s OR (SELECT count(*) FROM stored) < %(count)s THEN (
        SELECT coalesce(json_agg(json_build_array(id, external_id, scope) ORDER BY id), '[]') FROM stored
    ) END
"""


@cache
def _statement(totals: str, *, in_order: bool, all_new: bool) -> str:
    """Builds the statement that inserts a batch and updates its totals.

    `in_order` inserts the events sorted by their unique key, so that two batches cannot deadlock on them.
    Totals are always updated in a fixed order.
    """
    insert = _INSERT.format(
        order="ORDER BY external_id, scope" if in_order else "",
        more="" if totals == _PLAIN_TOTALS else ", metadata",
        repeats="" if all_new else _SKIP_REPEATS,
    )
    return f"WITH {insert}, {totals} {_ANSWER}"


_FIND = """
    SELECT event.external_id, event.scope, event.id
    FROM jsonb_to_recordset(%(keys)s::jsonb) AS key (e text, k bigint), LATERAL (
        SELECT * FROM usage_event WHERE external_id = key.e COLLATE "C" AND scope = key.k LIMIT 1
    ) event
"""
_OPEN_SEGMENT = """
    INSERT INTO usage_segment AS segment (subscription_id, starts_at, rebill_at, sealed, unbilled_reason)
    VALUES (%(subscription)s, %(start)s, %(rebill_at)s, false, '')
    ON CONFLICT (subscription_id, starts_at, rebill_at) WHERE NOT sealed DO UPDATE SET unbilled_reason = ''
    RETURNING id
"""


def needs_keyed_totals(meter: MeterSnapshot) -> bool:
    """Returns whether the meter's totals need a dimension or a distinct value from each event."""
    return bool(meter.dimension_key or meter.filters) or meter.aggregation == Meter.Aggregation.UNIQUE_COUNT


_REPEATED = ("event_at", "external_customer_id", "metadata")
_AS_JSON = ("external_id", "external_customer_id", "metadata")


def _columns(rows: Sequence[EventRow]) -> dict[str, str]:
    """Turns the rows into one SQL parameter for each column.

    In the `_REPEATED` columns, a run of equal values is sent once, and `<name>_of_each` gives each row's
    position in that list, from 1. So the times [a, a, b] become [a, b] and [1, 1, 2]. For speed, nothing
    here runs Python code or creates an object for each row.
    """
    columns = {name: list(map(attrgetter(name), rows)) for name in EventRow.__struct_fields__[1:]}
    for name in _REPEATED:
        values = columns[name]
        is_new = [1, *map(ne if name == "metadata" else is_not, values[1:], values)]
        columns[name], columns[f"{name}_of_each"] = list(compress(values, is_new)), list(accumulate(is_new))
    as_json = {name: msgspec.json.encode(values).decode() for name, values in columns.items()}
    # A JSON array of numbers or times is an SQL array but for its brackets.
    return {name: text if name in _AS_JSON else f"{{{text[1:-1]}}}" for name, text in as_json.items()}


def store_rows(
    rows: Sequence[EventRow],
    now: datetime,
    *,
    keyed: bool,
    want_ids: bool,
    upload_id: int | None = None,
    full: bool = False,
    in_order: bool = True,
    all_new: bool = False,
) -> tuple[list[int], list[int]]:
    """Inserts the rows and updates the totals. Returns the duplicates' batch indexes, and the rows' ids.

    The list of ids is empty unless `want_ids` is set, and a duplicate's id is 0. `keyed` and `full` choose
    how the totals are updated. Two options are faster, at a price: `in_order=False` can deadlock with
    another batch, and `all_new` raises `IntegrityError` on a duplicate.
    """
    if full:
        totals = _FULL_TOTALS
    elif keyed:
        totals = _KEYED_TOTALS
    else:
        totals = _PLAIN_TOTALS
    statement = _statement(totals, in_order=in_order, all_new=all_new)
    parameters = {**_columns(rows), "now": now, "count": len(rows), "want_ids": want_ids, "upload": upload_id}
    ((stored,),) = fetch(statement, parameters)
    if stored is None:
        return [], []
    # `stored` is in the rows' order, without the duplicates. A row that is not next in it was skipped.
    ids = []
    stored.reverse()
    for row in rows:
        is_next = stored and stored[-1][1:] == [row.external_id, row.scope]
        ids.append(stored.pop()[0] if is_next else 0)
    return [row.index for row, pk in zip(rows, ids, strict=True) if not pk], ids if want_ids else []


def find_stored(keys: Collection[tuple[str, int]]) -> dict[tuple[str, int], str]:
    """Returns the public id of the stored event for each (external id, scope) that has one."""
    if not keys:
        return {}
    rows = fetch(_FIND, {"keys": msgspec.json.encode([{"e": e, "k": k} for e, k in keys]).decode()})
    return {(external_id, scope): derived_id("uev", pk) for external_id, scope, pk in rows}


def open_segment(subscription_id: int, start: datetime, rebill_at: datetime | None) -> int:
    """Returns the id of the unsealed segment for this slot, and creates the segment if there is none."""
    rows = fetch(_OPEN_SEGMENT, {"subscription": subscription_id, "start": start, "rebill_at": rebill_at})
    return int(rows[0][0])


def lock_unused_meters(meters: Collection[MeterSnapshot]) -> None:
    """Locks meters that are about to get their first event, so that their definition cannot be edited
    meanwhile.

    Raises `StaleSnapshot` if a meter has been edited since the batch read it.
    """
    revisions = {meter.id: meter.revision for meter in meters}
    locked = Meter.objects.filter(pk__in=revisions).order_by("pk").select_for_update(no_key=True)
    if dict(locked.values_list("pk", "revision")) != revisions:
        raise StaleSnapshot


def attribute_events(events: QuerySet[Event], segment_id: int, customer_id: int) -> None:
    """Puts unattributed events into a segment, and adds them to its totals."""
    ids, parameters = events.values("pk").query.sql_with_params()
    update = f"""
        UPDATE usage_event SET segment_id = %s, customer_id = %s
        WHERE id IN ({ids}) AND segment_id IS NULL RETURNING *
    """
    with connection.cursor() as cursor:
        cursor.execute(
            f"WITH stored AS ({update}), {_FULL_TOTALS} SELECT", [segment_id, customer_id, *parameters]
        )
