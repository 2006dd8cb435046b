"""The page that an invoice's email links to. It shows that one invoice, serves its PDFs and takes payment."""

from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.shortcuts import get_object_or_404
from django.views.decorators.http import require_http_methods, require_safe

from billing.models import Invoice
from billing.notices.links import invoice_id_from_token, pay_token, pay_url
from billing.notices.pdf import pdf_response
from billing.notices.statement import (
    bill_tables,
    describe_payment_status,
    format_day,
    format_invoice_period,
    invoice_remarks,
)
from billing.pages.paying import payment_in_progress, render_page, take_payment
from billing.selling.cards import pay_invoice
from catalog.currencies import money


def _invoice_for_token(token: str) -> Invoice:
    """Returns the invoice that a signed link names. An invalid or expired link gives a 404."""
    if (invoice_id := invoice_id_from_token(token)) is None:
        raise Http404
    return get_object_or_404(Invoice.objects.select_related("store"), public_id=invoice_id)


@require_http_methods(["GET", "HEAD", "POST"])
def invoice_page(request: HttpRequest, token: str) -> HttpResponse:
    """Shows an invoice, or pays it on POST. The link to a reissued invoice redirects to its replacement."""
    invoice = _invoice_for_token(token)
    now = invoice.store.now()
    if request.method == "POST":
        return take_payment(
            request,
            lambda card: pay_invoice(invoice, card, pay_url(invoice), now),
            "Thank you. The invoice is paid.",
        )
    in_progress = payment_in_progress(invoice.attempts.all(), now)
    invoice.refresh_from_db()
    if replacement := Invoice.objects.filter(replaces=invoice).first():
        return HttpResponseRedirect(request.path.replace(token, pay_token(replacement)))
    return render_page(
        request,
        "invoice",
        invoice.store,
        invoice=invoice,
        token=token,
        issued=format_day(invoice.issued_at, invoice.zone),
        period=format_invoice_period(invoice),
        standing=describe_payment_status(invoice),
        remarks=invoice_remarks(invoice),
        bill=bill_tables(invoice),
        amount=money(invoice.amount_due, invoice.currency),
        in_progress=in_progress,
    )


@require_safe
def invoice_pdf_page(request: HttpRequest, token: str) -> HttpResponse:
    return pdf_response(_invoice_for_token(token))


@require_safe
def credit_note_pdf_page(request: HttpRequest, token: str, note_id: str) -> HttpResponse:
    return pdf_response(get_object_or_404(_invoice_for_token(token).credit_notes, public_id=note_id))
