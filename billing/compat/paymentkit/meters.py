"""PaymentKit's routes for meters, usage events and usage summaries."""

from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.paymentkit.base import Listing, ListQuery, PaymentKitView, paginate
from billing.compat.translation import as_refusal, stamp, vendor_rejection_reason
from catalog.foundation.refusals import Invalid
from catalog.meters import create_meter, store_wide_meters, update_meter
from catalog.models import Meter
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Id, Moment, Name, Query, Timestamp, text
from catalog.stores.tokens import Scope
from subscriptions.models import Customer
from usage.api.reporting import report
from usage.ingest.decoding import (
    LONGEST_KEY,
    LONGEST_VALUE,
    EventName,
    EventTime,
    ExternalId,
    decode_batch,
    decode_single,
)
from usage.ingest.incoming import IncomingEvent, Rejected, RejectionCause
from usage.queries import usage_between

MAX_PAYLOAD_KEYS = 200
PayloadKey = Annotated[str, text(LONGEST_KEY, 1)]


class NewMeter(Body):
    """A meter to create. It belongs to the whole store, so any product's price can bill it."""

    display_name: Name
    """The meter's name on invoices."""
    event_name: Annotated[str, Meta(min_length=1, max_length=64, pattern=r"^[a-zA-Z0-9_-]+$")]
    """The name that your software reports this meter's events under. No other store-wide meter may have it.
    """
    aggregation_formula: Literal["sum", "count"]
    """How events become a quantity: `sum` adds up their values, and `count` counts the events."""
    event_payload_customer_mapping_key: PayloadKey = "customer_id"
    """The key in an event's `payload` that has the customer's id."""
    event_payload_value_key: PayloadKey = "value"
    """The key in an event's `payload` that has its value. An event of a `count` meter needs no value."""


class MeterEvent(Body, gc=False):
    """One usage event."""

    event_name: EventName
    """The `event_name` of the meter that the event is for."""
    payload: Annotated[
        dict[PayloadKey, Annotated[str, text(LONGEST_VALUE)] | int],
        Meta(max_length=MAX_PAYLOAD_KEYS, extra_json_schema={"additionalProperties": True}),
    ]
    """The event's data. It must have the customer's id (`cus_...`) and, for a `sum` meter, a whole number
    above 0. Their keys are set on the meter, and are `customer_id` and `value` by default. Other keys may
    have any value.
    """
    timestamp: EventTime | None = None
    """When the usage happened, from 35 days ago to 5 minutes ahead. By default, when the event arrives. An
    event for a period that has already closed is billed with the current period.
    """
    external_id: ExternalId | None = None
    """Your own id for the event. A second event with this id on the same meter is a duplicate and is not
    counted, which makes it safe to send an event again.
    """


class MeterEvents(Body):
    """A batch of usage events."""

    events: Annotated[list[MeterEvent], Meta(min_length=1, max_length=100)]
    """The events. Each one is stored or rejected on its own."""


class SummaryQuery(Query):
    customer_id: Id
    """The customer whose usage is totalled."""
    start_time: Moment
    """The start of the range. Events at this time are included."""
    end_time: Moment
    """The end of the range. Events at this time are not included."""


class MeterAnswer(Answer):
    """A meter, which turns usage events into a quantity."""

    id: str
    account_id: str
    """The store's id."""
    display_name: str
    """The meter's name on invoices."""
    event_name: str
    """The name that this meter's events are reported under."""
    aggregation_formula: str
    """How events become a quantity: `sum` or `count`. A meter that was created through another API can also
    have `max`, `last`, `unique_count` or `time_weighted`.
    """
    event_payload_customer_mapping_key: str
    """The key in an event's `payload` that has the customer's id."""
    event_payload_value_key: str
    """The key in an event's `payload` that has its value."""
    is_active: bool
    """False if the meter has been deactivated, and so rejects new events."""
    created_at: Timestamp
    updated_at: Timestamp


class EventAnswer(Answer):
    """A usage event that has been stored."""

    id: str
    """The event's id. For a duplicate, this is the id of the original event."""
    event_name: str
    """The name that the event was reported under."""
    duplicate: bool
    """True if an event with this `external_id` was already stored, so this one was not counted."""


class EventError(Answer):
    """An event of a batch that was rejected."""

    index: int
    """The event's position in the request, counting from 0."""
    error: str
    """Why the event was rejected."""


class BatchAnswer(Answer):
    """The outcome of a batch of usage events."""

    received: int
    """How many events were accepted, including duplicates."""
    errors: list[EventError]
    """The events that were rejected. All the others are stored."""


class Summary(Answer):
    """A customer's usage of one meter over a time range."""

    meter_id: str
    customer_id: str
    aggregation_formula: str
    """How the meter turns events into a quantity, such as `sum` or `count`."""
    start_time: Timestamp
    """The start of the range, which is included."""
    end_time: Timestamp
    """The end of the range, which is not included."""
    aggregated_value: Decimal
    """The meter's quantity for the events in the range."""


def present_meter(meter: Meter) -> MeterAnswer:
    return MeterAnswer(
        id=meter.public_id,
        account_id=meter.store.public_id,
        display_name=str(meter),
        event_name=meter.event_name,
        aggregation_formula=meter.aggregation.lower(),
        event_payload_customer_mapping_key=meter.customer_key,
        event_payload_value_key=meter.value_key,
        is_active=meter.is_active,
        created_at=stamp(meter.created_at),
        updated_at=stamp(meter.updated_at),
    )


def _incoming_event(event: MeterEvent | Rejected) -> IncomingEvent | Rejected:
    """Translates an event for the ingest path, which finds its customer and its quantity in the payload."""
    if isinstance(event, Rejected):
        return event
    payload = {key: str(value) for key, value in event.payload.items()}
    return IncomingEvent(event.event_name, None, event.timestamp, event.external_id, payload)


def _error_message(rejected: Rejected) -> str:
    if rejected.cause == RejectionCause.NO_CUSTOMER:
        return "Customer not found"
    return vendor_rejection_reason(rejected, {"event_at": "timestamp"})


class Meters(PaymentKitView):
    @endpoint(Scope.METERS_READ)
    def get(self, query: ListQuery) -> Listing[MeterAnswer]:
        """List meters"""
        return paginate(
            store_wide_meters().filter(store=self.store).select_related("store"), query, present_meter
        )

    @endpoint(Scope.METERS_WRITE)
    def post(self, body: NewMeter) -> MeterAnswer:
        """Create a meter"""
        meter = create_meter(
            self.store,
            display_name=body.display_name,
            event_name=body.event_name,
            aggregation=body.aggregation_formula.upper(),
            customer_key=body.event_payload_customer_mapping_key,
            value_key=body.event_payload_value_key,
            quantities=Meter.Quantities.POSITIVE,
            window=Meter.Window.RECENT,
        )
        return present_meter(meter)


class MeterDetail(PaymentKitView):
    @endpoint(Scope.METERS_READ)
    def get(self, meter_id: str) -> MeterAnswer:
        """Read a meter"""
        return present_meter(self.find(store_wide_meters(), meter_id))


class Deactivate(PaymentKitView):
    @endpoint(Scope.METERS_WRITE)
    def post(self, meter_id: str) -> MeterAnswer:
        """Deactivate a meter

        The meter then rejects new events. Its prices still bill the events that it already has.
        """
        return present_meter(update_meter(self.find(store_wide_meters(), meter_id), is_active=False))


class Reactivate(PaymentKitView):
    @endpoint(Scope.METERS_WRITE)
    def post(self, meter_id: str) -> MeterAnswer:
        """Reactivate a meter

        The meter then accepts events again.
        """
        return present_meter(update_meter(self.find(store_wide_meters(), meter_id), is_active=True))


class UsageSummary(PaymentKitView):
    @endpoint(Scope.USAGE_READ)
    def get(self, meter_id: str, query: SummaryQuery) -> Summary:
        """Total a customer's usage of a meter over a time range"""
        meter = self.find(store_wide_meters(), meter_id)
        customer = self.find(Customer.objects, query.customer_id)
        if query.end_time < query.start_time:
            raise Invalid("must not be before start_time", "end_time")
        return Summary(
            meter_id=meter.public_id,
            customer_id=customer.public_id,
            aggregation_formula=meter.aggregation.lower(),
            start_time=stamp(query.start_time),
            end_time=stamp(query.end_time),
            aggregated_value=Decimal(
                decimal_text(usage_between(customer, meter, query.start_time, query.end_time))
            ),
        )


class OneEvent(PaymentKitView):
    decode = staticmethod(decode_single)

    @endpoint(Scope.USAGE_WRITE)
    def post(self, body: MeterEvent) -> EventAnswer:
        """Report one usage event

        The event is stored before the answer is sent. If the customer has no subscription that bills the
        meter, the event is stored as unattributed, and is billed if a subscription later covers its time.
        """
        outcome = report(self, [_incoming_event(body)], want_ids=True)
        if rejected := outcome.rejected.get(0):
            raise as_refusal(rejected, _error_message(rejected))
        return EventAnswer(
            id=outcome.event_ids[0], event_name=body.event_name, duplicate=bool(outcome.duplicates)
        )


class EventBatch(PaymentKitView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE)
    def post(self, body: MeterEvents) -> BatchAnswer:
        """Report up to 100 usage events

        A bad event is listed in `errors` and the others are stored. The status is 200 either way, so check
        `errors`.
        """
        outcome = report(self, [_incoming_event(event) for event in body.events])
        errors = [
            EventError(index=index, error=_error_message(why))
            for index, why in sorted(outcome.rejected.items())
        ]
        return BatchAnswer(received=len(body.events) - len(errors), errors=errors)
