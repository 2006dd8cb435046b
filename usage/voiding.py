"""Selects events and marks them as voided. The `billing` package corrects the invoices afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from django.core.exceptions import EmptyResultSet
from django.db import connection
from django.db.models import Q, QuerySet

from catalog.foundation.refusals import Invalid
from catalog.models import Meter
from subscriptions.models import Customer, Subscription
from usage.archive.guards import archived_before, refuse_if_archived
from usage.ingest.storage import UTC_DAY
from usage.models import Event, Upload, Voiding
from usage.totals import TotalsRange

_MARK = f"""
    WITH chosen (id, segment_id, meter_id, event_at) AS ({{}}), marked AS (
        INSERT INTO usage_voidedevent (event_id, voiding_id) SELECT id, %s FROM chosen ORDER BY id
    )
    SELECT segment_id, meter_id, min({UTC_DAY}), max({UTC_DAY}), count(*) FROM chosen GROUP BY 1, 2
"""


@dataclass(frozen=True)
class EventSelection:
    """A choice of one customer's events. Each field that is set narrows it further."""

    customer: Customer
    subscription: Subscription | None = None
    event_name: str | None = None
    external_ids: Sequence[str] | None = None
    start: datetime | None = None
    end: datetime | None = None
    upload: Upload | None = None
    event: Event | None = None

    def __post_init__(self) -> None:
        if self.start and self.end and self.end <= self.start:
            raise Invalid("must be after the start", "to")
        if self.subscription and self.subscription.customer_id != self.customer.pk:
            raise Invalid("is not that subscription's customer", "customer_id")

    def _narrowed(self, events: QuerySet[Event]) -> QuerySet[Event]:
        meters = Meter.objects.filter(store=self.customer.store_id)
        named = meters.filter(event_name=self.event_name) if self.event_name else meters
        segments = self.subscription.segments.values_list("pk", flat=True) if self.subscription else None
        wanted = {
            "meter_id__in": list(named.values_list("pk", flat=True)),
            "segment_id__in": None if segments is None else list(segments),
            "external_id__in": self.external_ids,
            "event_at__gte": self.start,
            "event_at__lt": self.end,
            "upload_id": self.upload and self.upload.pk,
            "pk": self.event and self.event.pk,
        }
        return events.filter(**{name: value for name, value in wanted.items() if value is not None})

    def refuse_if_archived(self) -> None:
        """Raises `WrongState`, unless it is certain that none of the selected events is in the archive."""
        ids, subscription = set(self.external_ids or ()), self.subscription
        if self.event or (subscription and not subscription.segments.filter(archived=True).exists()):
            return
        if (
            self.upload
            and not self.customer.archive_parts.filter(upload_ids__contains=[self.upload.pk]).exists()
        ):
            return
        if self.external_ids is not None and archived_before(self.customer):
            found = (
                events.values_list("external_id", flat=True)
                for events in (self.attributed(), self.unattributed())
            )
            if not ids.difference(*found):
                return
        refuse_if_archived(
            self.customer, self.start, or_else="" if self.upload else "begin no earlier than that"
        )

    def attributed(self) -> QuerySet[Event]:
        return self._narrowed(Event.objects.filter(customer=self.customer, segment__isnull=False))

    def unattributed(self) -> QuerySet[Event]:
        of_customer = Q(customer=self.customer)
        if self.customer.external_id and not self.upload:
            of_customer |= Q(customer=None, external_customer_id=self.customer.external_id)
        return self._narrowed(Event.objects.filter(of_customer, segment=None))


def events_imported_by(upload: Upload) -> QuerySet[Event]:
    """Returns the events that the import stored, except any that have been voided."""
    if upload.first_step is None:
        return Event.objects.none()
    return Event.objects.filter(pk__gt=upload.first_step, upload=upload, voided=None)


def mark_voided(events: QuerySet[Event], voiding: Voiding) -> list[TotalsRange]:
    """Marks those of `events` that are not voided yet, and returns the ranges of totals that must be
    rebuilt.

    Their number is added to `voiding.events`. The caller saves `voiding`.
    """
    chosen = events.filter(voided=None).values_list("pk", "segment_id", "meter_id", "event_at")
    try:
        select, parameters = chosen.query.sql_with_params()
    except EmptyResultSet:
        return []
    with connection.cursor() as cursor:
        cursor.execute(_MARK.format(select), [*parameters, voiding.pk])
        rows = cursor.fetchall()
    voiding.events += sum(row[-1] for row in rows)
    # An unattributed event has no segment, and so is in no total.
    return [TotalsRange(*row[:-1]) for row in rows if row[0]]
