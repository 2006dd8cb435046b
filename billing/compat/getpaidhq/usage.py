"""GetPaidHQ's routes for meters, and for reporting and reading usage."""

from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
from billing.compat.translation import stamp, vendor_rejection_reason
from catalog.api import shapes
from catalog.filters import Filter
from catalog.foundation.refusals import Invalid
from catalog.meters import create_meter, store_wide_meters
from catalog.models import Meter
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Metadata, Name, Timestamp, Unsupported, text
from catalog.stores.tokens import Scope
from subscriptions.locking import subscriptions_with_relations
from usage.api.reporting import report
from usage.ingest.decoding import EventMetadata, EventName, EventTime, ExternalId, decode_batch
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected, RejectionCause
from usage.periods import period_usage
from usage.tallies import Tally

# Our words in the reason for a rejection, and GetPaidHQ's words to put in their place.
REJECTION_WORDING = {
    "event_at": "timestamp",
    "event_name": "metric_code",
    "this product": "this subscription",
}
# The aggregations whose name in this API is not simply ours in lower case.
AGGREGATION_NAMES = {"LAST": "latest", "TIME_WEIGHTED": "weighted_sum"}
OptionalId = Annotated[str, text(48)] | None


class NewMeter(Body):
    """A meter to create. Every aggregation except `count` also needs `field_name`."""

    code: shapes.EventName
    """The name that events give as their `metric_code`. No other store-wide meter may have it."""
    name: Name
    """The meter's name on invoices."""
    aggregation: Literal["count", "sum", "max", "latest", "unique_count", "weighted_sum"]
    """How events become a quantity. `count` counts the events. The others read the value under `field_name`:
    `sum` adds the values up, `max` takes the largest, `latest` takes the latest, and `unique_count` counts
    the different values. `weighted_sum` treats each value as a level that lasts until the next event, and
    takes the mean level over time.
    """
    field_name: shapes.MetadataKey = ""
    """The key in an event's `metadata` that has the value to aggregate. It is required unless `aggregation`
    is `count`, which ignores it.
    """
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""
    carry_over: bool | None = None
    """If true, each period starts at the last value reported before it, instead of at 0. It is optional for
    `max` and `latest`, and false by default. A `weighted_sum` always carries over, and refuses false. The
    other aggregations refuse true.
    """
    filters: list[Filter] | None = None
    """Up to 5 keys of an event's `metadata`, each with up to 100 values that can have prices of their own.
    Filters cannot be used with `unique_count`, or with a meter that carries over.
    """
    group_by: Unsupported | None = None
    """Not supported: use `filters` to price events separately. Only an empty value is accepted."""
    rounding_mode: Unsupported | None = None
    """Rounding a meter's quantity is not supported. Only an empty value is accepted."""
    rounding_scale: Unsupported | None = None
    """Rounding a meter's quantity is not supported. Only an empty value is accepted."""


class UsageEvent(Body, gc=False):
    """One usage event. It needs exactly one of `customer_id` and `external_customer_id`."""

    metric_code: EventName
    """The `code` of the meter that the event is for."""
    customer_id: OptionalId = None
    """The customer's `id`. Send either this or `external_customer_id`."""
    external_customer_id: ExternalId | None = None
    """The customer's `external_id`. Send either this or `customer_id`. If no customer has this id yet, the
    event is stored as unattributed, and is billed if a subscription of theirs later covers its time.
    """
    subscription_id: OptionalId = None
    """The customer's subscription to bill. By default, their earliest live subscription that has a price for
    the meter.
    """
    external_id: ExternalId | None = None
    """Your own id for the event. A second event with this id in the store is a duplicate and is not counted,
    even if it is for another meter or customer. This makes it safe to send an event again.
    """
    timestamp: EventTime | None = None
    """When the usage happened, at most 1 hour ahead. By default, when the event arrives. An event for a
    period that has already closed is billed with the current period.
    """
    metadata: EventMetadata | None = None
    """Up to 20 keys and values. Unless the meter is a `count`, they must include the event's value under the
    meter's `field_name`. A number may have decimals and may be negative. The meter's `filters` read their
    values from here too.
    """


class UsageEvents(Body):
    """A batch of usage events."""

    events: Annotated[list[UsageEvent], Meta(min_length=1, max_length=500)]
    """The events. Each one is stored or rejected on its own."""


class MeterAnswer(Answer):
    """A meter, which turns usage events into a quantity."""

    id: str
    code: str
    """The name that events give as their `metric_code`."""
    name: str
    aggregation: str
    """How events become a quantity: `count`, `sum`, `max`, `latest`, `unique_count` or `weighted_sum`."""
    field_name: str
    """The key in an event's `metadata` that has the value to aggregate. It is empty if the meter reads none.
    """
    carry_over: bool = False
    """True if each period starts at the last value reported before it, instead of at 0."""
    filters: list[Filter] = []
    """The keys of an event's `metadata`, and their values, that can have prices of their own."""
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp
    updated_at: Timestamp


class EventResult(Answer, omit_defaults=True, gc=False):
    """The outcome of one event of a batch."""

    index: int
    """The event's position in the request, counting from 0."""
    id: str | None = None
    """The event's id. For a duplicate, this is the id of the original event. It is left out for a rejected
    event.
    """
    status: Literal["recorded", "duplicate", "rejected"]
    """`recorded` if the event is now stored, `duplicate` if its `external_id` was already stored, or
    `rejected`.
    """
    error: str | None = None
    """Why the event was rejected. It is left out for any other event."""


class Results(Answer):
    """The outcome of a batch of usage events."""

    results: list[EventResult]
    """One result for each event, in the order of the request."""


class MeterTotal(Answer):
    """The usage of one meter in the current period."""

    metric_code: str
    """The meter's `code`."""
    aggregation: str
    """How the meter turns events into a quantity, such as `sum`."""
    quantity: str
    """The quantity so far, as a decimal string. It covers all the meter's events, whatever their filter
    values.
    """


class UsageAnswer(Answer):
    """A subscription's usage so far in its current period."""

    subscription_id: str
    current_period_start: Timestamp
    """When the current billing period started."""
    current_period_end: Timestamp
    """When the current billing period ends. That instant belongs to the next period."""
    meters: list[MeterTotal]
    """The total of each meter that the subscription bills."""


def _aggregation_name(aggregation: str) -> str:
    return AGGREGATION_NAMES.get(aggregation, aggregation.lower())


def present_meter(meter: Meter) -> MeterAnswer:
    return MeterAnswer(
        id=meter.public_id,
        code=meter.event_name,
        name=str(meter),
        aggregation=_aggregation_name(meter.aggregation),
        field_name=meter.value_key,
        carry_over=meter.carries_over,
        filters=meter.filters,
        metadata=meter.metadata,
        created_at=stamp(meter.created_at),
        updated_at=stamp(meter.updated_at),
    )


def _incoming_event(event: UsageEvent | Rejected) -> IncomingEvent | Rejected:
    """Translates an event for the ingest path, which finds its quantity in the metadata."""
    if isinstance(event, Rejected):
        return event
    incoming = IncomingEvent(
        event.metric_code,
        None,
        event.timestamp,
        event.external_id,
        event.metadata,
        event.subscription_id,
        event.customer_id,
        event.external_customer_id,
    )
    if bool(event.customer_id) == bool(event.external_customer_id):
        return Rejected(
            RejectionCause.SHAPE, "use exactly one of customer_id and external_customer_id", incoming
        )
    return incoming


def _result(index: int, outcome: IngestOutcome) -> EventResult:
    if rejected := outcome.rejected.get(index):
        return EventResult(
            index=index, status="rejected", error=vendor_rejection_reason(rejected, REJECTION_WORDING)
        )
    return EventResult(
        index=index,
        id=outcome.event_ids[index],
        status="duplicate" if index in outcome.duplicates else "recorded",
    )


class Meters(GetPaidHqView):
    field_names = {"event_name": "code", "carries_over": "carry_over"}

    @endpoint(Scope.METERS_READ)
    def get(self, query: ListQuery) -> Listing[MeterAnswer]:
        """List meters"""
        return paginate(store_wide_meters().filter(store=self.store), query, present_meter)

    @endpoint(Scope.METERS_WRITE)
    def post(self, body: NewMeter) -> MeterAnswer:
        """Create a meter

        The meter belongs to the whole store, so any product's price can bill it.
        """
        counts_events = body.aggregation == "count"
        if not counts_events and not body.field_name:
            raise Invalid(f"is required for the aggregation {body.aggregation}", "field_name")
        carries_over = body.carry_over
        if carries_over is None:
            carries_over = body.aggregation == "weighted_sum"
        meter = create_meter(
            self.store,
            event_name=body.code,
            display_name=body.name,
            aggregation=next(
                each for each in Meter.Aggregation if _aggregation_name(each) == body.aggregation
            ),
            carries_over=carries_over,
            filters=body.filters or [],
            value_key="" if counts_events else body.field_name,
            deduplication=Meter.Deduplication.STORE,
            quantities=Meter.Quantities.DECIMAL,
            window=Meter.Window.ANY,
            metadata=body.metadata,
        )
        return present_meter(meter)


class MeterDetail(GetPaidHqView):
    @endpoint(Scope.METERS_READ)
    def get(self, meter_id: str) -> MeterAnswer:
        """Read a meter"""
        return present_meter(self.find(store_wide_meters(), meter_id))


class Ingest(GetPaidHqView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE)
    def post(self, body: UsageEvents) -> Results:
        """Report up to 500 usage events

        The events are stored before the answer is sent. A bad event is rejected and the others are stored.
        The status is 200 either way, so check each result.
        """
        outcome = report(self, [_incoming_event(event) for event in body.events], want_ids=True)
        return Results(results=[_result(index, outcome) for index in range(len(body.events))])


class SubscriptionUsage(GetPaidHqView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> UsageAnswer:
        """Read a subscription's usage in the current period"""
        subscription = self.find(subscriptions_with_relations(), subscription_id)
        usage = period_usage(subscription, subscription.period)
        quantities = {
            rate.event_name: (rate, sum(usage.tallies.get(rate.meter_id, {}).values(), Tally()))
            for rate in usage.rates
        }
        return UsageAnswer(
            subscription_id=subscription.public_id,
            current_period_start=stamp(subscription.period.start),
            current_period_end=stamp(subscription.period.end),
            meters=[
                MeterTotal(
                    metric_code=name,
                    aggregation=_aggregation_name(rate.aggregation),
                    quantity=decimal_text(tally.quantity(rate.aggregation)),
                )
                for name, (rate, tally) in quantities.items()
            ],
        )
