"""Which meter and subscription an event is for."""

from dataclasses import dataclass, field
from datetime import datetime

from catalog.models import Meter
from subscriptions.models import Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.ingest.admission import Slot, usual_times
from usage.ingest.readings import Cause, Reading, Rejected
from usage.ingest.targets import Addressees, MeterFacts, Target

NOT_ACCEPTING = "subscription is not in a state that accepts usage events"


def dedup_scope(store_id: int, meter: MeterFacts, subscription_id: int) -> int:
    """One number for the place in which an external id is unique. All three ids fit in 31 bits."""
    if meter.deduplication == Meter.Deduplication.STORE:
        return -store_id
    if meter.deduplication == Meter.Deduplication.SUBSCRIPTION:
        return subscription_id << 32 | meter.id
    return meter.id


@dataclass(slots=True, eq=False)
class Route:
    """Worked out once for all the events of a batch that have the same addressee and name."""

    meter: MeterFacts | None = None
    scope: int = 0
    # None for an unattributed event.
    target: Target | None = None
    customer_id: int | None = None
    unknown_customer: str | None = None
    refusal: Rejected | None = None
    # The times that need no closer look, and the slot that they lead to.
    usual: tuple[datetime, datetime, Slot] | None = None
    # Where the same event may have been stored under another plan, or before its subscription ended.
    other_scopes: set[int] = field(default_factory=set)
    # From `until` on, events take the route `then`: the next plan's, or the next subscription's.
    until: datetime | None = None
    then: "Route | None" = None


class Router:
    def __init__(self, store_id: int, addressees: Addressees, store_meters: dict[str, MeterFacts]) -> None:
        self.store_id = store_id
        self.addressees = addressees
        self.store_meters = store_meters
        self.by_id = {target.public_id: target for target in addressees.subscriptions}
        self.by_customer: dict[int, list[Target]] = {}
        for target in addressees.subscriptions:
            self.by_customer.setdefault(target.customer_id, []).append(target)

    def route(self, reading: Reading) -> Route:
        customer_id = None
        if reading.customer_id:
            customer_id = self.addressees.customer_ids.get(reading.customer_id)
            if customer_id is None:
                return self._refused(
                    reading, Cause.NO_CUSTOMER, f"customer '{reading.customer_id}' not found"
                )
        elif reading.external_customer_id:
            customer_id = self.addressees.external_customer_ids.get(reading.external_customer_id)
        elif not reading.subscription_id:
            return self._unaddressed(reading)
        if not reading.subscription_id:
            return self._to_customer(reading, customer_id)

        target = self.by_id.get(reading.subscription_id)
        names_customer = reading.customer_id or reading.external_customer_id
        if target is None or (names_customer and target.customer_id != customer_id):
            whose = " for this customer" if names_customer else ""
            reason = f"subscription '{reading.subscription_id}' not found{whose}"
            return self._refused(reading, Cause.NO_SUBSCRIPTION, reason)
        return self._to_subscription(target, reading.event_name)

    def _refused(self, reading: Reading, cause: Cause, reason: str) -> Route:
        meter = self.store_meters.get(reading.event_name)
        scope = dedup_scope(self.store_id, meter, 0) if meter else 0
        return Route(meter, scope, refusal=Rejected(cause, reason))

    def _unaddressed(self, reading: Reading) -> Route:
        meter = self.store_meters.get(reading.event_name)
        if meter is None:
            reason = f"no meter matches event_name '{reading.event_name}'"
            return self._refused(
                reading, Cause.NO_METER, f"{reason} store-wide, and the event names no customer"
            )
        where = f": its id belongs under the key '{meter.customer_key}'" if meter.customer_key else ""
        return self._refused(reading, Cause.SHAPE, f"the event names no customer{where}")

    def _on_plan(self, target: Target, namesakes: list[MeterFacts], name: str, product_id: int) -> Route:
        meter = next((m for m in namesakes if m.plan_id or m.product_id in (None, product_id)), None)
        route = Route(meter, target=target, customer_id=target.customer_id)
        route.other_scopes = {dedup_scope(self.store_id, other, target.id) for other in namesakes}
        if meter:
            route.scope = dedup_scope(self.store_id, meter, target.id)
            route.other_scopes.remove(route.scope)
            route.usual = (
                *usual_times(meter, target, self.addressees.now),
                (target.id, target.period_start, None),
            )
        if target.status not in ACCEPTS_USAGE:
            route.refusal = Rejected(Cause.STATE, NOT_ACCEPTING)
        elif meter is None:
            route.refusal = Rejected(Cause.NO_METER, f"no meter on this product matches event_name '{name}'")
        elif not meter.is_active:
            route.refusal = Rejected(Cause.NO_METER, f"meter '{name}' is deactivated")
        return route

    def _to_subscription(self, target: Target, name: str) -> Route:
        namesakes = [meter for meter in target.meters or () if meter.event_name == name]
        route = self._on_plan(target, namesakes, name, target.product_id)
        if target.next_product_id:
            route.until = target.period_end
            route.then = self._on_plan(target, namesakes, name, target.next_product_id)
        return route

    def _to_customer(self, reading: Reading, customer_id: int | None) -> Route:
        targets = self.by_customer.get(customer_id or 0, [])
        routes = [self._to_subscription(target, reading.event_name) for target in targets]
        priced = [(t, route) for t, route in zip(targets, routes, strict=True) if route.meter or route.then]
        live = [(target, route) for target, route in priced if target.status in ACCEPTS_USAGE]
        # Stored as unattributed, a paused customer's events would be taken up and billed on resume.
        paused = [route for target, route in priced if target.status == Subscription.Status.PAUSED]
        last = paused[0] if paused else self._unattributed(reading, customer_id, ended=bool(priced))

        # Each live subscription hands over to the next when it ends.
        first = last
        for target, route in reversed(live):
            tail = route.then or route
            if target.ends_at:
                tail.until, tail.then = target.ends_at, first
            first = route
        scopes = {scope for route in (*routes, last) for scope in (route.scope, *route.other_scopes) if scope}
        link: Route | None = first
        while link:
            link.other_scopes = scopes - {link.scope}
            link = link.then
        return first

    def _unattributed(self, reading: Reading, customer_id: int | None, *, ended: bool) -> Route:
        name = reading.event_name
        meter = self.store_meters.get(name)
        if meter is None and ended:
            return self._refused(reading, Cause.STATE, NOT_ACCEPTING)
        if meter is None:
            reason = f"no meter matches event_name '{name}', store-wide or on the customer's subscriptions"
            return self._refused(reading, Cause.NO_METER, reason)
        if not meter.is_active:
            return self._refused(reading, Cause.NO_METER, f"meter '{name}' is deactivated")
        if meter.deduplication == Meter.Deduplication.SUBSCRIPTION:
            reason = f"meter '{name}' deduplicates by subscription, and the customer has none priced on it"
            return self._refused(reading, Cause.NO_SUBSCRIPTION, reason)
        unknown = None if customer_id else reading.external_customer_id
        return Route(meter, dedup_scope(self.store_id, meter, 0), None, customer_id, unknown)
