"""The invoice as a PDF. Its text reaches the template as JSON data, so it can never be read as markup."""

import json
import threading
from functools import cache

import typst
from django.conf import settings
from django.http import HttpResponse

from billing.models import Invoice
from billing.notices.statement import covered, day, remarks, standing, tables

_one_at_a_time = threading.Lock()


@cache
def _compiler() -> typst.Compiler:
    """Kept, since finding the fonts takes far longer than setting a page."""
    return typst.Compiler(str(settings.BASE_DIR / "templates" / "invoice.typ"))


def _party(name: str, address: list[str], email: str, tax_id: str) -> dict[str, object]:
    return {"name": name, "lines": list(filter(None, [*address, email, tax_id and f"Tax ID: {tax_id}"]))}


def invoice_pdf(invoice: Invoice) -> bytes:
    seller = invoice.seller
    buyer = invoice.buyer
    shown = tables(invoice)
    data = {
        "number": str(invoice),
        "sandbox": invoice.store.sandbox,
        "facts": [
            ["Issued", day(invoice.issued_at, invoice.zone)],
            ["Period", f"{covered(invoice)} ({invoice.zone})"],
            ["Currency", invoice.currency],
        ],
        "standing": standing(invoice),
        "seller": _party(seller.name, seller.address.splitlines(), seller.email, seller.tax_id),
        "buyer": _party(buyer.name, buyer.address.lines(), buyer.email, buyer.tax_id),
        "lines": [row._asdict() for row in shown["lines"]],
        "totals": [row._asdict() for row in shown["totals"]],
        "remarks": remarks(invoice),
    }
    with _one_at_a_time:
        document = _compiler().compile(sys_inputs={"invoice": json.dumps(data)})
    assert isinstance(document, bytes)
    return document


def pdf_response(invoice: Invoice) -> HttpResponse:
    disposition = {"Content-Disposition": f'inline; filename="{invoice}.pdf"'}
    return HttpResponse(invoice_pdf(invoice), content_type="application/pdf", headers=disposition)
