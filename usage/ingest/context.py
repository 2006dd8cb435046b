"""Locks the customers that a batch names, and reads a snapshot of their subscriptions and meters.

The snapshots are decoded from JSON arrays, so the order of their fields must match the query `_READ`.
"""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import msgspec
from msgspec import Struct

from catalog.filters import Filter
from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.database.prepared_sql import fetch, text_array
from subscriptions.cycles import Cycle


class MeterSnapshot(Struct, array_like=True, frozen=True):
    """The settings of a meter that ingest needs, with the late-event policy of the price that bills it."""

    id: int
    event_name: str
    aggregation: str
    deduplication: str
    quantities: str
    window: str
    value_key: str
    customer_key: str
    dimension_key: str
    is_active: bool
    # True once the meter has had an event.
    used: bool
    # Changes when the meter is edited: see `lock_unused_meters`.
    revision: int
    product_id: int | None
    plan_id: int | None
    late_events: str = "NEXT_PERIOD"
    rebill_hours: int = 0
    carries_over: bool = False
    filters: list[Filter] = []


class OpenSegment(Struct, array_like=True):
    """A segment that is not sealed, and so still takes events."""

    id: int
    starts_at: datetime
    rebill_at: datetime | None


class PreviousPeriod(Struct, array_like=True):
    """The period before a subscription's current one."""

    start: datetime
    closed_at: datetime
    # True if late events may still reissue its invoice. If false, it was read only for its `meter_ids`.
    rebillable: bool = True
    meter_ids: list[int] = []


class SubscriptionSnapshot(Struct, array_like=True):
    """The facts about a subscription that ingest needs, as they were read under its customer's lock."""

    id: int
    public_id: str
    customer_id: int
    status: str
    # True if the subscription has a spend cap, an alert or an invoice threshold.
    limited: bool
    product_id: int
    # The product that a scheduled change of plan moves to at the end of this period, if any.
    next_product_id: int | None
    anchor: datetime
    interval: str
    interval_count: int
    started_at: datetime
    billed_from: datetime
    ends_at: datetime | None
    period_start: datetime
    period_end: datetime
    # The previous period. Read only if it can be rebilled, or if the subscription has changed product.
    rebillable: PreviousPeriod | None
    segments: list[OpenSegment] | None
    # The meters of its items, of its product, and of the products that it has had or is about to have.
    meters: list[MeterSnapshot] | None
    # The billing interval of the plan that is scheduled, if any.
    next_interval: str | None = None
    next_interval_count: int | None = None
    # True if the plan that applies after this period bills usage monthly.
    usage_monthly: bool = False
    calendar: bool = False
    timezone: str = "UTC"
    # The end of the customer's archived time: see `ArchivedTime`.
    archived_before: datetime | None = None
    # The meters of items that have been removed. They are needed only to recognise repeats.
    former_meters: list[MeterSnapshot] | None = None

    @property
    def cycle_ahead(self) -> Cycle:
        """Returns the cycle that the usage periods after the current one follow."""
        term = Cycle(self.anchor, self.interval, self.interval_count, self.timezone if self.calendar else "")
        if self.next_product_id and self.next_interval and self.next_interval_count:
            term = term.changed_to(self.next_interval, self.next_interval_count, self.period_end)
        return term.for_usage(self.usage_monthly)


@dataclass
class IngestContext:
    """The store's time, and the subscriptions and customers that a batch names, read under their locks."""

    now: datetime
    # Sorted by when they started.
    subscriptions: list[SubscriptionSnapshot]
    # Customers' primary keys by public id and, below, by external id.
    customer_ids: dict[str, int]
    external_customer_ids: dict[str, int]


class StaleSnapshot(Exception):
    """Raised when something changed between being read and being locked. The batch must start again."""


class CustomersBusy(Exception):
    """Raised instead of waiting for a customer that another transaction has locked.

    `names` has the subscription and customer ids that lead to the locked customers. If it is empty, any of
    the batch's customers could be the cause.
    """

    def __init__(self, names: set[str]) -> None:
        self.names = names


class TokenNoLongerValid(Exception):
    """Raised when a token has been revoked, or given a new secret, since the request was authenticated."""


_METER = ", ".join(f"meter.{name}" for name in MeterSnapshot.__struct_fields__[:-4])
_LIMITED = """(
    sub.spend_cap IS NOT NULL OR sub.threshold_amount IS NOT NULL
    OR cardinality(sub.alert_at || sub.customer_alert_at) > 0
)"""

_SUBSCRIPTIONS = "sub.store_id = %(store)s AND sub.public_id = ANY(%(subscriptions)s::text[])"
_CUSTOMERS = """
    SELECT id, public_id, external_id FROM subscriptions_customer
    WHERE store_id = %(store)s AND public_id = ANY(%(customers)s::text[])
    UNION ALL
    SELECT id, public_id, external_id FROM subscriptions_customer
    WHERE store_id = %(store)s AND external_id <> '' AND external_id = ANY(%(external)s::text[])
"""
_NAMED_BY_SUBSCRIPTION = f"""
    SELECT sub.customer_id AS id, NULL::text AS public_id, NULL::text AS external_id, {_LIMITED} AS limited
    FROM subscriptions_subscription sub WHERE {_SUBSCRIPTIONS}
"""
_NAMED_DIRECTLY = f"""
    SELECT named.*, EXISTS (
        SELECT FROM subscriptions_subscription sub WHERE sub.customer_id = named.id AND {_LIMITED}
    ) FROM ({_CUSTOMERS}) named
"""
# Batches lock customers in one order, so two of them cannot deadlock.
_LOCK = f"""
    SELECT id, public_id, external_id, limited,
           CASE WHEN %(wait)s THEN (
               CASE WHEN limited THEN pg_advisory_xact_lock({Lock.CUSTOMER:d}, id)
                    ELSE pg_advisory_xact_lock_shared({Lock.CUSTOMER:d}, id) END
           ) IS NOT NULL WHEN limited THEN pg_try_advisory_xact_lock({Lock.CUSTOMER:d}, id)
           ELSE pg_try_advisory_xact_lock_shared({Lock.CUSTOMER:d}, id) END
    FROM (
        SELECT id, max(public_id) AS public_id, max(external_id) AS external_id, bool_or(limited) AS limited
        FROM ({{}}) named GROUP BY id ORDER BY id
    ) ordered
"""
# Advisory locks share one small table with every other query's locks. A batch that names more subscriptions
# and customers than this is "wide", and locks the customers' rows instead.
MAX_ADVISORY_LOCKS = 32
_LOCK_ROWS = """
    SELECT customer.id, named.public_id, named.external_id, true, true FROM subscriptions_customer customer JOIN (
        SELECT id, max(public_id) AS public_id, max(external_id) AS external_id FROM ({}) named GROUP BY id
    ) named USING (id) ORDER BY customer.id FOR NO KEY UPDATE OF customer
"""
_LOCK_WIDE = _LOCK_ROWS.format(f"{_NAMED_BY_SUBSCRIPTION} UNION ALL {_NAMED_DIRECTLY}")
_LOCK_LIMITED = (
    "SELECT id FROM subscriptions_customer WHERE id = ANY(%(ids)s::int[]) ORDER BY id FOR NO KEY UPDATE"
)
# A batch that must not wait for a customer can still meet other locks, such as another batch's on a total. It
# waits this long for those.
GROUP_LOCK_TIMEOUT = "250ms"
_READ = f"""
    SELECT coalesce(store.clock, clock_timestamp()), (
        SELECT count(*) FROM stores_token WHERE store_id = store.id AND secret_hash = ANY(%(hashes)s::text[])
          AND revoked_at IS NULL AND 'USAGE_WRITE' = ANY(scopes)
    ), CASE WHEN NOT %(wait)s THEN set_config('lock_timeout', '{GROUP_LOCK_TIMEOUT}', true) END, (
        SELECT json_agg(json_build_array(
            sub.id, sub.public_id, sub.customer_id, sub.status, {_LIMITED}, sub.product_id,
            CASE WHEN period.ends_term THEN sub.next_product_id END,
            sub.anchor, sub.interval, sub.interval_count, sub.started_at, sub.billed_from, sub.ends_at,
            period.start, period."end",
            (SELECT json_build_array(
                 start, closed_at, rebillable, coalesce(jsonb_path_query_array(rates, '$[*].meter_id'), '[]')
             ) FROM subscriptions_period WHERE subscription_id = sub.id AND number = period.number - 1
               AND (rebillable OR cardinality(sub.former_product_ids) > 0)),
            (SELECT json_agg(json_build_array(id, starts_at, rebill_at)) FROM usage_segment
             WHERE subscription_id = sub.id AND NOT sealed),
            (SELECT json_agg(json_build_array(
                 {_METER}, price.late_events, price.rebill_hours, meter.carries_over, meter.filters
             ) ORDER BY price.id)
             FROM (
                 SELECT price.* FROM subscriptions_item item JOIN catalog_price price ON price.id = item.price_id
                 WHERE item.subscription_id = sub.id
                 UNION ALL
                 SELECT * FROM catalog_price price
                 WHERE product_id = ANY(sub.former_product_ids || sub.product_id || sub.next_product_id)
                   AND price.interval = '' AND price.currency = sub.currency
             ) price JOIN catalog_meter meter ON meter.id = price.meter_id),
            sub.next_offer_fields -> 'interval', sub.next_offer_fields -> 'interval_count',
            CASE WHEN period.ends_term AND sub.next_product_id IS NOT NULL
                 THEN sub.next_offer_fields @> '{{{{"usage_monthly": true}}}}' ELSE sub.usage_monthly END,
            sub.calendar, sub.timezone, (SELECT before FROM usage_archivedtime WHERE customer_id = sub.customer_id),
            CASE WHEN cardinality(sub.former_meter_ids) > 0 THEN (
                SELECT json_agg(json_build_array({_METER})) FROM catalog_meter meter
                WHERE meter.id = ANY(sub.former_meter_ids)
            ) END
        ) ORDER BY sub.started_at, sub.id)::text
        FROM subscriptions_subscription sub JOIN subscriptions_period period ON period.id = sub.current_period_id
        WHERE {{}}
    ) FROM stores_store store WHERE store.id = %(store)s
"""
_BY_SUBSCRIPTION = _LOCK.format(_NAMED_BY_SUBSCRIPTION), _READ.format(_SUBSCRIPTIONS)
_BY_CUSTOMER = (
    _LOCK.format(f"{_NAMED_BY_SUBSCRIPTION} UNION ALL {_NAMED_DIRECTLY}"),
    _READ.format("sub.customer_id = ANY(%(locked)s::int[])"),
)
_STORE_METERS = f"""
    SELECT {_METER} FROM catalog_meter meter
    WHERE store_id = %(store)s AND event_name = ANY(%(names)s::text[]) AND product_id IS NULL
"""
_decode_targets = msgspec.json.Decoder(list[SubscriptionSnapshot]).decode


def read_store_meters(store_id: int, names: Collection[str]) -> dict[str, MeterSnapshot]:
    rows = fetch(_STORE_METERS, {"store": store_id, "names": text_array(names)})
    return {meter.event_name: meter for meter in (MeterSnapshot(*row) for row in rows)}


def lock_and_read_context(
    store_id: int,
    subscriptions: Collection[str],
    customers: Collection[str],
    external: Collection[str],
    *,
    secret_hashes: Collection[str] = (),
    wait: bool = True,
) -> IngestContext:
    """Locks the customers that these ids lead to, and then reads their subscriptions.

    The lock is shared, so that batches for one customer can run at once. It is exclusive for a customer
    with a cap, an alert or a threshold to check, and in a wide batch. Raises `CustomersBusy` or
    `TokenNoLongerValid` as `record_usage` describes, and `StaleSnapshot` if the locks taken turn out not to
    be enough.
    """
    lock, read = _BY_CUSTOMER if customers or external else _BY_SUBSCRIPTION
    named = {
        "store": store_id,
        "subscriptions": text_array(subscriptions),
        "customers": text_array(customers),
        "external": text_array(external),
        "hashes": text_array(secret_hashes),
        "wait": wait,
    }
    wide = len(subscriptions) + len(customers) + len(external) > MAX_ADVISORY_LOCKS
    if wide and not wait:
        raise CustomersBusy(set())
    # Each row is (customer id, public id, external id, locked exclusively, lock acquired).
    locked = fetch(_LOCK_WIDE if wide else lock, named)
    busy = {row[0] for row in locked if not row[4]}
    limited = {row[0] for row in locked if row[3]} - busy
    # A wide batch takes no advisory locks. Lock the rows too, so that it cannot spend the same cap.
    if limited and not wide:
        acquired = fetch(_LOCK_LIMITED if wait else f"{_LOCK_LIMITED} SKIP LOCKED", {"ids": list(limited)})
        busy |= limited - {row[0] for row in acquired}
    # A statement sees only what was committed when it began. So the read must be a separate statement, which
    # begins after the wait for the locks.
    ((now, tokens, _, encoded),) = fetch(read, named | {"locked": [row[0] for row in locked]})
    if tokens < len(secret_hashes):
        raise TokenNoLongerValid
    targets = _decode_targets(encoded or "[]")
    if busy:
        busy_names = {name for row in locked if row[0] in busy for name in row[1:3] if name}
        raise CustomersBusy(
            busy_names | {target.public_id for target in targets if target.customer_id in busy}
        )

    exclusive = {row[0]: row[3] for row in locked}
    named_directly = {row[0] for row in locked if row[1]}
    targets = [t for t in targets if t.customer_id in named_directly or t.public_id in subscriptions]
    if any(t.customer_id not in exclusive or (t.limited and not exclusive[t.customer_id]) for t in targets):
        raise StaleSnapshot
    return IngestContext(
        now,
        targets,
        {row[1]: row[0] for row in locked if row[1]},
        {row[2]: row[0] for row in locked if row[2]},
    )
