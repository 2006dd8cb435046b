"""Documents, payments, the journal and events as CSV, streamed in bounded memory."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from functools import partial
from itertools import islice

from django.http import StreamingHttpResponse

from billing.models import CreditNote, Invoice
from billing.reports.cash import movements
from billing.reports.event_rows import event_rows
from billing.reports.journal import journal
from catalog.currencies import major_text
from catalog.foundation.spreadsheets import defuse
from catalog.foundation.times import check_range, iso
from catalog.numbers import plain
from catalog.stores.models import Store
from usage.archive.files import check_files
from usage.models import ArchiveFile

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
