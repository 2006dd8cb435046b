"""One batch's way through the ingest path, inside its transaction."""

from collections.abc import Sequence
from datetime import datetime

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


class Batch:
    def __init__(
        self, store_id: int, readings: Sequence[Reading | Rejected], upload_id: int | None = None
    ) -> None:
        self.store_id, self.upload_id = store_id, upload_id
        self.outcome = Outcome()
        self.readings: dict[int, Reading] = {}
        for index, reading in enumerate(readings):
            if isinstance(reading, Reading):
                self.readings[index] = reading
            else:
                self.outcome.rejected[index] = reading
        self.rows: list[Row] = []
        self.routes: dict[int, Route] = {}
        self.slots: dict[int, Slot] = {}

    def record(self, *, want_ids: bool) -> Outcome:
        addressees, router = self._lock()
        self.now = addressees.now
        self._admit(router)
        guard = LimitGuard(addressees, self.now)
        self._screen(guard)
        if self.rows:
            self._store(addressees, want_ids)
            guard.fire_alerts()
        if want_ids:
            self._name_originals()
        return self.outcome

    def _lock(self) -> tuple[Addressees, Router]:
        readings = self.readings.values()
        names = {reading.event_name for reading in readings if not reading.subscription_id}
        meters = read_store_meters(self.store_id, names) if names else {}
        for reading in readings if names else ():
            if not (reading.subscription_id or reading.customer_id or reading.external_customer_id):
                meter = meters.get(reading.event_name)
                if meter and meter.customer_key and reading.metadata:
                    reading.customer_id = reading.metadata.get(meter.customer_key)
        addressees = lock_addressees(
            self.store_id,
            {reading.subscription_id for reading in readings if reading.subscription_id},
            {reading.customer_id for reading in readings if reading.customer_id},
            {reading.external_customer_id for reading in readings if reading.external_customer_id},
        )
        return addressees, Router(self.store_id, addressees, meters)

    def _admit(self, router: Router) -> None:
        """The loop that every event goes through, and so the one place where speed shapes the code."""
        now = self.now
        rows = self.rows
        routes = self.routes
        slots = self.slots
        known: dict[tuple[str | None, ...], Route] = {}
        for index, r in self.readings.items():
            key = (r.event_name, r.subscription_id, r.customer_id, r.external_customer_id)
            route = known.get(key) or known.setdefault(key, router.route(r))
            at: datetime | None
            if r.event_at is None:
                # Another host's clock may have closed a period that ours has not reached.
                at = max(now, route.target.period_start) if route.target else now
            else:
                at = parse_timestamp(r.event_at)
            while route.then and route.until and at and at >= route.until:
                route = route.then
            routes[index], meter = route, route.meter
            if route.refusal or meter is None:
                assert route.refusal
                self.outcome.rejected[index] = route.refusal
                continue
            try:
                if at is None:
                    raise Rejected(Cause.TIME, "event_at is not a valid ISO timestamp")
                quantity = r.quantity
                if (
                    type(quantity) is not int
                    or not 0 < quantity <= LARGEST_SAFE_INTEGER
                    or meter.value_key
                    or meter.aggregation == "UNIQUE_COUNT"
                ):
                    quantity = read_quantity(r, meter)
                if (usual := route.usual) and usual[0] <= at <= usual[1]:
                    slots[index] = usual[2]
                else:
                    refuse_archived_time(at, router.archived_before(route))
                    if slot := find_slot(at, meter, route.target, now):
                        slots[index] = slot
            except Rejected as rejection:
                self.outcome.rejected[index] = rejection
                continue
            external_id, metadata = r.external_id or None, r.metadata or None
            rows.append(
                Row(
                    index,
                    meter.id,
                    route.scope,
                    at,
                    quantity,
                    external_id,
                    metadata,
                    route.customer_id,
                    route.unknown_customer,
                )
            )

    def _keys(self, index: int) -> list[Key]:
        route, external_id = self.routes[index], self.readings[index].external_id
        return [(external_id, scope) for scope in (route.scope, *route.other_scopes) if external_id and scope]

    def _screen(self, guard: LimitGuard) -> None:
        """Duplicates come before every other verdict, the cap's too. Most are left for the insert to find."""
        rejected = self.outcome.rejected
        doubtful = [
            index
            for index, route in self.routes.items()
            if guard.active or route.other_scopes or index in rejected
        ]
        external_ids = [row.external_id for row in self.rows if row.external_id]
        if not doubtful and len(set(external_ids)) == len(external_ids):
            return

        seen = set(find_stored({key for index in doubtful for key in self._keys(index)}))
        rows = {row.index: row for row in self.rows}
        self.rows = []
        for index in self.routes:
            keys, row = self._keys(index), rows.get(index)
            if not seen.isdisjoint(keys):
                self.outcome.rejected.pop(index, None)
                self.outcome.duplicates.add(index)
            elif row and not guard.admits(row, self.routes[index].meter, self.slots.get(index)):
                self.outcome.rejected[index] = Rejected(Cause.CAP, "spend cap reached")
            elif row:
                seen.update(keys[:1])
                self.rows.append(row)

    def _store(self, addressees: Addressees, want_ids: bool) -> None:
        routes = {self.routes[row.index] for row in self.rows}
        meters = {route.meter.id: route.meter for route in routes if route.meter}
        if unused := [meter for meter in meters.values() if not meter.used]:
            lock_unused_meters(unused)

        segments: dict[Slot | None, int] = {
            (target.id, segment.starts_at, segment.rebill_at): segment.id
            for target in addressees.subscriptions
            for segment in target.segments or ()
        }
        for slot in sorted({*self.slots.values()} - segments.keys(), key=str):
            segments[slot] = open_segment(*slot)
        for row in self.rows:
            row.segment_id = segments.get(self.slots.get(row.index))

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
