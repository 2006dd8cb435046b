"""The few queries that read events instead of totals: event listings, and usage over an arbitrary range."""

from collections.abc import Collection
from datetime import datetime
from decimal import Decimal
from functools import reduce

from django.db import connection
from django.db.models import QuerySet, Sum

from catalog.models import Meter
from catalog.numbers import EXACT
from catalog.pricing import ZERO
from subscriptions.models import Customer, Subscription
from usage.archive.guards import refuse_if_archived
from usage.ingest.storage import DISTINCT_VALUE, LAST_EVENT, NOT_VOIDED
from usage.levels import PeriodWindow, read_level
from usage.models import Event, Segment, Total, Voiding
from usage.tallies import Tally

_LATEST = """
    SELECT event.id FROM unnest(%s::int[]) AS customer (id), LATERAL (
        SELECT id, event_at FROM usage_event WHERE customer_id = customer.id ORDER BY event_at DESC LIMIT %s
    ) event ORDER BY event_at DESC, event.id DESC LIMIT %s
"""
_BETWEEN = f"""
    SELECT count(*), sum(quantity), max(quantity), {LAST_EVENT}, count(DISTINCT value) FROM (
        SELECT event.*, {DISTINCT_VALUE} COLLATE "C" AS value
        FROM usage_event event JOIN catalog_meter meter ON meter.id = event.meter_id
        WHERE customer_id = %s AND meter_id = %s AND event_at >= %s AND event_at < %s AND {NOT_VOIDED}
    ) keyed
"""


def segment_events(customer_id: int, segment_ids: Collection[int]) -> QuerySet[Event]:
    """Returns the segments' events. It needs the customer, as events are indexed by customer and time."""
    return Event.objects.filter(customer_id=customer_id, segment_id__in=segment_ids)


def list_events(
    subscription: Subscription, meter: Meter | None, start: datetime | None, end: datetime | None
) -> tuple[QuerySet[Event], int]:
    """Returns the subscription's events, newest first, and how many there are.

    Voided events are included, and archived events are not.
    """
    segment_ids = list(
        Segment.objects.filter(subscription=subscription, archived=False).values_list("pk", flat=True)
    )
    on_meter = {"meter": meter} if meter else {}
    events = segment_events(subscription.customer_id, segment_ids).filter(**on_meter)
    if start:
        events = events.filter(event_at__gte=start)
    if end:
        events = events.filter(event_at__lt=end)
    totals = Total.objects.filter(segment_id__in=segment_ids, **on_meter)
    # Totals give the count cheaply, but they cannot follow a time range and they leave out voided events.
    must_count_events = start or end or Voiding.objects.filter(customer=subscription.customer_id).exists()
    count = events.count() if must_count_events else totals.aggregate(count=Sum("events"))["count"] or 0
    return events.order_by("-event_at", "-pk"), count


def latest_events(meters: QuerySet[Meter], most: int) -> QuerySet[Event]:
    """Returns the meters' most recent events, up to `most` of them.

    Events are indexed only by customer and time. So this first finds the customers with the most recent
    totals, and then reads only their events.
    """
    totals = Total.objects.filter(meter__in=meters).order_by("-day", "-last")[:most]
    with connection.cursor() as cursor:
        cursor.execute(
            _LATEST, [list(set(totals.values_list("segment__subscription__customer", flat=True))), most, most]
        )
        return Event.objects.filter(pk__in=[row[0] for row in cursor.fetchall()])


def usage_between(customer: Customer, meter: Meter, start: datetime, end: datetime) -> Decimal:
    """Returns the customer's quantity on the meter from `start`, included, to `end`, excluded.

    Levels are added up over the customer's subscriptions. Any other meter is counted from its events, so a
    range that reaches into archived time is refused.
    """
    if meter.carries_over and end > start:
        totals = Total.objects.filter(meter=meter, segment__subscription__customer=customer)
        subscription_ids = set(totals.values_list("segment__subscription", flat=True))
        windows = [PeriodWindow(pk, start, end) for pk in subscription_ids]
        return reduce(
            EXACT.add, (read_level(each, meter.event_name, meter.aggregation) for each in windows), ZERO
        )
    refuse_if_archived(customer, start, or_else="begin no earlier than that")
    with connection.cursor() as cursor:
        cursor.execute(_BETWEEN, [customer.pk, meter.pk, start, end])
        events, total, peak, last, distinct = cursor.fetchone()
    return Tally(events, total or ZERO, peak, tuple(last or ()), distinct).quantity(meter.aggregation)
