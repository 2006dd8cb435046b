"""The Store API's routes for reporting and listing usage events."""

from decimal import Decimal
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from catalog.models import Meter
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Page, PageQuery, SnakeCaseView, paginate
from catalog.stores.api.types import (
    Body,
    CamelAnswer,
    Id,
    Moment,
    Number,
    Timestamp,
    format_timestamp,
    number,
)
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription
from usage.api.reporting import report
from usage.archive.guards import archived_before
from usage.ingest.decoding import EventMetadata, EventName, EventTime, ExternalId, decode_batch
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected
from usage.models import Event
from usage.queries import list_events


class UsageEvent(Body, gc=False):
    """One usage event. An unknown key rejects the event."""

    event_name: EventName
    """The `eventName` of one of the subscription's meters."""
    quantity: int | Decimal
    """How much was used, or the new level for a meter such as seats. It must be a whole number unless the
    meter's `quantities` is `DECIMAL`.
    """
    event_at: EventTime | None = None
    """When the usage happened, in UTC if it has no offset. By default it is the time of arrival. A time in a
    period that has closed is rejected, unless the price's `lateEvents` allows it.
    """
    external_id: ExternalId | None = None
    """Your own id for the event. A repeat of it is counted as a duplicate and not billed, which makes a retry
    safe. Without it, every event that is sent counts.
    """
    metadata: EventMetadata | None = None
    """Up to 20 keys of your own. The meter's `dimensionKey`, `valueKey` and `filters` read from them."""


class UsageReport(Body):
    """A batch of events for one subscription."""

    subscription_id: Id
    """The subscription that all the events are for."""
    events: Annotated[list[UsageEvent], Meta(min_length=1, max_length=100)]
    """From 1 to 100 events. `POST /events` takes up to 1,000."""


class AddressedEvent(Body, gc=False):
    """A usage event that says whose it is. An unknown key rejects the event.

    It needs a `subscription_id`, a `customer_id` or an `external_customer_id`, unless its store-wide meter
    has a `customerKey` and the customer's id is under that key in `metadata`.
    """

    event_name: EventName
    """The meter's `eventName`."""
    quantity: int | Decimal | None = None
    """How much was used, or the new level for a meter such as seats. It can be left out only if the meter is
    a `COUNT` or a `UNIQUE_COUNT`, or reads the quantity from the metadata under its `valueKey`.
    """
    event_at: EventTime | None = None
    """When the usage happened, in UTC if it has no offset. By default it is the time of arrival. A time in a
    period that has closed is rejected, unless the price's `lateEvents` allows it.
    """
    external_id: ExternalId | None = None
    """Your own id for the event. A repeat of it is counted as a duplicate and not billed, which makes a retry
    safe. Without it, every event that is sent counts.
    """
    metadata: EventMetadata | None = None
    """Up to 20 keys of your own. The meter's `dimensionKey`, `valueKey`, `customerKey` and `filters` read
    from them.
    """
    subscription_id: Id | None = None
    """The subscription that the event is for. If a customer is named too, it must be theirs."""
    customer_id: Id | None = None
    """The customer that the event is for. Without a `subscription_id`, it goes to their earliest live
    subscription that is priced on the meter.
    """
    external_customer_id: ExternalId | None = None
    """The customer's `externalId`, as an alternative to `customer_id`."""


class EventReport(Body):
    """A batch of events for any of the store's subscriptions and customers."""

    events: Annotated[list[AddressedEvent], Meta(min_length=1, max_length=1000)]
    """From 1 to 1,000 events."""


class UsageQuery(PageQuery):
    subscription_id: Id
    """The subscription whose events to list."""
    meter_id: Id | None = None
    """Lists only this meter's events."""
    start: Moment | None = msgspec.field(name="from", default=None)
    """Lists only events whose `eventAt` is at or after this time."""
    end: Moment | None = msgspec.field(name="to", default=None)
    """Lists only events whose `eventAt` is before this time."""


class RejectedEvent(CamelAnswer):
    """An event that was not stored."""

    index: int
    """The event's position in the request, from 0."""
    reason: str
    """Why the event was rejected."""


class Receipt(CamelAnswer):
    """What became of a batch of events."""

    accepted: int
    """How many events were stored."""
    duplicates: int
    """How many events were skipped because their `external_id` was already known."""
    rejected: list[RejectedEvent]
    """The events that were refused, with the reasons. The rest of the batch is stored all the same."""


class UsageReceipt(Receipt):
    """What became of a batch of one subscription's events."""

    subscription_id: str


class EventAnswer(CamelAnswer):
    """A stored usage event."""

    id: str
    external_id: str | None
    """Your own id for the event, or null if it had none."""
    subscription_id: str
    meter_id: str
    customer_id: str
    quantity: Number
    """The event's quantity. It is an integer when whole, and otherwise a decimal string."""
    event_at: Timestamp
    """When the usage happened."""
    received_at: Timestamp
    """When Meterbook received the event."""
    metadata: dict[str, str]
    """The event's metadata. It is empty once the customer has been erased."""
    voided: bool = False
    """Whether the event has been voided, and so is no longer billed."""
    voided_at: Timestamp | None = None
    """When the event was voided, or null."""
    void_reason: str | None = None
    """The reason that was given for voiding the event, or null."""


class EventPage(Page[EventAnswer], rename="camel"):
    """One page of a subscription's events."""

    archived_before: Timestamp | None = None
    """Events before this time may have been archived, and are then not listed. It is null if none of the
    customer's have been.
    """


def receipt_fields(outcome: IngestOutcome) -> dict[str, Any]:
    """Returns the fields of a `Receipt` for the outcome of a batch."""
    rejected = [
        RejectedEvent(index=index, reason=why.reason) for index, why in sorted(outcome.rejected.items())
    ]
    return {"accepted": outcome.accepted, "duplicates": len(outcome.duplicates), "rejected": rejected}


def as_incoming_event(event: AddressedEvent | Rejected) -> IncomingEvent | Rejected:
    """Converts a parsed event for ingest, whose type has the same fields in the same order."""
    return event if isinstance(event, Rejected) else IncomingEvent(*msgspec.structs.astuple(event))


class Usage(SnakeCaseView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE, status=201)
    def post(self, body: UsageReport) -> UsageReceipt:
        """Report usage for one subscription

        It takes up to 100 events. The status is 201 even if some were rejected, so check `rejected`.
        """
        to = body.subscription_id
        events = [
            e
            if isinstance(e, Rejected)
            else IncomingEvent(e.event_name, e.quantity, e.event_at, e.external_id, e.metadata, to)
            for e in body.events
        ]
        outcome = report(self, events)
        if not outcome.accepted and not outcome.duplicates:
            # Only now is it worth a query to see whether the subscription exists. If not, this answers 404.
            self.find(Subscription.objects, to)
        return UsageReceipt(subscription_id=to, **receipt_fields(outcome))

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
                event_at=format_timestamp(event.event_at),
                received_at=format_timestamp(event.received_at),
                metadata={} if subscription.customer.erased_at else event.metadata or {},
                voided=voiding is not None,
                voided_at=format_timestamp(voiding.at) if voiding else None,
                void_reason=voiding.reason if voiding else None,
            )

        page = paginate(events.prefetch_related("meter", "voided__voiding"), query, present, count)
        before = archived_before(subscription.customer)
        return EventPage(
            items=page.items,
            pagination=page.pagination,
            archived_before=format_timestamp(before) if before else None,
        )


class Events(SnakeCaseView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE, status=201)
    def post(self, body: EventReport) -> Receipt:
        """Report usage for any subscriptions and customers

        It takes up to 1,000 events. The status is 201 even if some were rejected, so check `rejected`.

        An event that names only a customer goes to their earliest live subscription that is priced on its
        meter. If there is none, an event for a store-wide meter is kept as unattributed until a subscription
        covers its time.
        """
        return Receipt(**receipt_fields(report(self, [as_incoming_event(event) for event in body.events])))
