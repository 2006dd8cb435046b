from typing import Annotated, Literal

from msgspec import Meta

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, listing
from billing.compat.translation import reword, stamp
from catalog.api import shapes
from catalog.filters import Filter
from catalog.foundation.refusals import Invalid
from catalog.meters import create_meter, store_meters
from catalog.models import Meter
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Metadata, Name, Timestamp, Unsupported, text
from catalog.stores.tokens import Scope
from subscriptions.locking import with_relations
from usage.api.reporting import report
from usage.ingest.decoding import EventMetadata, EventName, EventTime, ExternalId, decode_batch
from usage.ingest.readings import Cause, Outcome, Reading, Rejected
from usage.periods import period_usage
from usage.tallies import Tally

NAMES = {"event_at": "timestamp", "event_name": "metric_code", "this product": "this subscription"}
WORDS = {"LAST": "latest", "TIME_WEIGHTED": "weighted_sum"}
OptionalId = Annotated[str, text(48)] | None


class NewMeter(Body):
    code: shapes.EventName
    name: Name
    aggregation: Literal["count", "sum", "max", "latest", "unique_count", "weighted_sum"]
    field_name: shapes.MetadataKey = ""
    metadata: Metadata = {}
    carry_over: bool | None = None
    filters: list[Filter] | None = None
    group_by: Unsupported | None = None
    rounding_mode: Unsupported | None = None
    rounding_scale: Unsupported | None = None


class UsageEvent(Body, gc=False):
    metric_code: EventName
    customer_id: OptionalId = None
    external_customer_id: ExternalId | None = None
    subscription_id: OptionalId = None
    external_id: ExternalId | None = None
    timestamp: EventTime | None = None
    metadata: EventMetadata | None = None


class UsageEvents(Body):
    events: Annotated[list[UsageEvent], Meta(min_length=1, max_length=500)]


class MeterAnswer(Answer):
    id: str
    code: str
    name: str
    aggregation: str
    field_name: str
    carry_over: bool = False
    filters: list[Filter] = []
    metadata: dict[str, str]
    created_at: Timestamp
    updated_at: Timestamp


class EventResult(Answer, omit_defaults=True, gc=False):
    index: int
    id: str | None = None
    status: Literal["recorded", "duplicate", "rejected"]
    error: str | None = None


class Results(Answer):
    results: list[EventResult]


class MeterTotal(Answer):
    metric_code: str
    aggregation: str
    quantity: str


class UsageAnswer(Answer):
    subscription_id: str
    current_period_start: Timestamp
    current_period_end: Timestamp
    meters: list[MeterTotal]


def _word(aggregation: str) -> str:
    return WORDS.get(aggregation, aggregation.lower())


def present_meter(meter: Meter) -> MeterAnswer:
    return MeterAnswer(
        id=meter.public_id,
        code=meter.event_name,
        name=str(meter),
        aggregation=_word(meter.aggregation),
        field_name=meter.value_key,
        carry_over=meter.carries_over,
        filters=meter.filters,
        metadata=meter.metadata,
        created_at=stamp(meter.created_at),
        updated_at=stamp(meter.updated_at),
    )


def _reading(e: UsageEvent | Rejected) -> Reading | Rejected:
    if isinstance(e, Rejected):
        return e
    reading = Reading(
        e.metric_code,
        None,
        e.timestamp,
        e.external_id,
        e.metadata,
        e.subscription_id,
        e.customer_id,
        e.external_customer_id,
    )
    if bool(e.customer_id) == bool(e.external_customer_id):
        return Rejected(Cause.SHAPE, "use exactly one of customer_id and external_customer_id", reading)
    return reading


def _result(index: int, outcome: Outcome) -> EventResult:
    if rejected := outcome.rejected.get(index):
        return EventResult(index=index, status="rejected", error=reword(rejected, NAMES))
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
        return listing(store_meters().filter(store=self.store), query, present_meter)

    @endpoint(Scope.METERS_WRITE)
    def post(self, body: NewMeter) -> MeterAnswer:
        """Create a meter"""
        counts = body.aggregation == "count"
        if not counts and not body.field_name:
            raise Invalid(f"is required for the aggregation {body.aggregation}", "field_name")
        meter = create_meter(
            self.store,
            event_name=body.code,
            display_name=body.name,
            aggregation=next(each for each in Meter.Aggregation if _word(each) == body.aggregation),
            carries_over=bool(body.carry_over),
            filters=body.filters or [],
            value_key="" if counts else body.field_name,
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
        return present_meter(self.find(store_meters(), meter_id))


class Ingest(GetPaidHqView):
    decode = staticmethod(decode_batch)

    @endpoint(Scope.USAGE_WRITE)
    def post(self, body: UsageEvents) -> Results:
        """Report 1 to 500 events

        They are stored before the answer. A duplicate's result has the original's id.
        """
        outcome = report(self, [_reading(event) for event in body.events], want_ids=True)
        return Results(results=[_result(index, outcome) for index in range(len(body.events))])


class SubscriptionUsage(GetPaidHqView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> UsageAnswer:
        """Read the current period's usage"""
        subscription = self.find(with_relations(), subscription_id)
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
                    aggregation=_word(rate.aggregation),
                    quantity=plain(tally.quantity(rate.aggregation)),
                )
                for name, (rate, tally) in quantities.items()
            ],
        )
