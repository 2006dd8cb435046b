"""Takes one batch of events through ingest: locking, routing, checking and storing."""

from collections.abc import Collection, Sequence
from datetime import datetime
from operator import attrgetter

from catalog.foundation.database.fields import derived_id
from catalog.foundation.formats.times import parse_timestamp
from catalog.models import Meter
from catalog.stores.api.types import LARGEST_SAFE_INTEGER
from usage.ingest.admission import SegmentSlot, find_segment_slot, read_quantity, refuse_archived_time
from usage.ingest.caps import LimitGuard
from usage.ingest.context import IngestContext, lock_and_read_context, read_store_meters
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected, RejectionCause
from usage.ingest.routing import Route, Router
from usage.ingest.storage import (
    EventRow,
    find_stored,
    lock_unused_meters,
    needs_keyed_totals,
    open_segment,
    store_rows,
)

# What makes an event a duplicate of another: (external id, deduplication scope).
DedupKey = tuple[str, int]


_external_id = attrgetter("external_id")


class Batch:
    """The state of one attempt to record some events. `record_usage` explains the arguments.

    Events are identified throughout by their index in `readings`.
    """

    def __init__(
        self,
        store_id: int,
        readings: Sequence[IncomingEvent | Rejected],
        upload_id: int | None = None,
        *,
        secret_hashes: Collection[str] = (),
        wait: bool = True,
        all_new: bool = False,
    ) -> None:
        self.store_id, self.upload_id, self.secret_hashes = store_id, upload_id, secret_hashes
        self.wait, self.all_new = wait, all_new
        self.outcome = IngestOutcome()
        self.readings = {
            index: reading for index, reading in enumerate(readings) if isinstance(reading, IncomingEvent)
        }
        if len(self.readings) < len(readings):
            self.outcome.rejected = {
                at: each for at, each in enumerate(readings) if isinstance(each, Rejected)
            }
        self.rows: list[EventRow] = []
        self.routes: dict[int, Route] = {}
        # The slots of events outside their route's fast-path times. Every other event has its route's slot.
        self.slots: dict[int, SegmentSlot | None] = {}
        # The routes that accept events, among those that this batch uses.
        self.taken: set[Route] = set()
        # The rows whose segment is still to be looked up or opened.
        self.unplaced: list[EventRow] = []

    def record(self, *, want_ids: bool) -> IngestOutcome:
        """Stores the acceptable events and returns what became of each. The caller provides the
        transaction.
        """
        context, router = self._lock()
        self.now = context.now
        self.segments: dict[SegmentSlot | None, int] = {
            (target.id, segment.starts_at, segment.rebill_at): segment.id
            for target in context.subscriptions
            for segment in target.segments or ()
        }
        self._admit(router)
        guard = LimitGuard(context, self.now)
        self._drop_duplicates_and_apply_caps(guard)
        if self.rows:
            self._store(want_ids)
            guard.fire_alerts()
        if want_ids:
            self._add_ids_of_originals()
        return self.outcome

    def _lock(self) -> tuple[IngestContext, Router]:
        """Locks the customers that the events name, and reads what is needed to route the events."""
        readings = self.readings.values()
        subscriptions = {reading.subscription_id for reading in readings}
        # Store-wide meters are needed only for events that name no subscription.
        names: set[str] = set()
        if not all(subscriptions):
            names = {each.event_name for each in readings if not each.subscription_id}
        meters = read_store_meters(self.store_id, names) if names else {}
        if any(meter.customer_key for meter in meters.values()):
            # An event that names nobody may have its customer's id in its metadata.
            for reading in readings:
                if reading.subscription_id or reading.customer_id or reading.external_customer_id:
                    continue
                meter = meters.get(reading.event_name)
                if meter and meter.customer_key and reading.metadata:
                    reading.customer_id = reading.metadata.get(meter.customer_key)
        customers = {reading.customer_id for reading in readings if reading.customer_id}
        external = {reading.external_customer_id for reading in readings if reading.external_customer_id}
        context = lock_and_read_context(
            self.store_id,
            set(filter(None, subscriptions)),
            customers,
            external,
            secret_hashes=self.secret_hashes,
            wait=self.wait,
        )
        return context, Router(self.store_id, context, meters)

    def _admit(self, router: Router) -> None:
        """Routes and checks each event, and turns it into either a row to store or a rejection.

        Every event goes through this loop, so it is written for speed. The route and the time are worked
        out again only when an event's time, name or owner differs from the previous event's.
        """
        add_row, routes = self.rows.append, self.routes
        routes_by_address: dict[tuple[str | None, ...], Route] = {}
        last, route = None, None
        for index, event in self.readings.items():
            if (
                last is None
                or event.event_at != last.event_at
                or event.event_name != last.event_name
                or event.subscription_id != last.subscription_id
                or event.customer_id != last.customer_id
                or event.external_customer_id != last.external_customer_id
            ):
                last, address = (
                    event,
                    (event.event_name, event.subscription_id, event.customer_id, event.external_customer_id),
                )
                found = routes_by_address.get(address) or routes_by_address.setdefault(
                    address, router.route(event)
                )
                if event.event_at is None:
                    # An event with no time must never be late. Another host, whose clock is ahead of ours,
                    # may already have started the next period.
                    at: datetime | None = (
                        max(self.now, found.target.period_start) if found.target else self.now
                    )
                else:
                    at = parse_timestamp(event.event_at)
                while found.then and found.until and at and at >= found.until:
                    found = found.then
                if found is not route:
                    route, meter = found, found.meter
                    has_plain_quantity = (
                        meter is not None and not meter.value_key and meter.aggregation != "UNIQUE_COUNT"
                    )
                    segment_id = self.segments.get(route.usual[2]) if route.usual else None
                    if not route.refusal:
                        self.taken.add(route)
                on_fast_path = bool(at and route.usual and route.usual[0] <= at <= route.usual[1])
            assert route
            routes[index], quantity = route, event.quantity
            if route.refusal or meter is None or at is None:
                self.outcome.rejected[index] = route.refusal or Rejected(
                    RejectionCause.TIME, "event_at is not a valid ISO timestamp"
                )
                continue
            try:
                if not (
                    has_plain_quantity and type(quantity) is int and 0 < quantity <= LARGEST_SAFE_INTEGER
                ):
                    quantity = read_quantity(event, meter)
                if not on_fast_path:
                    refuse_archived_time(at, router.archived_before(route))
                    self.slots[index] = find_segment_slot(at, meter, route.target, self.now)
            except Rejected as rejection:
                self.outcome.rejected[index] = rejection
                continue
            row = EventRow(
                index,
                meter.id,
                route.scope,
                at,
                quantity,
                event.external_id or None,
                event.metadata or None,
                route.customer_id,
                route.unknown_customer,
                segment_id,
            )
            add_row(row)
            if not (on_fast_path and segment_id):
                self.unplaced.append(row)

    def _slot(self, index: int) -> SegmentSlot | None:
        usual = self.routes[index].usual
        return self.slots.get(index, usual and usual[2])

    def _dedup_keys(self, index: int) -> list[DedupKey]:
        """Returns every key under which the event may already be stored. Its own scope comes first."""
        route, external_id = self.routes[index], self.readings[index].external_id
        return [(external_id, scope) for scope in (route.scope, *route.other_scopes) if external_id and scope]

    def _drop_duplicates_and_apply_caps(self, guard: LimitGuard) -> None:
        """Finds the duplicates that the insert would miss, and rejects the events that would exceed a spend
        cap.

        A repeat must be reported as a duplicate even if it would now be rejected, and must not count
        towards a cap. So events are looked up here if they were rejected, if the batch has limits to check,
        or if they may be stored under another scope. Repeats within the batch are found here too. The
        insert finds the rest.
        """
        rejected = self.outcome.rejected
        external_ids = list(filter(None, map(_external_id, self.rows)))
        needs_lookup = guard.active or rejected or any(route.other_scopes for route in self.taken)
        if not needs_lookup and len(set(external_ids)) == len(external_ids):
            return

        to_look_up = (
            index
            for index, route in self.routes.items()
            if guard.active or route.other_scopes or index in rejected
        )
        seen = set(find_stored({key for index in to_look_up for key in self._dedup_keys(index)}))
        rows = {row.index: row for row in self.rows}
        self.rows = []
        for index in self.routes:
            keys, row = self._dedup_keys(index), rows.get(index)
            if not seen.isdisjoint(keys):
                self.outcome.rejected.pop(index, None)
                self.outcome.duplicates.add(index)
            elif row and not guard.admits(row, self.routes[index].meter, self._slot(index)):
                self.outcome.rejected[index] = Rejected(RejectionCause.CAP, "spend cap reached")
            elif row:
                seen.update(keys[:1])
                self.rows.append(row)
        self.taken = {self.routes[row.index] for row in self.rows}

    def _store(self, want_ids: bool) -> None:
        """Opens any missing segments, inserts the rows, and marks meters that got their first event as
        used.
        """
        routes = self.taken
        meters = {route.meter.id: route.meter for route in routes if route.meter}
        if unused := [meter for meter in meters.values() if not meter.used]:
            lock_unused_meters(unused)

        slots = [self._slot(row.index) for row in self.unplaced]
        for slot in sorted({*filter(None, slots)} - self.segments.keys(), key=str):
            self.segments[slot] = open_segment(*slot)
        for row, row_slot in zip(self.unplaced, slots, strict=True):
            row.segment_id = self.segments.get(row_slot)

        needs_subscription = any(meter.carries_over for meter in meters.values()) or any(
            route.target.timezone != "UTC" for route in routes if route.target
        )
        duplicates, ids = store_rows(
            self.rows,
            self.now,
            keyed=any(map(needs_keyed_totals, meters.values())),
            want_ids=want_ids,
            upload_id=self.upload_id,
            full=needs_subscription,
            in_order=self.wait,
            all_new=self.all_new,
        )
        self.outcome.duplicates.update(duplicates)
        self.outcome.accepted = len(self.rows) - len(duplicates)
        if unused:
            meters_with_events = {
                row.meter_id for row in self.rows if row.index not in self.outcome.duplicates
            }
            Meter.objects.filter(pk__in=meters_with_events & {meter.id for meter in unused}).update(used=True)
        if want_ids:
            self.outcome.event_ids = {
                row.index: derived_id("uev", pk) for row, pk in zip(self.rows, ids, strict=True)
            }

    def _add_ids_of_originals(self) -> None:
        """Gives each duplicate, in the outcome, the id of the stored event that it repeats."""
        stored = find_stored({key for index in self.outcome.duplicates for key in self._dedup_keys(index)})
        for index in self.outcome.duplicates:
            self.outcome.event_ids[index] = next(
                stored[key] for key in self._dedup_keys(index) if key in stored
            )
