"""Invoices, their lines and events as CSV, streamed in bounded memory."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from django.db.models import F, Q, QuerySet
from django.http import StreamingHttpResponse

from billing.models import Invoice
from catalog.foundation.fields import derived_id
from catalog.foundation.refusals import Invalid
from catalog.foundation.spreadsheets import defuse
from catalog.foundation.times import EARLIEST, LATEST, iso
from catalog.models import Meter
from catalog.numbers import plain
from catalog.stores.models import Store
from subscriptions.models import Customer
from usage.importing.headings import COLUMNS
from usage.models import Event

ROWS_AT_A_TIME = 2000

Rows = Iterator[Sequence[object]]


def cell(value: object) -> str:
    if isinstance(value, datetime):
        return iso(value, "microseconds" if value.microsecond % 1000 else "milliseconds")
    if isinstance(value, Decimal | int):
        return plain(value)
    return defuse("" if value is None else str(value))


def _invoices(store: Store, start: datetime, end: datetime) -> Iterator[Invoice]:
    invoices = Invoice.objects.filter(store=store, issued_at__gte=start, issued_at__lt=end).order_by("number")
    invoices = invoices.select_related("customer", "subscription").prefetch_related("lines")
    after = 0
    while some := list(invoices.filter(number__gt=after)[:500]):
        yield from some
        after = some[-1].number


def invoice_rows(store: Store, start: datetime, end: datetime) -> Rows:
    amounts = ("subtotal", "tax_amount", "carried_amount", "total", "credit_applied")
    facts = (
        "number",
        "status",
        "kind",
        "issued_at",
        "period_start",
        "period_end",
        "paid_at",
        "currency",
        *amounts,
    )
    yield ("id", "subscription_id", "customer_id", "name", "email", "country", "tax_id", "tax_rate", *facts)
    for invoice in _invoices(store, start, end):
        buyer = invoice.buyer
        ids = (invoice.public_id, invoice.subscription.public_id, invoice.customer.public_id)
        who = (buyer.name, buyer.email, buyer.address.country, buyer.tax_id, invoice.terms.tax_rate)
        yield (*ids, *who, *(getattr(invoice, name) for name in facts))


def line_rows(store: Store, start: datetime, end: datetime) -> Rows:
    facts = ("kind", "description", "detail", "period_start", "period_end", "quantity", "amount")
    yield ("invoice_id", "invoice_number", "invoice_status", "currency", *facts)
    for invoice in _invoices(store, start, end):
        for line in invoice.lines.all():
            yield (
                invoice.public_id,
                invoice.number,
                invoice.status,
                invoice.currency,
                *(getattr(line, name) for name in facts),
            )


def _in_order(events: QuerySet[Event]) -> Iterator[Any]:
    columns = ("id", "event_at", "received_at", "meter_id", "quantity", "external_id", "external_customer_id")
    rows = events.annotate(
        subscription_id=F("segment__subscription__public_id"), voided_at=F("voided__voiding__at")
    ).order_by("event_at", "pk")
    named = rows.values_list(*columns, "subscription_id", "metadata", "voided_at", named=True)
    some = list(named[:ROWS_AT_A_TIME])
    yield from some
    while len(some) == ROWS_AT_A_TIME:
        last = some[-1]
        rest = named.filter(Q(event_at__gt=last.event_at) | Q(pk__gt=last.id), event_at__gte=last.event_at)
        some = list(rest[:ROWS_AT_A_TIME])
        yield from some


def event_rows(store: Store, start: datetime, end: datetime) -> Rows:
    yield ("id", *COLUMNS, "received_at", "customer_id", "metadata", "voided_at")
    names = dict(Meter.objects.filter(store=store).values_list("pk", "event_name"))
    events = Event.objects.filter(event_at__gte=start, event_at__lt=end)
    customers = Customer.objects.filter(store=store).order_by("pk").values_list("pk", "public_id")
    erased = set(customers.filter(erased_at__isnull=False).values_list("public_id", flat=True))
    by_customer = ((events.filter(customer_id=pk), public_id) for pk, public_id in customers)
    of_nobody = events.filter(segment=None, customer=None, meter_id__in=names)
    for theirs, customer_id in chain(by_customer, [(of_nobody, "")]):
        for event in _in_order(theirs):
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


EXPORTS: dict[str, Callable[[Store, datetime, datetime], Rows]] = {
    "invoices": invoice_rows,
    "lines": line_rows,
    "events": event_rows,
}


def export_csv(
    name: str, store: Store, start: datetime | None = None, end: datetime | None = None
) -> Iterator[str]:
    if start and end and end < start:
        raise Invalid("must not be before the start", "to")
    return _as_csv(EXPORTS[name](store, start or EARLIEST, end or LATEST))


def _as_csv(rows: Rows) -> Iterator[str]:
    while some := list(islice(rows, ROWS_AT_A_TIME)):
        text = io.StringIO()
        # Quoting every cell keeps a spreadsheet that splits on semicolons from finding a formula inside one.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows([cell(value) for value in row] for row in some)
        yield text.getvalue()


def csv_response(name: str, chunks: Iterable[str]) -> StreamingHttpResponse:
    disposition = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingHttpResponse(chunks, content_type="text/csv; charset=utf-8", headers=disposition)
