"""One batch's way through the ingest path, inside its transaction."""

from collections.abc import Collection, Sequence
from datetime import datetime
from operator import attrgetter

from catalog.foundation.fields import derived_id
from catalog.foundation.times import parse_timestamp
from catalog.models import Meter
from catalog.stores.api.types import LARGEST_SAFE_INTEGER
from usage.ingest.admission import Slot, find_slot, read_quantity, refuse_archived_time
from usage.ingest.caps import LimitGuard
from usage.ingest.readings import Cause, Outcome, Reading, Rejected
from usage.ingest.routing import Route, Router
from usage.ingest.storage import Row, find_stored, is_keyed, lock_unused_meters, open_segment, store_rows
from usage.ingest.targets import Addressees, lock_addressees, read_store_meters

Key = tuple[str, int]


_external_id = attrgetter("external_id")


class Batch:
    def __init__(
        self,
        store_id: int,
        readings: Sequence[Reading | Rejected],
        upload_id: int | None = None,
        *,
        secret_hashes: Collection[str] = (),
        wait: bool = True,
        all_new: bool = False,
    ) -> None:
        self.store_id, self.upload_id, self.secret_hashes = store_id, upload_id, secret_hashes
        self.wait, self.all_new = wait, all_new
        self.outcome = Outcome()
        self.readings = {
            index: reading for index, reading in enumerate(readings) if isinstance(reading, Reading)
        }
        if len(self.readings) < len(readings):
            self.outcome.rejected = {
                at: each for at, each in enumerate(readings) if isinstance(each, Rejected)
            }
        self.rows: list[Row] = []
        self.routes: dict[int, Route] = {}
        # Only of those that did not come at their route's usual times.
        self.slots: dict[int, Slot | None] = {}
        # The routes that events were admitted by, and the rows whose segment is still to be found.
        self.taken: set[Route] = set()
        self.unplaced: list[Row] = []

    def record(self, *, want_ids: bool) -> Outcome:
        addressees, router = self._lock()
        self.now = addressees.now
        self.segments: dict[Slot | None, int] = {
            (target.id, segment.starts_at, segment.rebill_at): segment.id
            for target in addressees.subscriptions
            for segment in target.segments or ()
        }
        self._admit(router)
        guard = LimitGuard(addressees, self.now)
        self._screen(guard)
        if self.rows:
            self._store(want_ids)
            guard.fire_alerts()
        if want_ids:
            self._name_originals()
        return self.outcome

    def _lock(self) -> tuple[Addressees, Router]:
        readings = self.readings.values()
        subscriptions = {reading.subscription_id for reading in readings}
        names = (
            set()
            if all(subscriptions)
            else {each.event_name for each in readings if not each.subscription_id}
        )
        meters = read_store_meters(self.store_id, names) if names else {}
        for reading in readings if any(meter.customer_key for meter in meters.values()) else ():
            if not (reading.subscription_id or reading.customer_id or reading.external_customer_id):
                meter = meters.get(reading.event_name)
                if meter and meter.customer_key and reading.metadata:
                    reading.customer_id = reading.metadata.get(meter.customer_key)
        customers = {reading.customer_id for reading in readings if reading.customer_id}
        external = {reading.external_customer_id for reading in readings if reading.external_customer_id}
        addressees = lock_addressees(
            self.store_id,
            set(filter(None, subscriptions)),
            customers,
            external,
            secret_hashes=self.secret_hashes,
            wait=self.wait,
        )
        return addressees, Router(self.store_id, addressees, meters)

    def _admit(self, router: Router) -> None:
        """The loop that every event goes through, and so the one place where speed shapes the code.

        What depends on the route or the time is worked out again only when that differs from the last event's.
        """
        add_row, routes = self.rows.append, self.routes
        known: dict[tuple[str | None, ...], Route] = {}
        last, route = None, None
        for index, r in self.readings.items():
            if (
                last is None
                or r.event_at != last.event_at
                or r.event_name != last.event_name
                or r.subscription_id != last.subscription_id
                or r.customer_id != last.customer_id
                or r.external_customer_id != last.external_customer_id
            ):
                last, address = r, (r.event_name, r.subscription_id, r.customer_id, r.external_customer_id)
                found = known.get(address) or known.setdefault(address, router.route(r))
                if r.event_at is None:
                    # Another host's clock may have closed a period that ours has not reached.
                    at: datetime | None = (
                        max(self.now, found.target.period_start) if found.target else self.now
                    )
                else:
                    at = parse_timestamp(r.event_at)
                while found.then and found.until and at and at >= found.until:
                    found = found.then
                if found is not route:
                    route, meter = found, found.meter
                    plain = meter is not None and not meter.value_key and meter.aggregation != "UNIQUE_COUNT"
                    segment_id = self.segments.get(route.usual[2]) if route.usual else None
                    if not route.refusal:
                        self.taken.add(route)
                usual = bool(at and route.usual and route.usual[0] <= at <= route.usual[1])
            assert route
            routes[index], quantity = route, r.quantity
            if route.refusal or meter is None or at is None:
                self.outcome.rejected[index] = route.refusal or Rejected(
                    Cause.TIME, "event_at is not a valid ISO timestamp"
                )
                continue
            try:
                if not (plain and type(quantity) is int and 0 < quantity <= LARGEST_SAFE_INTEGER):
                    quantity = read_quantity(r, meter)
                if not usual:
                    refuse_archived_time(at, router.archived_before(route))
                    self.slots[index] = find_slot(at, meter, route.target, self.now)
            except Rejected as rejection:
                self.outcome.rejected[index] = rejection
                continue
            row = Row(
                index,
                meter.id,
                route.scope,
                at,
                quantity,
                r.external_id or None,
                r.metadata or None,
                route.customer_id,
                route.unknown_customer,
                segment_id,
            )
            add_row(row)
            if not (usual and segment_id):
                self.unplaced.append(row)

    def _slot(self, index: int) -> Slot | None:
        usual = self.routes[index].usual
        return self.slots.get(index, usual and usual[2])

    def _keys(self, index: int) -> list[Key]:
        route, external_id = self.routes[index], self.readings[index].external_id
        return [(external_id, scope) for scope in (route.scope, *route.other_scopes) if external_id and scope]

    def _screen(self, guard: LimitGuard) -> None:
        """Duplicates come before every other verdict, the cap's too. Most are left for the insert to find."""
        rejected = self.outcome.rejected
        external_ids = list(filter(None, map(_external_id, self.rows)))
        doubts = guard.active or rejected or any(route.other_scopes for route in self.taken)
        if not doubts and len(set(external_ids)) == len(external_ids):
            return

        doubtful = (
            index
            for index, route in self.routes.items()
            if guard.active or route.other_scopes or index in rejected
        )
        seen = set(find_stored({key for index in doubtful for key in self._keys(index)}))
        rows = {row.index: row for row in self.rows}
        self.rows = []
        for index in self.routes:
            keys, row = self._keys(index), rows.get(index)
            if not seen.isdisjoint(keys):
                self.outcome.rejected.pop(index, None)
                self.outcome.duplicates.add(index)
            elif row and not guard.admits(row, self.routes[index].meter, self._slot(index)):
                self.outcome.rejected[index] = Rejected(Cause.CAP, "spend cap reached")
            elif row:
                seen.update(keys[:1])
                self.rows.append(row)
        self.taken = {self.routes[row.index] for row in self.rows}

    def _store(self, want_ids: bool) -> None:
        routes = self.taken
        meters = {route.meter.id: route.meter for route in routes if route.meter}
        if unused := [meter for meter in meters.values() if not meter.used]:
            lock_unused_meters(unused)

        slots = [self._slot(row.index) for row in self.unplaced]
        for slot in sorted({*filter(None, slots)} - self.segments.keys(), key=str):
            self.segments[slot] = open_segment(*slot)
        for row, its in zip(self.unplaced, slots, strict=True):
            row.segment_id = self.segments.get(its)

        full = any(meter.carries_over for meter in meters.values()) or any(
            route.target.timezone != "UTC" for route in routes if route.target
        )
        duplicates, ids = store_rows(
            self.rows,
            self.now,
            keyed=any(map(is_keyed, meters.values())),
            want_ids=want_ids,
            upload_id=self.upload_id,
            full=full,
            in_order=self.wait,
            all_new=self.all_new,
        )
        self.outcome.duplicates.update(duplicates)
        self.outcome.accepted = len(self.rows) - len(duplicates)
        if unused:
            fed = {row.meter_id for row in self.rows if row.index not in self.outcome.duplicates}
            Meter.objects.filter(pk__in=fed & {meter.id for meter in unused}).update(used=True)
        if want_ids:
            self.outcome.event_ids = {
                row.index: derived_id("uev", pk) for row, pk in zip(self.rows, ids, strict=True)
            }

    def _name_originals(self) -> None:
        stored = find_stored({key for index in self.outcome.duplicates for key in self._keys(index)})
        for index in self.outcome.duplicates:
            self.outcome.event_ids[index] = next(stored[key] for key in self._keys(index) if key in stored)
