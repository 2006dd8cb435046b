"""The Store API's route for usage over time, to draw charts from."""

from datetime import date, timedelta
from typing import Literal

import msgspec
from dateutil.relativedelta import relativedelta

from catalog.foundation.formats.times import check_range
from catalog.foundation.refusals import Invalid, NotFound
from catalog.models import Meter
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import CamelAnswer, Id, Moment, Number, Query, number
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription
from usage.ingest.decoding import EventName
from usage.models import Total
from usage.series import BucketSize, bucket_starts, usage_series


class SeriesQuery(Query):
    meter_id: Id | None = None
    """The meter to read. Give exactly one of `meter_id` and `event_name`."""
    event_name: EventName | None = None
    """Reads all the meters with this event name together, which must count in the same way. Give exactly one
    of `meter_id` and `event_name`.
    """
    subscription_id: Id | None = None
    """Counts only this subscription's usage."""
    customer_id: Id | None = None
    """Counts only this customer's usage."""
    interval: BucketSize = "day"
    """The time that each point covers. Days are those of each subscription's time zone."""
    by: Literal["dimension"] | None = None
    """`dimension` gives a point for each value of the meter's `dimensionKey` or `filters` that has events."""
    start: Moment | None = msgspec.field(name="from", default=None)
    """The start of the series. By default it covers 30 days or 12 months, and at most 1,000 of either."""
    end: Moment | None = msgspec.field(name="to", default=None)
    """The end of the series, which is excluded. By default the series ends with today."""


class PointAnswer(CamelAnswer):
    """The usage of one day or month."""

    date: date
    """The day, or the first day of the month."""
    dimension: str | None
    """The dimension value that the point is for. It is null without `by=dimension`."""
    quantity: Number
    """The events' quantities, aggregated as the meter does. It is an integer when whole, and otherwise a
    decimal string.
    """
    events: int
    """How many events there were."""


class SeriesAnswer(CamelAnswer):
    event_name: str
    aggregation: str
    """The meter's aggregation, such as `SUM`."""
    interval: BucketSize
    """The time that each point covers."""
    items: list[PointAnswer]
    """The points, oldest first."""


class UsageSeries(SnakeCaseView):
    def meters(self, query: SeriesQuery) -> list[Meter]:
        """Returns the meters that the query names. Several with one name must all count in the same way."""
        if bool(query.meter_id) == bool(query.event_name):
            raise Invalid("give exactly one of meter_id and event_name")
        if query.meter_id:
            return [self.find(Meter.objects, query.meter_id)]
        meters = list(Meter.objects.filter(store=self.store, event_name=query.event_name or ""))
        if not meters:
            raise NotFound(f"no meter is named '{query.event_name}'")
        ways_of_counting = {
            (each.aggregation, each.carries_over, each.dimension_key, str(each.filters)) for each in meters
        }
        if len(ways_of_counting) > 1:
            raise Invalid("names meters that count in different ways; give a meter_id", "event_name")
        return meters

    @endpoint(Scope.USAGE_READ)
    def get(self, query: SeriesQuery) -> SeriesAnswer:
        """Read a meter's quantity by day or by month

        Name the meter with exactly one of `meter_id` and `event_name`. The series is for a subscription, a
        customer or, if neither is given, the whole store. By default it covers the last 30 days or 12 months.
        """
        meters = self.meters(query)
        meter = meters[0]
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
        default_span = relativedelta(days=29) if query.interval == "day" else relativedelta(months=11)
        first = query.start.date() if query.start else last - default_span
        starts = bucket_starts(first, last + timedelta(days=1), query.interval)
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
