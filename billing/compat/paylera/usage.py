from datetime import date, timedelta
from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.paylera.base import PayleraView
from billing.compat.translation import as_refusal, current_charges, reword, stamp
from billing.invoicing.quotes import charges_on
from billing.models import Invoice
from catalog.foundation.refusals import Invalid, NotFound
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Id, Moment, Query, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.locking import with_relations
from subscriptions.models import Period, Subscription
from usage.api.reporting import report
from usage.ingest.decoding import EventMetadata, EventName, EventTime, ExternalId, decode_batch, decode_single
from usage.ingest.readings import Reading, Rejected
from usage.periods import period_usage
from usage.rating import one_per_price

NAMES = {"event_at": "timestamp", "on this product matches event_name": "on this plan is named"}


class UsageEvent(Body, gc=False):
    subscription_id: Id
    meter: EventName
    quantity: Annotated[str | int, Meta(description="A decimal string, which may be negative.")]
    timestamp: EventTime | None = None
    external_id: ExternalId | None = None
    metadata: EventMetadata | None = None


class UsageEvents(Body):
    events: Annotated[list[UsageEvent], Meta(min_length=1, max_length=1000)]


class UsageQuery(Query):
    period: Literal["current", "closed"] = "current"
    closed_at: Moment | None = None


class EventAnswer(Answer):
    id: str
    object: str = "usage_event"
    subscription_id: str
    meter: str
    external_id: str | None


class RejectedEvent(Answer):
    index: int
    detail: str


class BatchAnswer(Answer):
    accepted: Annotated[int, Meta(description="Duplicates included.")]
    rejected: list[RejectedEvent]


class Span(Answer):
    start: Timestamp
    end: Timestamp


class MeterTotal(Answer):
    meter: str
    quantity: str
    events: int


class UsageAnswer(Answer):
    period: Span
    meters: list[MeterTotal]


def _reading(e: UsageEvent | Rejected) -> Reading | Rejected:
    if isinstance(e, Rejected):
        return e
    return Reading(e.meter, e.quantity, e.timestamp, e.external_id, e.metadata, e.subscription_id)


def _closed_on(subscription: Subscription, day: date | None) -> Invoice:
    """The period whose last day it is, else one that closed on it, else the one that holds it."""
    closed = subscription.invoices.filter(period__state=Period.State.CLOSED, replacement=None)
    invoices = list(closed.exclude(kind__in=Invoice.FEES_ONLY).order_by("-period__number"))
    found = [
        *(i for i in invoices if day in (None, (i.period_end - timedelta(seconds=1)).date())),
        *(i for i in invoices if day == i.period_end.date()),
        *(i for i in invoices if day and i.period_start.date() <= day < i.period_end.date()),
    ]
    if not found:
        raise NotFound("no closed period was found" + (f" for {day}" if day else ""))
    return found[0]


class OneEvent(PayleraView):
    decode = staticmethod(decode_single)

    @endpoint(Scope.USAGE_WRITE, status=202)
    def post(self, body: UsageEvent) -> EventAnswer:
        """Report one event

        It is stored before the answer. A repeat gets the same answer as the first.
        """
        outcome = report(self, [_reading(body)], want_ids=True)
        if rejected := outcome.rejected.get(0):
            raise as_refusal(rejected, reword(rejected, NAMES))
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
        """Report up to 1,000 events

        A bad event is rejected by its index and the others are stored, so check `rejected`.
        """
        outcome = report(self, [_reading(event) for event in body.events])
        rejected = [
            RejectedEvent(index=index, detail=reword(why, NAMES))
            for index, why in sorted(outcome.rejected.items())
        ]
        return BatchAnswer(accepted=len(body.events) - len(rejected), rejected=rejected)


class SubscriptionUsage(PayleraView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str, query: UsageQuery) -> UsageAnswer:
        """Read the totals of the current period, or of a closed one"""
        subscription = self.find(with_relations(), subscription_id)
        if query.period == "closed":
            invoice = _closed_on(subscription, query.closed_at.date() if query.closed_at else None)
            start = invoice.period_start
            end = invoice.period_end
            growing = invoice.period.rebillable  # Late events show before they have reissued its invoice.
            charges = one_per_price(
                period_usage(subscription, invoice.period).charges if growing else charges_on(invoice.bill)
            )
        elif query.closed_at:
            raise Invalid("goes only with period=closed", "closed_at")
        else:
            start = subscription.period.start
            end = subscription.period.end
            charges = current_charges(subscription)
        return UsageAnswer(
            period=Span(start=stamp(start), end=stamp(end)),
            meters=[
                MeterTotal(meter=c.rate.event_name, quantity=plain(c.quantity), events=c.events)
                for c in charges
            ],
        )
