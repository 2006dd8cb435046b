"""Which meter and subscription an event is for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial

from catalog.models import Meter
from subscriptions.models import Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.ingest.admission import Slot, rebill_window, usual_times
from usage.ingest.readings import Cause, Reading, Rejected
from usage.ingest.targets import Addressees, MeterFacts, Target

NOT_ACCEPTING = "subscription is not in a state that accepts usage events"
_ALWAYS = datetime.min.replace(tzinfo=UTC)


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


def _namesakes(target: Target, name: str) -> list[MeterFacts]:
    return [meter for meter in target.meters or () if meter.event_name == name]


def _with_former(target: Target, name: str) -> list[MeterFacts]:
    """Every meter under which an event of that name may have been stored."""
    return [
        meter for meter in (*(target.meters or ()), *(target.former_meters or ())) if meter.event_name == name
    ]


def _turns(target: Target) -> Iterator[datetime]:
    if target.rebillable:
        yield from (target.rebillable.start, target.period_start)
    if target.next_product_id:
        yield target.period_end
    if target.ends_at:
        yield target.ends_at


def _lacked(target: Target, name: str, at: datetime) -> bool:
    closed = target.rebillable
    return bool(
        closed
        and at < target.period_start
        and not any(m.id in closed.meter_ids for m in _namesakes(target, name))
    )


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

    def archived_before(self, route: Route) -> datetime | None:
        theirs = self.by_customer.get(route.customer_id or 0)
        return theirs[0].archived_before if theirs else None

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

    def _on_meter(self, target: Target, meter: MeterFacts | None, name: str) -> Route:
        route = Route(meter, target=target, customer_id=target.customer_id)
        if meter:
            route.scope = dedup_scope(self.store_id, meter, target.id)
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

    def _meter_at(self, target: Target, name: str, at: datetime) -> MeterFacts | None:
        """The meter of the plan whose invoice an event of that time would reach, or else the one that it had then."""
        namesakes = _namesakes(target, name)
        product_id = (at >= target.period_end and target.next_product_id) or target.product_id
        meter = next((m for m in namesakes if m.plan_id or m.product_id in (None, product_id)), None)
        if (closed := target.rebillable) and closed.start <= at < target.period_start:
            former = (
                []
                if meter and meter.id in closed.meter_ids
                else [m for m in namesakes if m.id in closed.meter_ids]
            )
            rebilling = [m for m in former if rebill_window(m, target, self.addressees.now)]
            return next(filter(None, [*rebilling, meter, *former]), None)
        return meter

    def _chain(self, targets: Sequence[Target], name: str, route_at: Callable[[datetime], Route]) -> Route:
        """One route for each stretch between the times at which the answer can change."""
        starts = {target.billed_from for target in targets if len(targets) > 1}
        turns = sorted({turn for target in targets for turn in _turns(target)} | starts)
        links = [route_at(since) for since in (_ALWAYS, *turns)]
        for link, then, until in zip(links, links[1:], turns, strict=False):
            link.until, link.then = until, then
        scopes = {link.scope for link in links if link.scope} | {
            dedup_scope(self.store_id, meter, target.id)
            for target in targets
            for meter in _with_former(target, name)
        }
        for link in links:
            link.other_scopes = scopes - {link.scope}
        return links[0]

    def _to_subscription(self, target: Target, name: str) -> Route:
        if len(_namesakes(target, name)) == 1 and not target.former_meters and not any(_turns(target)):
            return self._on_meter(target, self._meter_at(target, name, _ALWAYS), name)
        return self._chain(
            [target], name, lambda at: self._on_meter(target, self._meter_at(target, name, at), name)
        )

    def _to_customer(self, reading: Reading, customer_id: int | None) -> Route:
        name = reading.event_name
        targets = [
            target for target in self.by_customer.get(customer_id or 0, []) if _with_former(target, name)
        ]
        unattributed = partial(self._unattributed, reading, customer_id)

        def route_at(at: datetime) -> Route:
            priced = [(target, meter) for target in targets if (meter := self._meter_at(target, name, at))]
            live = [
                (t, meter)
                for t, meter in priced
                if t.status in ACCEPTS_USAGE and not (t.ends_at and at >= t.ends_at)
            ]
            # A late event goes first to a subscription that had begun, and had its meter, at the time.
            live.sort(key=lambda pair: (at < pair[0].billed_from, _lacked(pair[0], name, at)))
            # Stored as unattributed, a paused customer's events would be taken up and billed on resume.
            paused = [
                (target, meter) for target, meter in priced if target.status == Subscription.Status.PAUSED
            ]
            return (
                self._on_meter(*(live or paused)[0], name)
                if live or paused
                else unattributed(ended=bool(priced))
            )

        first = self._chain(targets, name, route_at)
        # The event may have been stored before any subscription covered it.
        if scope := unattributed(ended=False).scope:
            link: Route | None = first
            while link:
                link.other_scopes |= {scope} - {link.scope}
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
