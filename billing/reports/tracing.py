"""Where an event was billed, or why it was not."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from django.db.models import Q, QuerySet

from billing.models import Invoice, InvoiceLine
from billing.notices.statement import covered, day
from catalog.filters import dimension_of
from catalog.models import Meter
from usage.models import Event
from usage.queries import segment_events


@dataclass(frozen=True)
class Trace:
    event: Event
    billed: bool
    verdict: str
    line: InvoiceLine | None = None


def line_of(event: Event, invoice: Invoice) -> InvoiceLine | None:
    for line in invoice.lines.all():
        if (charge := line.charge) and event.meter_id in charge.rate.meter_ids:
            if charge.rate.only and not charge.rate.bills(
                dimension_of(event.meter.filters, event.metadata or {})
            ):
                continue
            keyed = charge.rate.reads_dimensions_of(event.meter_id)
            value = (event.metadata or {}).get(charge.rate.dimension_key, "") if keyed else ""
            if charge.dimension == (value if value in charge.rate.dimension_rates else ""):
                return line
    return None


def line_events(line: InvoiceLine) -> QuerySet[Event]:
    charge = line.charge
    assert charge
    rate = charge.rate
    events = segment_events(line.invoice.customer_id, line.invoice.segment_ids).filter(
        meter_id__in=rate.meter_ids
    )
    keyed = Q(meter_id__in=list(filter(rate.reads_dimensions_of, rate.meter_ids)), metadata__isnull=False)
    if only := rate.only:
        declared = Meter.objects.get(pk=rate.meter_id).filters[only.index]["values"]
        having = [
            keyed & Q(metadata__contains={only.field: value})
            for value in ([only.value] if only.value else declared)
        ]
        return events.filter(having[0]) if only.value else events.exclude(reduce(or_, having))
    if charge.dimension:
        return events.filter(keyed, metadata__contains={rate.dimension_key: charge.dimension})
    for named in rate.dimension_rates:
        events = events.exclude(keyed & Q(metadata__contains={rate.dimension_key: named}))
    return events


def _trace(event: Event, invoice: Invoice | None) -> Trace:
    segment = event.segment
    if voiding := event.voiding:
        return Trace(
            event, False, f"Voided on {day(voiding.at)}" + (f": {voiding.reason}" if voiding.reason else ".")
        )
    if segment is None:
        who = (
            f"no customer has the external id '{event.external_customer_id}'"
            if event.customer_id is None
            else ""
        )
        return Trace(
            event, False, f"Unattributed: {who or 'no subscription priced on this meter covers its time'}."
        )
    if segment.unbilled_reason:
        return Trace(event, False, f"Not billed, because {segment.unbilled_reason}.")
    if segment.rebill_at:
        return Trace(event, False, "Late: waiting to reissue its period's unpaid invoice.")
    if invoice is None:
        return Trace(event, False, "Waiting for the next invoice.")
    line = line_of(event, invoice)
    if invoice.status == Invoice.Status.VOID:
        return Trace(event, False, "Not billed: its invoice was voided.", line)
    if line is None and event.meter.filters:
        return Trace(event, False, "Not billed: no price of its subscription has its filter value.")
    if segment.pk not in invoice.segment_ids:
        return Trace(
            event,
            True,
            "It joined its period while that was past due, and added nothing to the invoice.",
            line,
        )
    return Trace(event, True, f"Billed for {covered(invoice)}.", line)


def trace_events(events: Sequence[Event]) -> list[Trace]:
    """The events must come with their segments."""
    periods = {event.segment.period_id for event in events if event.segment}
    invoices = Invoice.objects.filter(period__in=periods - {None}).exclude(kind__in=Invoice.FEES_ONLY)
    latest = {
        invoice.period_id: invoice
        for invoice in invoices.select_related("period").prefetch_related("lines").order_by("pk")
    }
    return [
        _trace(event, latest.get(event.segment.period_id or 0) if event.segment else None) for event in events
    ]
