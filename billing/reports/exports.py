"""Documents, payments, the journal and events as CSV, streamed in bounded memory."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from functools import partial
from itertools import chain, islice
from types import SimpleNamespace
from typing import Any

import msgspec
from django.db.models import F, QuerySet
from django.http import StreamingHttpResponse

from billing.models import CreditNote, Invoice
from billing.reports.cash import movements
from billing.reports.journal import journal
from billing.reports.paging import by_time
from catalog.currencies import major_text
from catalog.foundation.fields import derived_id
from catalog.foundation.spreadsheets import defuse
from catalog.foundation.times import check_range, iso
from catalog.models import Meter
from catalog.numbers import plain
from catalog.stores.models import Store
from subscriptions.models import Customer, Period, Subscription
from usage.archive.files import archived_rows, check_files
from usage.importing.headings import COLUMNS
from usage.models import ArchiveFile, ArchivePart, Event
from usage.periods import period_usage
from usage.queries import segment_events

ROWS_AT_A_TIME = 2000

Rows = Iterator[Sequence[object]]


# The columns that hold minor units of their row's currency.
AMOUNTS = frozenset(
    {"subtotal", "tax_amount", "carried_amount", "total", "credit_applied", "amount", "net", "tax"}
    | {"debit", "credit", "invoiced", "earned", "deferred"}
)


class Major(str):
    """An amount in major units. Its minus sign is no formula."""


def cell(value: object) -> str:
    if isinstance(value, Major):
        return value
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
    yield (
        "id",
        "subscription_id",
        "customer_id",
        "name",
        "email",
        "country",
        "tax_id",
        "tax_rate",
        *facts,
        "reference",
        "tax_treatment",
    )
    for invoice in _invoices(store, start, end):
        buyer = invoice.buyer
        ids = (invoice.public_id, invoice.subscription.public_id, invoice.customer.public_id)
        who = (buyer.name, buyer.email, buyer.address.country, buyer.tax_id, invoice.terms.tax_rate)
        yield (*ids, *who, *(getattr(invoice, name) for name in facts), invoice, invoice.terms.treatment)


def line_rows(store: Store, start: datetime, end: datetime) -> Rows:
    facts = ("kind", "description", "detail", "period_start", "period_end", "quantity", "amount")
    yield ("invoice_id", "invoice_number", "invoice_status", "currency", *facts, "invoice_reference", "net")
    for invoice in _invoices(store, start, end):
        for line in invoice.lines.all():
            yield (
                invoice.public_id,
                invoice.number,
                invoice.status,
                invoice.currency,
                *(getattr(line, name) for name in facts),
                invoice,
                line.net,
            )


def credit_note_rows(store: Store, start: datetime, end: datetime) -> Rows:
    facts = ("number", "reason", "issued_at")
    who = ("customer_id", "name", "country", "tax_id", "tax_rate", "tax_treatment")
    yield (
        "id",
        "reference",
        *facts,
        "invoice_id",
        "invoice_reference",
        *who,
        "currency",
        "subtotal",
        "tax_amount",
        "amount",
    )
    notes = CreditNote.objects.filter(store=store, issued_at__gte=start, issued_at__lt=end).order_by("number")
    after = 0
    while some := list(notes.select_related("invoice__customer").filter(number__gt=after)[:500]):
        for note in some:
            invoice, buyer, terms = note.invoice, note.invoice.buyer, note.invoice.terms
            net = invoice.subtotal if note.reason in CreditNote.VOIDING else note.amount - note.tax_amount
            yield (
                *(note.public_id, note, *(getattr(note, name) for name in facts), invoice.public_id, invoice),
                *(invoice.customer.public_id, buyer.name, buyer.address.country, buyer.tax_id),
                *(terms.tax_rate, terms.treatment, invoice.currency, net, note.tax_amount, note.amount),
            )
        after = some[-1].number


def payment_rows(store: Store, start: datetime, end: datetime) -> Rows:
    documents = ("invoice_id", "invoice_reference", "credit_note_reference")
    yield (
        "date",
        "id",
        "type",
        "amount",
        "currency",
        *documents,
        "customer_id",
        "gateway",
        "gateway_reference",
    )
    yield from movements(store, start, end)


def journal_rows(store: Store, start: datetime, end: datetime, zone: tzinfo = UTC) -> Rows:
    yield ("date", "document", "account", "debit", "credit", "currency")
    for at, document, currency, amounts in journal(store, start, end):
        for account, amount in sorted(amounts.items(), key=lambda posting: posting[1] < 0):
            if amount:
                yield (
                    at.astimezone(zone).date(),
                    document,
                    account,
                    max(amount, 0),
                    max(-amount, 0),
                    currency,
                )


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


def event_rows(store: Store, start: datetime, end: datetime) -> Rows:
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


def customers_event_rows(subscription: Subscription, period: Period) -> Rows:
    """For the customer, so of the metadata it has only what their rates go by."""
    yield ("time", "meter", "dimension", "quantity", "external_id", "voided_at")
    meters = Meter.objects.filter(store=subscription.store_id).in_bulk()
    segment_ids = period_usage(subscription, period).segment_ids
    if period == subscription.period:  # With what waits for later periods.
        segment_ids = [
            *segment_ids,
            *subscription.segments.filter(period=None, sealed=False).values_list("pk", flat=True),
        ]
    events = segment_events(subscription.customer_id, segment_ids)
    always, in_archive = check_range(None, None), period.segments.filter(archived=True).exists()
    archived = _archived(subscription.customer_id, *always) if in_archive else ()
    for event in chain(
        (each for each in archived if each.segment_key in segment_ids), _in_order(events, *always)
    ):
        meter = meters[event.meter_id]
        keys = [meter.dimension_key, *(each["field"] for each in meter.filters)]
        values = [str(event.metadata[key]) for key in keys if key in (event.metadata or {})]
        yield (event.event_at, meter, ", ".join(values), event.quantity, event.external_id, event.voided_at)


EXPORTS: dict[str, Callable[[Store, datetime, datetime], Rows]] = {
    "invoices": invoice_rows,
    "lines": line_rows,
    "credit-notes": credit_note_rows,
    "payments": payment_rows,
    "journal": journal_rows,
    "events": event_rows,
}


def export_csv(
    name: str,
    store: Store,
    start: datetime | None = None,
    end: datetime | None = None,
    *,
    major: bool = False,
    zone: tzinfo = UTC,
) -> Iterator[str]:
    """`zone` is that of the journal's dates."""
    rows_of = partial(journal_rows, zone=zone) if name == "journal" else EXPORTS[name]
    bounds = check_range(start, end)
    if name == "events":
        check_files(ArchiveFile.objects.filter(store=store), *bounds)
    return as_csv(rows_of(store, *bounds), major=major)


def _in_major_units(rows: Rows) -> Rows:
    yield (headings := next(rows))
    amounts = {at for at, heading in enumerate(headings) if heading in AMOUNTS}
    for row in rows:
        currency = str(row[headings.index("currency")]) if amounts else ""
        yield [
            Major(major_text(value, currency)) if at in amounts and isinstance(value, int) else value
            for at, value in enumerate(row)
        ]


def as_csv(rows: Rows, *, major: bool = False) -> Iterator[str]:
    """The first row has the headings."""
    rows = _in_major_units(rows) if major else rows
    while some := list(islice(rows, ROWS_AT_A_TIME)):
        text = io.StringIO()
        # Quoting every cell keeps a spreadsheet that splits on semicolons from finding a formula inside one.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows([cell(value) for value in row] for row in some)
        yield text.getvalue()


def csv_response(name: str, chunks: Iterable[str]) -> StreamingHttpResponse:
    disposition = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingHttpResponse(chunks, content_type="text/csv; charset=utf-8", headers=disposition)
