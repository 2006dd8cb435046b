"""Exports invoices, credit notes, payments, the journal and events as CSV, streamed in bounded memory."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from functools import partial
from itertools import islice

from django.http import StreamingHttpResponse

from billing.models import CreditNote, Invoice
from billing.reports.cash import cash_movements
from billing.reports.event_rows import event_rows
from billing.reports.journal import journal
from catalog.currencies import major_text
from catalog.foundation.formats.spreadsheets import escape_formula
from catalog.foundation.formats.times import check_range, iso
from catalog.numbers import decimal_text
from catalog.stores.models import Store
from usage.archive.files import check_files
from usage.models import ArchiveFile

ROWS_AT_A_TIME = 2000

# A table whose first row has the headings.
Rows = Iterator[Sequence[object]]


# The headings of the columns that are money, in minor units of their row's currency.
AMOUNT_COLUMNS = frozenset(
    {"subtotal", "tax_amount", "carried_amount", "total", "credit_applied", "amount", "net", "tax"}
    | {"debit", "credit", "invoiced", "earned", "deferred"}
)


class MajorAmount(str):
    """An amount written in major units, such as "-19.70".

    This type tells `format_cell` not to escape the minus sign as it would the start of a spreadsheet formula.
    """


def format_cell(value: object) -> str:
    """Returns the text of one cell. Text that a spreadsheet would run as a formula is escaped."""
    if isinstance(value, MajorAmount):
        return value
    if isinstance(value, datetime):
        return iso(value, "microseconds" if value.microsecond % 1000 else "milliseconds")
    if isinstance(value, Decimal | int):
        return decimal_text(value)
    return escape_formula("" if value is None else str(value))


def _invoices(store: Store, start: datetime, end: datetime) -> Iterator[Invoice]:
    """Yields the invoices that were issued in the range, in order of number, loading 500 at a time."""
    invoices = Invoice.objects.filter(store=store, issued_at__gte=start, issued_at__lt=end).order_by("number")
    invoices = invoices.select_related("customer", "subscription").prefetch_related("lines")
    after = 0
    while page := list(invoices.filter(number__gt=after)[:500]):
        yield from page
        after = page[-1].number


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
    while page := list(notes.select_related("invoice__customer").filter(number__gt=after)[:500]):
        for note in page:
            invoice, buyer, terms = note.invoice, note.invoice.buyer, note.invoice.terms
            # A voiding credit note's amount includes any carried amount, which is no part of the subtotal.
            net = invoice.subtotal if note.reason in CreditNote.VOIDING else note.amount - note.tax_amount
            yield (
                *(note.public_id, note, *(getattr(note, name) for name in facts), invoice.public_id, invoice),
                *(invoice.customer.public_id, buyer.name, buyer.address.country, buyer.tax_id),
                *(terms.tax_rate, terms.treatment, invoice.currency, net, note.tax_amount, note.amount),
            )
        after = page[-1].number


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
    yield from cash_movements(store, start, end)


def journal_rows(store: Store, start: datetime, end: datetime, zone: tzinfo = UTC) -> Rows:
    """Yields a row for each posting that is not 0, with the debits of an entry before its credits."""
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
    """Returns the text of the export called `name`, in chunks.

    `major` writes amounts in major units. `zone` is the time zone of the journal's dates. A bad range or a
    bad archive file is refused here, before the first chunk is sent.
    """
    rows_of = partial(journal_rows, zone=zone) if name == "journal" else EXPORTS[name]
    bounds = check_range(start, end)
    if name == "events":
        check_files(ArchiveFile.objects.filter(store=store), *bounds)
    return as_csv(rows_of(store, *bounds), major=major)


def _in_major_units(rows: Rows) -> Rows:
    headings = next(rows)
    yield headings
    amount_columns = {index for index, heading in enumerate(headings) if heading in AMOUNT_COLUMNS}
    for row in rows:
        currency = str(row[headings.index("currency")]) if amount_columns else ""
        converted = list(row)
        for index, value in enumerate(row):
            if index in amount_columns and isinstance(value, int):
                converted[index] = MajorAmount(major_text(value, currency))
        yield converted


def as_csv(rows: Rows, *, major: bool = False) -> Iterator[str]:
    """Yields the rows as CSV text, in chunks. The first row must have the headings."""
    rows = _in_major_units(rows) if major else rows
    while page := list(islice(rows, ROWS_AT_A_TIME)):
        text = io.StringIO()
        # Quoting every cell keeps a spreadsheet that splits on semicolons from finding a formula inside one.
        csv.writer(text, quoting=csv.QUOTE_ALL).writerows(
            [format_cell(value) for value in row] for row in page
        )
        yield text.getvalue()


def csv_response(name: str, chunks: Iterable[str]) -> StreamingHttpResponse:
    disposition = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingHttpResponse(chunks, content_type="text/csv; charset=utf-8", headers=disposition)
