"""Decides which meter and which subscription each event is for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial

from catalog.models import Meter
from subscriptions.models import Subscription
from subscriptions.states import ACCEPTS_USAGE
from usage.ingest.admission import SegmentSlot, fast_path_times, rebill_deadline
from usage.ingest.context import IngestContext, MeterSnapshot, SubscriptionSnapshot
from usage.ingest.incoming import IncomingEvent, Rejected, RejectionCause

NOT_ACCEPTING = "subscription is not in a state that accepts usage events"
_ALWAYS = datetime.min.replace(tzinfo=UTC)


def dedup_scope(store_id: int, meter: MeterSnapshot, subscription_id: int) -> int:
    """Returns a number for the scope within which an external id is unique on this meter.

    The scope is the store, the meter, or the subscription and meter together. All three ids fit in 31 bits,
    so the three kinds of number cannot collide.
    """
    if meter.deduplication == Meter.Deduplication.STORE:
        return -store_id
    if meter.deduplication == Meter.Deduplication.SUBSCRIPTION:
        return subscription_id << 32 | meter.id
    return meter.id


@dataclass(slots=True, eq=False)
class Route:
    """The destination of events that have the same event name, subscription and customer.

    It is worked out once a batch. If the destination depends on the event's time, as it does around a
    change of plan, routes form a chain through `until` and `then`.
    """

    meter: MeterSnapshot | None = None
    # The deduplication scope: see `dedup_scope`.
    scope: int = 0
    # None for an unattributed event.
    target: SubscriptionSnapshot | None = None
    customer_id: int | None = None
    # The external customer id that the events name, if no customer has it yet.
    unknown_customer: str | None = None
    # Set if every event on this route is rejected.
    refusal: Rejected | None = None
    # The fast path, as (first, last, slot). An event in that range of times goes to that slot unchecked.
    usual: tuple[datetime, datetime, SegmentSlot] | None = None
    # Other scopes in which the same event may already be stored: under another plan's meter, for example, or
    # under a subscription that has since ended.
    other_scopes: set[int] = field(default_factory=set)
    # Events stamped at or after `until` take the route `then`, such as the next plan's or next
    # subscription's.
    until: datetime | None = None
    then: "Route | None" = None


def _meters_named(target: SubscriptionSnapshot, name: str) -> list[MeterSnapshot]:
    return [meter for meter in target.meters or () if meter.event_name == name]


def _meters_ever_named(target: SubscriptionSnapshot, name: str) -> list[MeterSnapshot]:
    """Returns every meter under which an event of this name may have been stored, removed items' included."""
    return [
        meter for meter in (*(target.meters or ()), *(target.former_meters or ())) if meter.event_name == name
    ]


def _route_boundaries(target: SubscriptionSnapshot) -> Iterator[datetime]:
    """Yields the event times at which the subscription's route can change."""
    if target.rebillable:
        yield from (target.rebillable.start, target.period_start)
    if target.next_product_id:
        yield target.period_end
    if target.ends_at:
        yield target.ends_at


def _lacked_meter_at(target: SubscriptionSnapshot, name: str, at: datetime) -> bool:
    """Returns whether `at` is before the current period, and the previous period had no such meter."""
    previous = target.rebillable
    return bool(
        previous
        and at < target.period_start
        and not any(m.id in previous.meter_ids for m in _meters_named(target, name))
    )


class Router:
    """Finds routes for one batch, from what was read under its customers' locks. It makes no queries."""

    def __init__(
        self, store_id: int, addressees: IngestContext, store_meters: dict[str, MeterSnapshot]
    ) -> None:
        self.store_id = store_id
        self.addressees = addressees
        self.store_meters = store_meters
        self.by_id = {target.public_id: target for target in addressees.subscriptions}
        self.by_customer: dict[int, list[SubscriptionSnapshot]] = {}
        for target in addressees.subscriptions:
            self.by_customer.setdefault(target.customer_id, []).append(target)

    def route(self, reading: IncomingEvent) -> Route:
        """Returns the first route of the chain for this event. A rejection is a route with `refusal` set."""
        customer_id = None
        if reading.customer_id:
            customer_id = self.addressees.customer_ids.get(reading.customer_id)
            if customer_id is None:
                return self._refused(
                    reading, RejectionCause.NO_CUSTOMER, f"customer '{reading.customer_id}' not found"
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
            return self._refused(reading, RejectionCause.NO_SUBSCRIPTION, reason)
        return self._to_subscription(target, reading.event_name)

    def archived_before(self, route: Route) -> datetime | None:
        """Returns the end of the archived time of the route's customer, or None if they have none."""
        subscriptions = self.by_customer.get(route.customer_id or 0)
        return subscriptions[0].archived_before if subscriptions else None

    def _refused(self, reading: IncomingEvent, cause: RejectionCause, reason: str) -> Route:
        """Returns a rejecting route. It keeps a scope if it can, so that a repeat is still seen as a
        duplicate.
        """
        meter = self.store_meters.get(reading.event_name)
        scope = dedup_scope(self.store_id, meter, 0) if meter else 0
        return Route(meter, scope, refusal=Rejected(cause, reason))

    def _unaddressed(self, reading: IncomingEvent) -> Route:
        meter = self.store_meters.get(reading.event_name)
        if meter is None:
            reason = f"no meter matches event_name '{reading.event_name}'"
            return self._refused(
                reading, RejectionCause.NO_METER, f"{reason} store-wide, and the event names no customer"
            )
        where = f": its id belongs under the key '{meter.customer_key}'" if meter.customer_key else ""
        return self._refused(reading, RejectionCause.SHAPE, f"the event names no customer{where}")

    def _on_meter(self, target: SubscriptionSnapshot, meter: MeterSnapshot | None, name: str) -> Route:
        route = Route(meter, target=target, customer_id=target.customer_id)
        if meter:
            route.scope = dedup_scope(self.store_id, meter, target.id)
            route.usual = (
                *fast_path_times(meter, target, self.addressees.now),
                (target.id, target.period_start, None),
            )
        if target.status not in ACCEPTS_USAGE:
            route.refusal = Rejected(RejectionCause.STATE, NOT_ACCEPTING)
        elif meter is None:
            route.refusal = Rejected(
                RejectionCause.NO_METER, f"no meter on this product matches event_name '{name}'"
            )
        elif not meter.is_active:
            route.refusal = Rejected(RejectionCause.NO_METER, f"meter '{name}' is deactivated")
        return route

    def _meter_at(self, target: SubscriptionSnapshot, name: str, at: datetime) -> MeterSnapshot | None:
        """Returns the meter for an event stamped `at`: that of the plan whose invoice the event would
        reach.

        A late event takes the previous period's meter while that period can be rebilled. Otherwise it takes
        the current plan's meter, or the previous period's if the current plan has none of this name.
        """
        named = _meters_named(target, name)
        product_id = target.product_id
        if at >= target.period_end and target.next_product_id:
            product_id = target.next_product_id
        meter = next((m for m in named if m.plan_id or m.product_id in (None, product_id)), None)
        previous = target.rebillable
        if previous and previous.start <= at < target.period_start:
            if meter and meter.id in previous.meter_ids:
                return meter
            former = [m for m in named if m.id in previous.meter_ids]
            rebilling = [m for m in former if rebill_deadline(m, target, self.addressees.now)]
            return next(filter(None, [*rebilling, meter, *former]), None)
        return meter

    def _chain(
        self, targets: Sequence[SubscriptionSnapshot], name: str, route_at: Callable[[datetime], Route]
    ) -> Route:
        """Builds a route for each range of time in which the destination is constant, and returns the
        first.

        Each route also gets the scopes of all the others, so that a repeat is found wherever it was stored.
        """
        starts = {target.billed_from for target in targets if len(targets) > 1}
        boundaries = sorted(
            {boundary for target in targets for boundary in _route_boundaries(target)} | starts
        )
        links = [route_at(since) for since in (_ALWAYS, *boundaries)]
        for link, then, until in zip(links, links[1:], boundaries, strict=False):
            link.until, link.then = until, then
        scopes = {link.scope for link in links if link.scope} | {
            dedup_scope(self.store_id, meter, target.id)
            for target in targets
            for meter in _meters_ever_named(target, name)
        }
        for link in links:
            link.other_scopes = scopes - {link.scope}
        return links[0]

    def _to_subscription(self, target: SubscriptionSnapshot, name: str) -> Route:
        if (
            len(_meters_named(target, name)) == 1
            and not target.former_meters
            and not any(_route_boundaries(target))
        ):
            return self._on_meter(target, self._meter_at(target, name, _ALWAYS), name)
        return self._chain(
            [target], name, lambda at: self._on_meter(target, self._meter_at(target, name, at), name)
        )

    def _to_customer(self, reading: IncomingEvent, customer_id: int | None) -> Route:
        """Routes an event that names only a customer to their earliest live subscription that has its
        meter.
        """
        name = reading.event_name
        targets = [
            target
            for target in self.by_customer.get(customer_id or 0, [])
            if _meters_ever_named(target, name)
        ]
        unattributed = partial(self._unattributed, reading, customer_id)

        def route_at(at: datetime) -> Route:
            priced = [(target, meter) for target in targets if (meter := self._meter_at(target, name, at))]
            live = [
                (t, meter)
                for t, meter in priced
                if t.status in ACCEPTS_USAGE and not (t.ends_at and at >= t.ends_at)
            ]
            # A late event prefers a subscription that had already begun, and had this meter, at the event's
            # time.
            live.sort(key=lambda pair: (at < pair[0].billed_from, _lacked_meter_at(pair[0], name, at)))
            # A paused subscription must reject the event. If the event were stored as unattributed, it would
            # be attributed and billed when the subscription resumed.
            paused = [
                (target, meter) for target, meter in priced if target.status == Subscription.Status.PAUSED
            ]
            candidates = live or paused
            if candidates:
                return self._on_meter(*candidates[0], name)
            return unattributed(ended=bool(priced))

        first = self._chain(targets, name, route_at)
        # The same event may have been stored as unattributed, before any subscription covered it.
        if scope := unattributed(ended=False).scope:
            link: Route | None = first
            while link:
                link.other_scopes |= {scope} - {link.scope}
                link = link.then
        return first

    def _unattributed(self, reading: IncomingEvent, customer_id: int | None, *, ended: bool) -> Route:
        """Routes an event that no subscription takes. Only an active store-wide meter can store it.

        `ended` says that a subscription has the meter but no longer accepts usage, which changes the reason
        given.
        """
        name = reading.event_name
        meter = self.store_meters.get(name)
        if meter is None and ended:
            return self._refused(reading, RejectionCause.STATE, NOT_ACCEPTING)
        if meter is None:
            reason = f"no meter matches event_name '{name}', store-wide or on the customer's subscriptions"
            return self._refused(reading, RejectionCause.NO_METER, reason)
        if not meter.is_active:
            return self._refused(reading, RejectionCause.NO_METER, f"meter '{name}' is deactivated")
        if meter.deduplication == Meter.Deduplication.SUBSCRIPTION:
            reason = f"meter '{name}' deduplicates by subscription, and the customer has none priced on it"
            return self._refused(reading, RejectionCause.NO_SUBSCRIPTION, reason)
        unknown = None if customer_id else reading.external_customer_id
        return Route(meter, dedup_scope(self.store_id, meter, 0), None, customer_id, unknown)
