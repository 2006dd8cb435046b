"""The few reads that go to the events themselves: listings and free time ranges."""

from collections.abc import Collection
from datetime import datetime
from decimal import Decimal

from django.db import connection
from django.db.models import QuerySet, Sum

from catalog.models import Meter
from subscriptions.models import Customer, Subscription
from usage.ingest.storage import DIMENSION, DISTINCT_VALUE, LAST
from usage.models import Event, Segment, Total
from usage.tallies import Tallies, Tally


def segment_events(customer_id: int, segment_ids: Collection[int]) -> QuerySet[Event]:
    """Events are indexed by customer and time, so every query for them names the customer."""
    return Event.objects.filter(customer_id=customer_id, segment_id__in=segment_ids)


def list_events(
    subscription: Subscription, meter: Meter | None, start: datetime | None, end: datetime | None
) -> tuple[QuerySet[Event], int]:
    """Most recent first, with their number."""
    segment_ids = list(Segment.objects.filter(subscription=subscription).values_list("pk", flat=True))
    on_meter = {"meter": meter} if meter else {}
    events = segment_events(subscription.customer_id, segment_ids).filter(**on_meter)
    if start:
        events = events.filter(event_at__gte=start)
    if end:
        events = events.filter(event_at__lt=end)
    totals = Total.objects.filter(segment_id__in=segment_ids, **on_meter)
    count = events.count() if start or end else totals.aggregate(count=Sum("events"))["count"] or 0
    return events.order_by("-event_at", "-pk"), count


def tally_events(events: QuerySet[Event]) -> Tallies:
    """Counts raw events, without the help of any total."""
    tallies: Tallies = {}
    if events.query.is_empty():
        return tallies
    source, parameters = events.query.sql_with_params()
    with connection.cursor() as cursor:
        cursor.execute(
            f"""
            SELECT meter_id, dimension, count(*), sum(quantity), max(quantity), {LAST}, count(DISTINCT value)
            FROM (
                SELECT event.*, {DIMENSION} AS dimension, {DISTINCT_VALUE} COLLATE "C" AS value
                FROM ({source}) event JOIN catalog_meter meter ON meter.id = event.meter_id
            ) keyed GROUP BY 1, 2
            """,
            parameters,
        )
        for meter_id, dimension, count, total, peak, last, distinct in cursor.fetchall():
            tallies.setdefault(meter_id, {})[dimension] = Tally(count, total, peak, tuple(last), distinct)
    return tallies


def usage_between(customer: Customer, meter: Meter, start: datetime, end: datetime) -> Decimal:
    events = Event.objects.filter(customer=customer, meter=meter, event_at__gte=start, event_at__lt=end)
    return sum(tally_events(events).get(meter.pk, {}).values(), Tally()).quantity(meter.aggregation)
