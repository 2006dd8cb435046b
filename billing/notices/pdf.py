"""Renders invoices and credit notes as PDFs, with Typst and `templates/invoice.typ`.

All text reaches the template as JSON data, so nothing that a customer typed is ever read as markup.
"""

import json
import threading
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any

import typst
from django.conf import settings
from django.http import HttpResponse
from django.utils.http import content_disposition_header

from billing.models import CreditNote, Invoice
from billing.notices.e_invoices import NoEInvoice, as_factur_x, e_invoice
from billing.notices.statement import (
    bill_tables,
    credit_note_remarks,
    credit_note_tables,
    describe_payment_status,
    format_day,
    format_invoice_period,
    invoice_remarks,
)
from catalog.stores.brand import Brand, logo_png

FONT_PACKAGES = (
    "fontpkg_noto_sans_arabic",
    "fontpkg_noto_sans_devanagari",
    "fontpkg_noto_sans_thai",
    "noto_cjk_sans_jp_regular",
)

# A process's threads share one compiler, and use it one at a time.
_compiler_lock = threading.Lock()


@cache
def _compiler() -> typst.Compiler:
    """Returns the compiler, which is cached because finding fonts is far slower than rendering a page."""
    template = settings.BASE_DIR / "templates" / "invoice.typ"
    return typst.Compiler(str(template), font_paths=[str(files(package)) for package in FONT_PACKAGES])


def _party(name: str, address: list[str], email: str, tax_id: str) -> dict[str, object]:
    """Returns the seller's or the buyer's name and address block, for the template."""
    lines = [line for line in (*address, email) if line]
    if tax_id:
        lines.append(f"Tax ID: {tax_id}")
    return {"name": name, "lines": lines}


def _typeset(data: dict[str, Any], **options: Any) -> bytes:
    with _compiler_lock:
        document = _compiler().compile(sys_inputs={"invoice": json.dumps(data)}, **options)
    assert isinstance(document, bytes)
    return document


def _typeset_as_pdf_a(data: dict[str, Any]) -> bytes:
    """Renders a PDF/A-3, which Factur-X requires, or an ordinary PDF if that fails."""
    try:
        return _typeset(data, pdf_standards="a-3b")
    except typst.TypstError:  # PDF/A allows no character that the fonts lack.
        return _typeset(data)


def _pdf(document: Invoice | CreditNote, invoice: Invoice, facts: list[list[str]], **wording: Any) -> bytes:
    """Renders an invoice or a credit note, as a Factur-X file if the store has turned e-invoices on.

    `invoice` is the document itself, or the invoice that it credits. `facts` are extra [name, value] rows for
    the heading. `wording` has the template's `title`, `standing` and `remarks`.
    """
    seller, buyer = invoice.seller, invoice.buyer
    shown = bill_tables(document) if isinstance(document, Invoice) else credit_note_tables(document)
    data = {
        "number": str(document),
        "sandbox": invoice.store.sandbox,
        "color": Brand.of(invoice.store).on_light if invoice.store.color else "#000000",
        "logo": list(logo_png(invoice.store)),
        "facts": [
            ["Issued", format_day(document.issued_at, invoice.zone)],
            *facts,
            ["Currency", invoice.currency],
        ],
        "seller": _party(
            seller.name, [*seller.address.splitlines(), seller.country], seller.email, seller.tax_id
        ),
        "buyer": _party(buyer.name, buyer.address.lines(), buyer.email, buyer.tax_id),
        "lines": [
            row._asdict() | {"parts": [part._asdict() for part in row.parts]} for row in shown["lines"]
        ],
        "totals": [row._asdict() for row in shown["totals"]],
        **wording,
    }
    if invoice.store.e_invoices:
        # If no e-invoice can be made, the buyer still gets a plain PDF. The admin says what is missing.
        with suppress(NoEInvoice):
            xml = e_invoice(document)
            return as_factur_x(_typeset_as_pdf_a(data), xml)
    return _typeset(data)


def invoice_pdf(invoice: Invoice) -> bytes:
    period = ["Period", f"{format_invoice_period(invoice)} ({invoice.zone})"]
    return _pdf(
        invoice,
        invoice,
        [period],
        title="Invoice",
        standing=describe_payment_status(invoice),
        remarks=invoice_remarks(invoice),
    )


def credit_note_pdf(note: CreditNote) -> bytes:
    invoice = note.invoice
    corrects = ["Invoice", f"{invoice} of {format_day(invoice.issued_at, invoice.zone)}"]
    wording = {
        "title": "Credit note",
        "standing": note.get_reason_display(),
        "remarks": credit_note_remarks(note),
    }
    return _pdf(note, invoice, [corrects], **wording)


def file_name(document: Invoice | CreditNote, ending: str) -> str:
    """Returns a name such as "INV-000042.pdf". Slashes in the store's prefix become hyphens."""
    return f"{document}.{ending}".replace("/", "-").replace("\\", "-")


def _response(document: Invoice | CreditNote, content: bytes, ending: str) -> HttpResponse:
    disposition = content_disposition_header(False, file_name(document, ending))
    return HttpResponse(
        content, content_type=f"application/{ending}", headers={"Content-Disposition": disposition}
    )


def pdf_response(invoice: Invoice | CreditNote) -> HttpResponse:
    """Returns the PDF of an invoice or a credit note as an HTTP response."""
    content = invoice_pdf(invoice) if isinstance(invoice, Invoice) else credit_note_pdf(invoice)
    return _response(invoice, content, "pdf")


def xml_response(document: Invoice | CreditNote) -> HttpResponse:
    return _response(document, e_invoice(document), "xml")
