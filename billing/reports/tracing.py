"""Traces an event to the invoice line that billed it, and a line back to its events."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from django.db.models import Q, QuerySet

from billing.models import Invoice, InvoiceLine
from billing.notices.statement import format_day, format_invoice_period
from catalog.filters import dimension_of
from catalog.models import Meter
from usage.models import Event
from usage.queries import segment_events


@dataclass(frozen=True)
class EventTrace:
    """Where an event was billed, or why it was not."""

    event: Event
    billed: bool
    # A sentence for the operator, such as "Waiting for the next invoice."
    verdict: str
    line: InvoiceLine | None = None


def line_for_event(event: Event, invoice: Invoice) -> InvoiceLine | None:
    """Returns the invoice's first usage line that matches the event's meter, filter and dimension."""
    for line in invoice.lines.all():
        charge = line.charge
        if not charge or event.meter_id not in charge.rate.meter_ids:
            continue
        rate, metadata = charge.rate, event.metadata or {}
        if rate.only and not rate.bills_dimension(dimension_of(event.meter.filters, metadata)):
            continue
        value = metadata.get(rate.dimension_key, "") if rate.shares_dimension_key_with(event.meter_id) else ""
        # A value with no rate of its own is billed on the line for all other usage, whose dimension is "".
        dimension = value if value in rate.dimension_rates else ""
        if charge.dimension == dimension:
            return line
    return None


def line_events(line: InvoiceLine) -> QuerySet[Event]:
    """Returns the events in the database that a usage line covers."""
    charge = line.charge
    assert charge
    rate = charge.rate
    events = segment_events(line.invoice.customer_id, line.invoice.segment_ids).filter(
        meter_id__in=rate.meter_ids
    )
    # An event's metadata counts only if its meter has the same dimension key as the line's own meter.
    keyed = Q(
        meter_id__in=list(filter(rate.shares_dimension_key_with, rate.meter_ids)), metadata__isnull=False
    )
    if only := rate.only:
        declared = Meter.objects.get(pk=rate.meter_id).filters[only.index]["values"]
        if only.value:
            return events.filter(keyed & Q(metadata__contains={only.field: only.value}))
        # The price is for "any other" value, which means none of those that the meter declares.
        has_declared_value = [keyed & Q(metadata__contains={only.field: value}) for value in declared]
        return events.exclude(reduce(or_, has_declared_value))
    if charge.dimension:
        return events.filter(keyed, metadata__contains={rate.dimension_key: charge.dimension})
    for named in rate.dimension_rates:
        events = events.exclude(keyed & Q(metadata__contains={rate.dimension_key: named}))
    return events


def _trace(event: Event, invoice: Invoice | None) -> EventTrace:
    """Traces one event. `invoice` is the latest invoice for its period's usage, if there is one."""
    segment = event.segment
    if voiding := event.voiding:
        ending = f": {voiding.reason}" if voiding.reason else "."
        return EventTrace(event, False, f"Voided on {format_day(voiding.at)}{ending}")
    if segment is None:
        if event.customer_id is None:
            reason = f"no customer has the external id '{event.external_customer_id}'"
        else:
            reason = "no subscription priced on this meter covers its time"
        return EventTrace(event, False, f"Unattributed: {reason}.")
    if segment.unbilled_reason:
        return EventTrace(event, False, f"Not billed, because {segment.unbilled_reason}.")
    if segment.rebill_at:
        return EventTrace(event, False, "Late: waiting to reissue its period's unpaid invoice.")
    if invoice is None:
        return EventTrace(event, False, "Waiting for the next invoice.")
    line = line_for_event(event, invoice)
    if invoice.status == Invoice.Status.VOID:
        return EventTrace(event, False, "Not billed: its invoice was voided.", line)
    if line is None and event.meter.filters:
        return EventTrace(event, False, "Not billed: no price of its subscription has its filter value.")
    if segment.pk not in invoice.segment_ids:
        return EventTrace(
            event,
            True,
            "It joined its period while that was past due, and added nothing to the invoice.",
            line,
        )
    return EventTrace(event, True, f"Billed for {format_invoice_period(invoice)}.", line)


def trace_events(events: Sequence[Event]) -> list[EventTrace]:
    """Traces each event. Load the events with their segments, or each will cost a query."""
    periods = {event.segment.period_id for event in events if event.segment}
    invoices = Invoice.objects.filter(period__in=periods - {None}).exclude(kind__in=Invoice.MID_PERIOD_KINDS)
    latest = {
        invoice.period_id: invoice
        for invoice in invoices.select_related("period").prefetch_related("lines").order_by("pk")
    }
    return [
        _trace(event, latest.get(event.segment.period_id or 0) if event.segment else None) for event in events
    ]
