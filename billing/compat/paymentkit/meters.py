from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.paymentkit.base import Listing, ListQuery, PaymentKitView, listing
from billing.compat.translation import as_refusal, reword, stamp
from catalog.foundation.refusals import Invalid
from catalog.meters import create_meter, store_meters, update_meter
from catalog.models import Meter
from catalog.numbers import plain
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
from usage.ingest.readings import Cause, Reading, Rejected
from usage.queries import usage_between

MOST_PAYLOAD_KEYS = 200
PayloadKey = Annotated[str, text(LONGEST_KEY, 1)]


class NewMeter(Body):
    display_name: Name
    event_name: Annotated[str, Meta(min_length=1, max_length=64, pattern=r"^[a-zA-Z0-9_-]+$")]
    aggregation_formula: Literal["sum", "count"]
    event_payload_customer_mapping_key: PayloadKey = "customer_id"
    event_payload_value_key: PayloadKey = "value"


class MeterEvent(Body, gc=False):
    event_name: EventName
    payload: Annotated[
        dict[PayloadKey, Annotated[str, text(LONGEST_VALUE)] | int],
        Meta(max_length=MOST_PAYLOAD_KEYS, extra_json_schema={"additionalProperties": True}),
    ]
    timestamp: EventTime | None = None
    external_id: ExternalId | None = None


class MeterEvents(Body):
    events: Annotated[list[MeterEvent], Meta(min_length=1, max_length=100)]


class SummaryQuery(Query):
    customer_id: Id
    start_time: Moment
    end_time: Moment


class MeterAnswer(Answer):
    id: str
    account_id: str
    display_name: str
    event_name: str
    aggregation_formula: str
    event_payload_customer_mapping_key: str
    event_payload_value_key: str
    is_active: bool
    created_at: Timestamp
    updated_at: Timestamp


class EventAnswer(Answer):
    id: str
    event_name: str
    duplicate: bool


class EventError(Answer):
    index: int
    error: str


class BatchAnswer(Answer):
    received: Annotated[int, Meta(description="Duplicates included.")]
    errors: list[EventError]


class Summary(Answer):
    meter_id: str
    customer_id: str
    aggregation_formula: str
    start_time: Timestamp
    end_time: Timestamp
    aggregated_value: Decimal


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


def _reading(event: MeterEvent | Rejected) -> Reading | Rejected:
    if isinstance(event, Rejected):
        return event
    payload = {key: str(value) for key, value in event.payload.items()}
    return Reading(event.event_name, None, event.timestamp, event.external_id, payload)


def _error(rejected: Rejected) -> str:
    return (
        "Customer not found"
        if rejected.cause == Cause.NO_CUSTOMER
        else reword(rejected, {"event_at": "timestamp"})
    )


class Meters(PaymentKitView):
    @endpoint(Scope.METERS_READ)
    def get(self, query: ListQuery) -> Listing[MeterAnswer]:
        """List meters"""
        return listing(store_meters().filter(store=self.store).select_related("store"), query, present_meter)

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
        return present_meter(self.find(store_meters(), meter_id))


class Deactivate(PaymentKitView):
    @endpoint(Scope.METERS_WRITE)
    def post(self, meter_id: str) -> MeterAnswer:
        """Stop a meter taking events

        Its prices go on billing what it has.
        """
        return present_meter(update_meter(self.find(store_meters(), meter_id), is_active=False))


class Reactivate(PaymentKitView):
    @endpoint(Scope.METERS_WRITE)
    def post(self, meter_id: str) -> MeterAnswer:
        """Let a meter take events again"""
        return present_meter(update_meter(self.find(store_meters(), meter_id), is_active=True))


class UsageSummary(PaymentKitView):
    @endpoint(Scope.USAGE_READ)
    def get(self, meter_id: str, query: SummaryQuery) -> Summary:
        """Total a customer's usage of a meter over a time range"""
        meter = self.find(store_meters(), meter_id)
        customer = self.find(Customer.objects, query.customer_id)
        if query.end_time < query.start_time:
            raise Invalid("must not be before start_time", "end_time")
        return Summary(
            meter_id=meter.public_id,
            customer_id=customer.public_id,
            aggregation_formula=meter.aggregation.lower(),
            start_time=stamp(query.start_time),
            end_time=stamp(query.end_time),
            aggregated_value=Decimal(plain(usage_between(customer, meter, query.start_time, query.end_time))),
        )


class OneEvent(PaymentKitView):
    decode = staticmethod(decode_single)

    @endpoint(Scope.USAGE_WRITE)
    def post(self, body: MeterEvent) -> EventAnswer:
        """Report one event"""
        outcome = report(self, [_reading(body)], want_ids=True)
        if rejected := outcome.rejected.get(0):
            raise as_refusal(rejected, _error(rejected))
        return EventAnswer(
            id=outcome.event_ids[0], event_name=body.event_name, duplicate=bool(outcome.duplicates)
        )


class EventBatch(PaymentKitView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE)
    def post(self, body: MeterEvents) -> BatchAnswer:
        """Report up to 100 events"""
        outcome = report(self, [_reading(event) for event in body.events])
        errors = [
            EventError(index=index, error=_error(why)) for index, why in sorted(outcome.rejected.items())
        ]
        return BatchAnswer(received=len(body.events) - len(errors), errors=errors)
