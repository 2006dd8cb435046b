"""Events as rows of an export, from the database and the archive alike."""

import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from types import SimpleNamespace
from typing import Any

import msgspec
from django.db.models import F, QuerySet

from billing.reports.paging import by_time
from catalog.foundation.fields import derived_id
from catalog.foundation.times import check_range
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.models import Customer, Period, Subscription
from usage.archive.files import archived_rows, check_files
from usage.importing.headings import COLUMNS
from usage.models import ArchiveFile, ArchivePart, Event
from usage.periods import period_usage
from usage.queries import segment_events


def _in_order(events: QuerySet[Event], start: datetime, end: datetime) -> Iterator[Any]:
    columns = ("received_at", "meter_id", "quantity", "external_id", "external_customer_id", "metadata")
    rows = events.annotate(
        subscription_id=F("segment__subscription__public_id"), voided_at=F("voided__voiding__at")
    )
    return by_time(rows, "event_at", start, end, *columns, "subscription_id", "voided_at")


def _archived(customer_id: int, start: datetime, end: datetime) -> Iterator[Any]:
    """In the shape of `_in_order`'s."""
    for rows in archived_rows(
        customer_id, start.astimezone(UTC).date(), (end - timedelta.resolution).astimezone(UTC).date()
    ):
        for row in rows:
            if start <= row.event_at < end:
                same = {
                    "id": row.sequence,
                    "meter_id": row.meter_key,
                    "metadata": json.loads(row.metadata or "null"),
                }
                yield SimpleNamespace(**msgspec.structs.asdict(row) | same)


def event_rows(store: Store, start: datetime, end: datetime) -> Iterator[Sequence[object]]:
    yield ("id", *COLUMNS, "received_at", "customer_id", "metadata", "voided_at")
    names = dict(Meter.objects.filter(store=store).values_list("pk", "event_name"))
    events = Event.objects.all()
    customers = Customer.objects.filter(store=store).order_by("pk").values_list("pk", "public_id")
    erased = set(customers.filter(erased_at__isnull=False).values_list("public_id", flat=True))
    in_archive = set(
        ArchivePart.objects.filter(file__store=store).values_list("customer", flat=True).distinct()
    )
    by_customer = ((events.filter(customer_id=pk), pk, public_id) for pk, public_id in customers)
    of_nobody = events.filter(segment=None, customer=None, meter_id__in=names)
    for theirs, pk, customer_id in chain(by_customer, [(of_nobody, 0, "")]):
        for event in chain(
            _archived(pk, start, end) if pk in in_archive else (), _in_order(theirs, start, end)
        ):
            yield (
                derived_id("uev", event.id),
                event.subscription_id,
                names.get(event.meter_id) or Meter.objects.get(pk=event.meter_id).event_name,
                event.quantity,
                event.event_at,
                event.external_id,
                event.received_at,
                customer_id or event.external_customer_id,
                json.dumps(event.metadata, ensure_ascii=False)
                if event.metadata and customer_id not in erased
                else "",
                event.voided_at,
            )


def customers_event_rows(subscription: Subscription, period: Period) -> Iterator[Sequence[object]]:
    """For the customer, so of the metadata it has only what their rates go by. Raises `BadFile` before any row."""
    if in_archive := period.segments.filter(archived=True).exists():
        check_files(ArchiveFile.objects.filter(parts__customer=subscription.customer_id))
    return _customers_rows(subscription, period, in_archive=in_archive)


def _customers_rows(
    subscription: Subscription, period: Period, *, in_archive: bool
) -> Iterator[Sequence[object]]:
    yield ("time", "meter", "dimension", "quantity", "external_id", "voided_at")
    meters = Meter.objects.filter(store=subscription.store_id).in_bulk()
    segment_ids = period_usage(subscription, period).segment_ids
    if period == subscription.period:  # With what waits for later periods.
        segment_ids = [
            *segment_ids,
            *subscription.segments.filter(period=None, sealed=False).values_list("pk", flat=True),
        ]
    events = segment_events(subscription.customer_id, segment_ids)
    always = check_range(None, None)
    archived = _archived(subscription.customer_id, *always) if in_archive else ()
    for event in chain(
        (each for each in archived if each.segment_key in segment_ids), _in_order(events, *always)
    ):
        meter = meters[event.meter_id]
        keys = [meter.dimension_key, *(each["field"] for each in meter.filters)]
        values = [str(event.metadata[key]) for key in keys if key in (event.metadata or {})]
        yield (event.event_at, meter, ", ".join(values), event.quantity, event.external_id, event.voided_at)
