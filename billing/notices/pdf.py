"""Invoices and credit notes as PDFs. Their text reaches the template as JSON data, so it is never read as markup."""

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
    covered,
    credit_note_remarks,
    credit_note_tables,
    day,
    remarks,
    standing,
    tables,
)
from catalog.stores.brand import Brand, logo_png

FONT_PACKAGES = (
    "fontpkg_noto_sans_arabic",
    "fontpkg_noto_sans_devanagari",
    "fontpkg_noto_sans_thai",
    "noto_cjk_sans_jp_regular",
)

_one_at_a_time = threading.Lock()


@cache
def _compiler() -> typst.Compiler:
    """Kept, since finding the fonts takes far longer than setting a page."""
    template = settings.BASE_DIR / "templates" / "invoice.typ"
    return typst.Compiler(str(template), font_paths=[str(files(package)) for package in FONT_PACKAGES])


def _party(name: str, address: list[str], email: str, tax_id: str) -> dict[str, object]:
    return {"name": name, "lines": list(filter(None, [*address, email, tax_id and f"Tax ID: {tax_id}"]))}


def _set(data: dict[str, Any], **options: Any) -> bytes:
    with _one_at_a_time:
        document = _compiler().compile(sys_inputs={"invoice": json.dumps(data)}, **options)
    assert isinstance(document, bytes)
    return document


def _set_for_archives(data: dict[str, Any]) -> bytes:
    try:
        return _set(data, pdf_standards="a-3b")
    except typst.TypstError:  # PDF/A allows no character that the fonts lack.
        return _set(data)


def _pdf(document: Invoice | CreditNote, invoice: Invoice, facts: list[list[str]], **said: Any) -> bytes:
    seller, buyer = invoice.seller, invoice.buyer
    shown = tables(document) if isinstance(document, Invoice) else credit_note_tables(document)
    data = {
        "number": str(document),
        "sandbox": invoice.store.sandbox,
        "color": Brand.of(invoice.store).on_light if invoice.store.color else "#000000",
        "logo": list(logo_png(invoice.store)),
        "facts": [["Issued", day(document.issued_at, invoice.zone)], *facts, ["Currency", invoice.currency]],
        "seller": _party(
            seller.name, [*seller.address.splitlines(), seller.country], seller.email, seller.tax_id
        ),
        "buyer": _party(buyer.name, buyer.address.lines(), buyer.email, buyer.tax_id),
        "lines": [
            row._asdict() | {"parts": [part._asdict() for part in row.parts]} for row in shown["lines"]
        ],
        "totals": [row._asdict() for row in shown["totals"]],
        **said,
    }
    if invoice.store.e_invoices:
        with suppress(
            NoEInvoice
        ):  # The buyer still gets their invoice. Its page in the admin says what is missing.
            xml = e_invoice(document)
            return as_factur_x(_set_for_archives(data), xml)
    return _set(data)


def invoice_pdf(invoice: Invoice) -> bytes:
    period = ["Period", f"{covered(invoice)} ({invoice.zone})"]
    return _pdf(
        invoice, invoice, [period], title="Invoice", standing=standing(invoice), remarks=remarks(invoice)
    )


def credit_note_pdf(note: CreditNote) -> bytes:
    invoice = note.invoice
    corrects = ["Invoice", f"{invoice} of {day(invoice.issued_at, invoice.zone)}"]
    said = {
        "title": "Credit note",
        "standing": note.get_reason_display(),
        "remarks": credit_note_remarks(note),
    }
    return _pdf(note, invoice, [corrects], **said)


def file_name(document: Invoice | CreditNote, ending: str) -> str:
    return f"{document}.{ending}".replace("/", "-").replace("\\", "-")


def _response(document: Invoice | CreditNote, content: bytes, ending: str) -> HttpResponse:
    disposition = content_disposition_header(False, file_name(document, ending))
    return HttpResponse(
        content, content_type=f"application/{ending}", headers={"Content-Disposition": disposition}
    )


def pdf_response(invoice: Invoice | CreditNote) -> HttpResponse:
    content = invoice_pdf(invoice) if isinstance(invoice, Invoice) else credit_note_pdf(invoice)
    return _response(invoice, content, "pdf")


def xml_response(document: Invoice | CreditNote) -> HttpResponse:
    return _response(document, e_invoice(document), "xml")
