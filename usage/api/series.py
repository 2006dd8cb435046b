from datetime import date, timedelta
from typing import Annotated, Literal

import msgspec
from dateutil.relativedelta import relativedelta
from msgspec import Meta

from catalog.foundation.refusals import Invalid, NotFound
from catalog.foundation.times import check_range
from catalog.models import Meter
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import CamelAnswer, Id, Moment, Number, Query, number
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription
from usage.ingest.decoding import EventName
from usage.models import Total
from usage.series import Step, steps_between, usage_series


class SeriesQuery(Query):
    meter_id: Id | None = None
    event_name: (
        Annotated[EventName, Meta(description="Instead of `meter_id`: every meter of this name.")] | None
    ) = None
    subscription_id: Id | None = None
    customer_id: Id | None = None
    interval: Step = "day"
    by: Literal["dimension"] | None = None
    start: Moment | None = msgspec.field(name="from", default=None)
    end: Moment | None = msgspec.field(name="to", default=None)


class PointAnswer(CamelAnswer):
    date: Annotated[date, Meta(description="The day, or the month's first.")]
    dimension: str | None
    quantity: Number
    events: int


class SeriesAnswer(CamelAnswer):
    event_name: str
    aggregation: str
    interval: Step
    items: list[PointAnswer]


class UsageSeries(SnakeCaseView):
    def meters(self, query: SeriesQuery) -> list[Meter]:
        if bool(query.meter_id) == bool(query.event_name):
            raise Invalid("give exactly one of meter_id and event_name")
        if query.meter_id:
            return [self.find(Meter.objects, query.meter_id)]
        meters = list(Meter.objects.filter(store=self.store, event_name=query.event_name or ""))
        if not meters:
            raise NotFound(f"no meter is named '{query.event_name}'")
        if (
            len(
                {
                    (each.aggregation, each.carries_over, each.dimension_key, str(each.filters))
                    for each in meters
                }
            )
            > 1
        ):
            raise Invalid("names meters that count in different ways; give a meter_id", "event_name")
        return meters

    @endpoint(Scope.USAGE_READ)
    def get(self, query: SeriesQuery) -> SeriesAnswer:
        """Read a meter's quantity by day or by month

        For a subscription, a customer or, with neither, the store. By default it has the last 30 days or 12 months.
        """
        meter, *_ = meters = self.meters(query)
        if query.by and not (meter.dimension_key or meter.filters):
            raise Invalid("needs a meter with a dimension key or filters", "by")
        totals = Total.objects.filter(meter__in=meters)
        if query.subscription_id:
            totals = totals.filter(
                segment__subscription=self.find(Subscription.objects, query.subscription_id)
            )
        if query.customer_id:
            totals = totals.filter(
                segment__subscription__customer=self.find(Customer.objects, query.customer_id)
            )
        check_range(query.start, query.end)
        today = self.store.now().date()
        last = (query.end - timedelta.resolution).date() if query.end else today
        first = (
            query.start.date()
            if query.start
            else last - (relativedelta(days=29) if query.interval == "day" else relativedelta(months=11))
        )
        starts = steps_between(first, last + timedelta(days=1), query.interval)
        points = usage_series(totals, meter, starts, query.interval, today, split=bool(query.by))
        items = [
            PointAnswer(
                date=each.start,
                dimension=each.dimension if query.by else None,
                quantity=number(each.quantity),
                events=each.events,
            )
            for each in points
        ]
        return SeriesAnswer(
            event_name=meter.event_name, aggregation=meter.aggregation, interval=query.interval, items=items
        )
