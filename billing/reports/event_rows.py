"""Turns events into the rows of a CSV export, whether they are in the database or in the archive."""

import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from types import SimpleNamespace
from typing import Any

import msgspec
from django.db.models import F, QuerySet

from billing.reports.paging import iterate_by_time
from catalog.foundation.database.fields import derived_id
from catalog.foundation.formats.times import check_range
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.models import Customer, Period, Subscription
from usage.archive.files import archived_rows, check_files
from usage.importing.headings import COLUMNS
from usage.models import ArchiveFile, ArchivePart, Event
from usage.periods import period_usage
from usage.queries import segment_events


def _stored_events(events: QuerySet[Event], start: datetime, end: datetime) -> Iterator[Any]:
    """Returns the events in the range that are still in the database, oldest first."""
    columns = ("received_at", "meter_id", "quantity", "external_id", "external_customer_id", "metadata")
    rows = events.annotate(
        subscription_id=F("segment__subscription__public_id"), voided_at=F("voided__voiding__at")
    )
    return iterate_by_time(rows, "event_at", start, end, *columns, "subscription_id", "voided_at")


def _archived_events(customer_id: int, start: datetime, end: datetime) -> Iterator[Any]:
    """Yields a customer's archived events in the range, with the attributes that `_stored_events` gives."""
    for rows in archived_rows(
        customer_id, start.astimezone(UTC).date(), (end - timedelta.resolution).astimezone(UTC).date()
    ):
        for row in rows:
            if start <= row.event_at < end:
                like_stored = {
                    "id": row.sequence,
                    "meter_id": row.meter_key,
                    "metadata": json.loads(row.metadata or "null"),
                }
                yield SimpleNamespace(**msgspec.structs.asdict(row) | like_stored)


def event_rows(store: Store, start: datetime, end: datetime) -> Iterator[Sequence[object]]:
    """Yields the headings and then the rows of the store's export of events.

    Rows are grouped by customer, with archived events first. Events that belong to no customer come last. An
    erased customer's metadata is left out.
    """
    yield ("id", *COLUMNS, "received_at", "customer_id", "metadata", "voided_at")
    names = dict(Meter.objects.filter(store=store).values_list("pk", "event_name"))
    events = Event.objects.all()
    customers = Customer.objects.filter(store=store).order_by("pk").values_list("pk", "public_id")
    erased = set(customers.filter(erased_at__isnull=False).values_list("public_id", flat=True))
    in_archive = set(
        ArchivePart.objects.filter(file__store=store).values_list("customer", flat=True).distinct()
    )
    by_customer = ((events.filter(customer_id=pk), pk, public_id) for pk, public_id in customers)
    without_customer = events.filter(segment=None, customer=None, meter_id__in=names)
    for stored, pk, customer_id in chain(by_customer, [(without_customer, 0, "")]):
        archived = _archived_events(pk, start, end) if pk in in_archive else ()
        for event in chain(archived, _stored_events(stored, start, end)):
            metadata = ""
            if event.metadata and customer_id not in erased:
                metadata = json.dumps(event.metadata, ensure_ascii=False)
            yield (
                derived_id("uev", event.id),
                event.subscription_id,
                names.get(event.meter_id) or Meter.objects.get(pk=event.meter_id).event_name,
                event.quantity,
                event.event_at,
                event.external_id,
                event.received_at,
                customer_id or event.external_customer_id,
                metadata,
                event.voided_at,
            )


def portal_event_rows(subscription: Subscription, period: Period) -> Iterator[Sequence[object]]:
    """Returns the headings and rows of one period's events, for the customer to download from the portal.

    The customer sees only the metadata that prices depend on: the meter's dimension and filter fields. If an
    archive file is missing or damaged, `BadFile` is raised here, before any row is sent.
    """
    in_archive = period.segments.filter(archived=True).exists()
    if in_archive:
        check_files(ArchiveFile.objects.filter(parts__customer=subscription.customer_id))
    return _portal_rows(subscription, period, in_archive=in_archive)


def _portal_rows(
    subscription: Subscription, period: Period, *, in_archive: bool
) -> Iterator[Sequence[object]]:
    yield ("time", "meter", "dimension", "quantity", "external_id", "voided_at")
    meters = Meter.objects.filter(store=subscription.store_id).in_bulk()
    segment_ids = period_usage(subscription, period).segment_ids
    if period == subscription.period:
        # The current period also lists the events that are waiting for a later one.
        segment_ids = [
            *segment_ids,
            *subscription.segments.filter(period=None, sealed=False).values_list("pk", flat=True),
        ]
    events = segment_events(subscription.customer_id, segment_ids)
    all_time = check_range(None, None)
    archived = _archived_events(subscription.customer_id, *all_time) if in_archive else ()
    for event in chain(
        (each for each in archived if each.segment_key in segment_ids), _stored_events(events, *all_time)
    ):
        meter = meters[event.meter_id]
        keys = [meter.dimension_key, *(each["field"] for each in meter.filters)]
        values = [str(event.metadata[key]) for key in keys if key in (event.metadata or {})]
        yield (event.event_at, meter, ", ".join(values), event.quantity, event.external_id, event.voided_at)
