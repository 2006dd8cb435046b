"""Paylera's routes for reporting usage and reading its totals."""

from datetime import date, timedelta
from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.paylera.base import PayleraView
from billing.compat.translation import as_refusal, current_usage_charges, stamp, vendor_rejection_reason
from billing.invoicing.quotes import charges_on
from billing.models import Invoice
from catalog.foundation.refusals import Invalid, NotFound
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Id, Moment, Query, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Period, Subscription
from usage.api.reporting import report
from usage.ingest.decoding import EventMetadata, EventName, EventTime, ExternalId, decode_batch, decode_single
from usage.ingest.incoming import IncomingEvent, Rejected
from usage.periods import period_usage
from usage.rating import merge_charges_by_price

# Our words in the reason for a rejection, and Paylera's words to put in their place.
REJECTION_WORDING = {"event_at": "timestamp", "on this product matches event_name": "on this plan is named"}


class UsageEvent(Body, gc=False):
    """One usage event."""

    subscription_id: Id
    """The subscription that the usage is billed to."""
    meter: EventName
    """The `meter` of one of the plan's `usage` components."""
    quantity: str | int
    """The amount used, as a decimal string such as `"1.5"` or as an integer. It may be negative, to correct a
    sum. A `unique_count` meter requires it too, but counts each `external_id` once instead.
    """
    timestamp: EventTime | None = None
    """When the usage happened, from the subscription's start to 1 hour ahead. By default, when the event
    arrives. The component's `late_events` decides how an event for a closed period is billed.
    """
    external_id: ExternalId | None = None
    """Your own id for the event. A second event with this id for the same subscription and meter is a
    duplicate and is not counted, which makes it safe to send an event again. A `unique_count` meter requires
    it.
    """
    metadata: EventMetadata | None = None
    """Up to 20 keys and values of your own, which are stored with the event."""


class UsageEvents(Body):
    """A batch of usage events."""

    events: Annotated[list[UsageEvent], Meta(min_length=1, max_length=1000)]
    """The events. Each one is stored or rejected on its own."""


class UsageQuery(Query):
    period: Literal["current", "closed"] = "current"
    """Which period to read: the `current` one, or a `closed` one that `closed_at` selects."""
    closed_at: Moment | None = None
    """Selects a closed period by a date, and is refused unless `period` is `closed`. The time of day is
    ignored. The answer is for the period whose last day that is, or else one that ended on that day, or else
    the one that contains it. By default, the latest closed period.
    """


class EventAnswer(Answer):
    """A usage event that has been stored."""

    id: str
    """The event's id. For a duplicate, this is the id of the original event."""
    object: str = "usage_event"
    """Always `usage_event`."""
    subscription_id: str
    meter: str
    """The meter that the event was reported for."""
    external_id: str | None
    """Your own id for the event, or null if you sent none."""


class RejectedEvent(Answer):
    """An event of a batch that was rejected."""

    index: int
    """The event's position in the request, counting from 0."""
    detail: str
    """Why the event was rejected."""


class BatchAnswer(Answer):
    """The outcome of a batch of usage events."""

    accepted: int
    """How many events were accepted, including duplicates."""
    rejected: list[RejectedEvent]
    """The events that were rejected. All the others are stored."""


class Span(Answer):
    """A billing period."""

    start: Timestamp
    """When the period starts."""
    end: Timestamp
    """When the period ends. That instant belongs to the next period."""


class MeterTotal(Answer):
    """The usage of one meter in a period."""

    meter: str
    """The meter's name."""
    quantity: str
    """The aggregated quantity as a decimal string, before any `included_units` are taken off."""
    events: int
    """How many events were counted."""


class UsageAnswer(Answer):
    """A subscription's usage in one period."""

    period: Span
    """The period that the totals are for."""
    meters: list[MeterTotal]
    """The total of each meter."""


def _incoming_event(event: UsageEvent | Rejected) -> IncomingEvent | Rejected:
    if isinstance(event, Rejected):
        return event
    return IncomingEvent(
        event.meter, event.quantity, event.timestamp, event.external_id, event.metadata, event.subscription_id
    )


def _invoice_of_closed_period(subscription: Subscription, day: date | None) -> Invoice:
    """Returns the invoice of the closed period that `day` selects, or of the latest one if `day` is None.

    The first choice is the period whose last day is `day`, then one that ended on `day`, then the one that
    contains `day`. So 31 March and 1 April both select a period from 1 March to midnight on 1 April.
    """
    closed = subscription.invoices.filter(period__state=Period.State.CLOSED, replacement=None)
    invoices = list(closed.exclude(kind__in=Invoice.MID_PERIOD_KINDS).order_by("-period__number"))
    if day is None:
        found = invoices
    else:
        with_that_last_day = [i for i in invoices if day == (i.period_end - timedelta(seconds=1)).date()]
        ending_that_day = [i for i in invoices if day == i.period_end.date()]
        containing_that_day = [i for i in invoices if i.period_start.date() <= day < i.period_end.date()]
        found = [*with_that_last_day, *ending_that_day, *containing_that_day]
    if not found:
        raise NotFound("no closed period was found" + (f" for {day}" if day else ""))
    return found[0]


class OneEvent(PayleraView):
    decode = staticmethod(decode_single)

    @endpoint(Scope.USAGE_WRITE, status=202)
    def post(self, body: UsageEvent) -> EventAnswer:
        """Report one usage event

        The event is stored before the answer is sent. A repeat with the same `external_id` gets the same
        answer as the original, and is not counted again.
        """
        outcome = report(self, [_incoming_event(body)], want_ids=True)
        if rejected := outcome.rejected.get(0):
            raise as_refusal(rejected, vendor_rejection_reason(rejected, REJECTION_WORDING))
        return EventAnswer(
            id=outcome.event_ids[0],
            subscription_id=body.subscription_id,
            meter=body.meter,
            external_id=body.external_id,
        )


class EventBatch(PayleraView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE, status=202)
    def post(self, body: UsageEvents) -> BatchAnswer:
        """Report up to 1,000 usage events

        A bad event is listed in `rejected` and the others are stored. The status is 202 either way, so check
        `rejected`.
        """
        outcome = report(self, [_incoming_event(event) for event in body.events])
        rejected = [
            RejectedEvent(index=index, detail=vendor_rejection_reason(why, REJECTION_WORDING))
            for index, why in sorted(outcome.rejected.items())
        ]
        return BatchAnswer(accepted=len(body.events) - len(rejected), rejected=rejected)


class SubscriptionUsage(PayleraView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str, query: UsageQuery) -> UsageAnswer:
        """Read a subscription's usage in the current period or a closed one"""
        subscription = self.find(subscriptions_with_relations(), subscription_id)
        if query.period == "closed":
            invoice = _invoice_of_closed_period(
                subscription, query.closed_at.date() if query.closed_at else None
            )
            start = invoice.period_start
            end = invoice.period_end
            if invoice.period.rebillable:
                # Late events can still reissue this invoice. Read the live totals, which already include them.
                charges = merge_charges_by_price(period_usage(subscription, invoice.period).charges)
            else:
                charges = merge_charges_by_price(charges_on(invoice.bill))
        elif query.closed_at:
            raise Invalid("goes only with period=closed", "closed_at")
        else:
            start = subscription.period.start
            end = subscription.period.end
            charges = current_usage_charges(subscription)
        return UsageAnswer(
            period=Span(start=stamp(start), end=stamp(end)),
            meters=[
                MeterTotal(meter=c.rate.event_name, quantity=decimal_text(c.quantity), events=c.events)
                for c in charges
            ],
        )
