from decimal import Decimal
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from catalog.models import Meter
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Page, PageQuery, SnakeCaseView, paginate
from catalog.stores.api.types import Body, CamelAnswer, Id, Moment, Number, Timestamp, number, stamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription
from usage.api.reporting import report
from usage.archive.reach import archived_before
from usage.ingest.decoding import EventMetadata, EventName, EventTime, ExternalId, decode_batch
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.models import Event
from usage.queries import list_events


class UsageEvent(Body, gc=False):
    event_name: EventName
    quantity: int | Decimal
    event_at: EventTime | None = None
    external_id: ExternalId | None = None
    metadata: EventMetadata | None = None


class UsageReport(Body):
    subscription_id: Id
    events: Annotated[list[UsageEvent], Meta(min_length=1, max_length=100)]


class AddressedEvent(Body, gc=False):
    event_name: EventName
    quantity: int | Decimal | None = None
    event_at: EventTime | None = None
    external_id: ExternalId | None = None
    metadata: EventMetadata | None = None
    subscription_id: Id | None = None
    customer_id: Id | None = None
    external_customer_id: ExternalId | None = None


class EventReport(Body):
    events: Annotated[list[AddressedEvent], Meta(min_length=1, max_length=1000)]


class UsageQuery(PageQuery):
    subscription_id: Id
    meter_id: Id | None = None
    start: Moment | None = msgspec.field(name="from", default=None)
    end: Moment | None = msgspec.field(name="to", default=None)


class RejectedEvent(CamelAnswer):
    index: int
    reason: str


class Receipt(CamelAnswer):
    accepted: int
    duplicates: int
    rejected: list[RejectedEvent]


class UsageReceipt(Receipt):
    subscription_id: str


class EventAnswer(CamelAnswer):
    id: str
    external_id: str | None
    subscription_id: str
    meter_id: str
    customer_id: str
    quantity: Number
    event_at: Timestamp
    received_at: Timestamp
    metadata: dict[str, str]
    voided: bool = False
    voided_at: Timestamp | None = None
    void_reason: str | None = None


class EventPage(Page[EventAnswer], rename="camel"):
    archived_before: Annotated[
        Timestamp | None, Meta(description="Earlier events may be archived, and so not listed.")
    ] = None


def receipt_of(outcome: Outcome) -> dict[str, Any]:
    rejected = [
        RejectedEvent(index=index, reason=why.reason) for index, why in sorted(outcome.rejected.items())
    ]
    return {"accepted": outcome.accepted, "duplicates": len(outcome.duplicates), "rejected": rejected}


def as_reading(event: AddressedEvent | Rejected) -> Reading | Rejected:
    return event if isinstance(event, Rejected) else Reading(*msgspec.structs.astuple(event))


class Usage(SnakeCaseView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE, status=201)
    def post(self, body: UsageReport) -> UsageReceipt:
        """Report usage for one subscription

        The answer is 201 even if some events were rejected, so check `rejected`.
        """
        to = body.subscription_id
        readings = [
            e
            if isinstance(e, Rejected)
            else Reading(e.event_name, e.quantity, e.event_at, e.external_id, e.metadata, to)
            for e in body.events
        ]
        outcome = report(self, readings)
        if not outcome.accepted and not outcome.duplicates:
            self.find(Subscription.objects, to)
        return UsageReceipt(subscription_id=to, **receipt_of(outcome))

    @endpoint(Scope.USAGE_READ)
    def get(self, query: UsageQuery) -> EventPage:
        """List a subscription's events, most recent first"""
        subscription = self.find(Subscription.objects.select_related("customer"), query.subscription_id)
        meter = self.find(Meter.objects, query.meter_id) if query.meter_id else None
        events, count = list_events(subscription, meter, query.start, query.end)

        def present(event: Event) -> EventAnswer:
            voiding = event.voiding
            return EventAnswer(
                id=event.public_id,
                external_id=event.external_id,
                subscription_id=subscription.public_id,
                meter_id=event.meter.public_id,
                customer_id=subscription.customer.public_id,
                quantity=number(event.quantity),
                event_at=stamp(event.event_at),
                received_at=stamp(event.received_at),
                metadata={} if subscription.customer.erased_at else event.metadata or {},
                voided=voiding is not None,
                voided_at=stamp(voiding.at) if voiding else None,
                void_reason=voiding.reason if voiding else None,
            )

        page = paginate(events.prefetch_related("meter", "voided__voiding"), query, present, count)
        before = archived_before(subscription.customer)
        return EventPage(
            items=page.items, pagination=page.pagination, archived_before=stamp(before) if before else None
        )


class Events(SnakeCaseView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE, status=201)
    def post(self, body: EventReport) -> Receipt:
        """Report usage for any subscriptions and customers

        An event that names only a customer goes to their earliest live subscription priced on its meter.
        With none, one for a store-wide meter is kept as unattributed until a subscription covers its time.
        """
        return Receipt(**receipt_of(report(self, [as_reading(event) for event in body.events])))
