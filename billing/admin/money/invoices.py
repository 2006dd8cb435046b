"""The admin pages for invoices, credit notes and write-offs."""

from collections.abc import Iterator, Sequence
from functools import partial

from django import forms
from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.defaultfilters import pluralize
from django.urls import URLPattern

from billing.admin.metering.usage_panels import invoice_usage_panels
from billing.admin.tables import annotate_refunded, attempts_table, refunded_text
from billing.bill import CHARGE_KINDS
from billing.invoicing.credit_notes import credited_lines
from billing.invoicing.numbering import invoice_number_filter
from billing.invoicing.plan_switching import undo_deadline
from billing.invoicing.quotes import project_next_invoice
from billing.models import CreditNote, Invoice, InvoiceLine, Refund, WriteOff
from billing.notices.e_invoices import why_no_e_invoice
from billing.notices.pdf import pdf_response, xml_response
from billing.notices.statement import (
    bill_tables,
    describe_payment_status,
    format_invoice_period,
    line_row,
    tax_remarks,
)
from billing.payments import unpaid_invoices
from billing.payments.refunds import cash_refund_amount, plan_refund, refund_invoice, refundable_amount
from catalog.currencies import money
from catalog.forms.amounts import MoneyField
from catalog.foundation.refusals import WrongState
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    Table,
    TemplatePanel,
    badge,
    code,
    column,
    format_time,
    link,
    list_url,
    status_column,
    time_column,
    url_of,
)
from catalog.stores.admin.forms import ActionForm
from subscriptions.email_content import AmountRow, Button

Status = Invoice.Status


class MarkPaidForm(ActionForm):
    reference = forms.CharField(required=False, max_length=255, help_text="Such as the transfer's reference.")


class InvoiceLinesField(forms.ModelMultipleChoiceField[InvoiceLine]):
    def label_from_instance(self, line: InvoiceLine) -> str:
        return f"{line.description}: {money(line.amount, line.invoice.currency)} as listed"


class RefundForm(ActionForm):
    amount = MoneyField(required=False, help_text="With tax. Empty means all that is left.")
    lines = InvoiceLinesField(
        InvoiceLine.objects.none(),
        required=False,
        widget=forms.CheckboxSelectMultiple,
        help_text="With none ticked, it is spread over them all.",
    )
    reason = forms.ChoiceField(choices=Refund.Reason.choices)


def invoice_actions(invoice: Invoice) -> Iterator[AdminAction]:
    """Yields the admin actions that the invoice's state allows: retry, mark paid, reissue, void, refund."""
    now, currency = invoice.store.now(), invoice.currency
    due = money(invoice.amount_due, currency)

    def retry() -> str:
        # The retry may replace the invoice with a new one.
        current = unpaid_invoices.retry_now(invoice, now)
        current.refresh_from_db()
        attempt = current.attempts.order_by("pk").last()
        if current.status == Status.OPEN and attempt and not attempt.check_at:
            raise WrongState(f"the payment failed: {attempt.message.rstrip('.')}")
        return f"Invoice {current}: {describe_payment_status(current)}."

    def explain_retry() -> str:
        subscription = invoice.subscription
        # A period that awaits payment can still gain usage, and a retry charges for that usage too.
        period_awaits_payment = (
            invoice.period_id == subscription.current_period_id and invoice.kind == Invoice.Kind.RENEWAL
        )
        projection = project_next_invoice(subscription, now) if period_awaits_payment else None
        amount = money(projection.amount_due, currency) if projection else due
        return f"{subscription.card_to_charge or 'The card'} is charged {amount} now. A failure uses up no retry."

    def line_indexes(lines: Sequence[InvoiceLine]) -> list[int] | None:
        """Returns the positions of the ticked lines on the invoice, or None if none is ticked."""
        return [index for index, line in enumerate(invoice.lines.all()) if line in lines] or None

    def refund(amount: int | None, lines: Sequence[InvoiceLine], reason: str) -> str:
        refund_row = refund_invoice(invoice, amount, reason, now, line_indexes(lines))
        refund_row.refresh_from_db()
        total = money(refund_row.amount + refund_row.credit_amount, currency)
        return f"The refund of {total} is {refund_row.status.lower()}. {refund_row.message}"

    def preview_refund(amount: int | None, lines: Sequence[InvoiceLine], reason: str) -> list[Panel]:
        planned = plan_refund(invoice, amount, line_indexes(lines))
        as_credit = planned.amount - cash_refund_amount(planned)
        facts = {
            "Amount": money(planned.amount, currency),
            "Of which tax": money(planned.tax_amount, currency),
            "Back in money": money(planned.amount - as_credit, currency),
            "Back to credits": money(as_credit, currency) if as_credit else None,
            "To": invoice.customer,
        }
        return [Facts("To be refunded", facts)]

    if invoice.status == Status.OPEN and not invoice.pay_by:
        yield AdminAction("retry", "Retry now", explain_retry, retry)
    if invoice.payable or invoice.status == Status.HELD:
        paid_text = (
            f"Confirm that {due} has reached you some other way. No card is charged, "
            "and the customer gets a receipt."
        )
        yield AdminAction(
            "paid",
            "Mark paid",
            lambda: paid_text,
            lambda reference: unpaid_invoices.record_transfer(invoice, reference, now),
            MarkPaidForm,
        )
        if invoice.status != Status.UNCOLLECTIBLE:
            reissue_text = (
                f"This invoice for {due} is voided, and issued again with today's usage rates, "
                "address and tax."
            )
            yield AdminAction(
                "reissue",
                "Reissue",
                lambda: reissue_text,
                partial(unpaid_invoices.reissue_at_current_rates, invoice, now),
            )
        void_text = (
            f"{due} is given up, with a credit note. Any credit that it used goes back. "
            "The subscription goes on."
        )
        if undo_deadline(invoice.subscription, invoice):
            void_text += " The change that this invoice is for is undone."
        yield AdminAction(
            "void",
            "Void",
            lambda: void_text,
            partial(unpaid_invoices.void_unpaid_invoice, invoice, now),
            danger=True,
        )
    if left_to_refund := refundable_amount(invoice):
        refund_text = (
            f"Up to {money(left_to_refund, currency)} can go back to the customer, with a credit note. "
            "This cannot be undone."
        )
        yield AdminAction(
            "refund",
            "Refund",
            lambda: refund_text,
            refund,
            RefundForm,
            choices={"lines": invoice.lines.filter(kind__in=CHARGE_KINDS)},
            preview=preview_refund,
            danger=True,
        )


def _row_with_events_link(line: InvoiceLine, currency: str) -> AmountRow:
    """Returns an invoice line's table row. A line that bills usage also links to its events."""
    row, charge = line_row(line.line, currency, line.invoice.zone), line.charge
    if charge is None:
        return row
    return row._replace(
        link=Button(
            f"{charge.events:,} event{pluralize(charge.events)}", list_url("usage_event", line=line.pk)
        )
    )


class DocumentAdmin(StoreAdmin):
    """The base of the pages for invoices and credit notes. It adds the PDF and e-invoice downloads."""

    def get_urls(self) -> list[URLPattern]:
        pdf = self.extra_url("<object_id>/pdf/", self.pdf_view, "pdf")
        xml = self.extra_url("<object_id>/xml/", self.xml_view, "xml")
        return [pdf, xml, *super().get_urls()]

    def pdf_view(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return pdf_response(self.get_row_or_404(request, object_id))

    def xml_view(self, request: HttpRequest, object_id: str) -> HttpResponse:
        row = self.get_row_or_404(request, object_id)
        if why := why_no_e_invoice(row):
            messages.error(request, why)
            return HttpResponseRedirect(url_of(row))
        return xml_response(row)

    def links(self, request: HttpRequest, row: Invoice | CreditNote) -> Iterator[tuple[str, str]]:
        yield "PDF", url_of(row, "pdf")
        yield "E-invoice", url_of(row, "xml")


@admin.register(Invoice)
class InvoiceAdmin(DocumentAdmin):
    list_display = [
        column("Invoice", str, "number"),
        column("Customer", lambda invoice: link(invoice.customer)),
        status_column(),
        column("Total", lambda invoice: money(invoice.total, invoice.currency), "total"),
        column("Refunded", refunded_text),
        column("Period", lambda invoice: format_invoice_period(invoice)),
        time_column("Issued", "issued_at"),
    ]
    list_select_related = ["customer", "store"]
    list_filter = ["status", "kind"]
    search_fields = [
        "=public_id",
        "customer__email",
        *(f"customer__{name}" for name in ("company", "first_name", "last_name")),
        "buyer_fields__name",
    ]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Invoice]:
        return annotate_refunded(super().get_queryset(request))

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[Invoice], search_term: str
    ) -> object:
        """Also finds an invoice by its number, or by its order id ("ord_" in place of "inv_")."""
        text = search_term.strip().replace("ord_", "inv_")
        found, may_have_duplicates = super().get_search_results(request, queryset, text)
        return found | queryset.filter(invoice_number_filter(text)), may_have_duplicates

    def panels(self, request: HttpRequest, row: Invoice) -> Iterator[Panel]:
        if row.store.e_invoices and (why := why_no_e_invoice(row)):
            yield Notice(why)
        if row.status == Status.HELD:
            yield Notice(
                (
                    "It is too large to charge. If a rate is wrong, correct it and reissue. "
                    "Otherwise collect it by transfer, or void it."
                ),
                "bad",
            )
        if row.status == Status.OPEN and row.blocks and row.collect_at:
            yield Notice(
                "Stripe will not charge it, for a reason on the store's side. It is tried again by itself.",
                "bad",
            )
        buyer, replacement = row.buyer, Invoice.objects.filter(replaces=row).first()
        facts = {
            "Status": badge(row.status),
            "Standing": describe_payment_status(row),
            "Refunded": refunded_text(row) or None,
            "Tax": " ".join(tax_remarks(row)) or None,
            "Last reminder": row.reminded_at and format_time(row.reminded_at),
            "Next attempt": row.collect_at and format_time(row.collect_at),
            "Customer": link(row.customer),
            "Billed to": ", ".join(
                filter(None, [buyer.name, *buyer.address.lines(), buyer.email, buyer.tax_id])
            ),
            "Subscription": link(row.subscription),
            "Period": format_invoice_period(row),
            "Issued": format_time(row.issued_at),
            "Replaces": row.replaces and link(row.replaces),
            "Replaced by": replacement and link(replacement),
            "Id": code(row.public_id),
        }
        yield Facts(f"Invoice {row}", facts)
        lines = [_row_with_events_link(line, row.currency) for line in row.lines.all()]
        yield TemplatePanel("Lines", "admin/panels/bill.html", bill_tables(row) | {"lines": lines})
        yield from invoice_usage_panels(row)
        yield attempts_table(row.attempts.all())
        notes = [
            (
                link(note),
                note.get_reason_display(),
                format_time(note.issued_at),
                money(note.amount, row.currency),
            )
            for note in row.credit_notes_in_order
        ]
        if notes:
            yield Table("Credit notes", ["Credit note", "Reason", "Issued", "Amount"], notes)

    def row_actions(self, request: HttpRequest, row: Invoice) -> Iterator[AdminAction]:
        return invoice_actions(row)


@admin.register(CreditNote)
class CreditNoteAdmin(DocumentAdmin):
    list_display = [
        column("Credit note", lambda note: str(note), "number"),
        column("Invoice", lambda note: link(note.invoice)),
        column("Customer", lambda note: link(note.invoice.customer)),
        "reason",
        column("Amount", lambda note: money(note.amount, note.invoice.currency), "amount"),
        time_column("Issued", "issued_at"),
    ]
    list_select_related = ["invoice__customer"]
    list_filter = ["reason"]

    def panels(self, request: HttpRequest, row: CreditNote) -> Iterator[Panel]:
        as_credit = sum(entry.amount for entry in row.ledger.all())
        amounts = {
            "Amount": money(row.amount, row.invoice.currency),
            "Of which tax": money(row.tax_amount, row.invoice.currency),
            "Back to credits": money(as_credit, row.invoice.currency) if as_credit else None,
        }
        yield Facts(
            f"Credit note {row}",
            {
                "Invoice": link(row.invoice),
                "Customer": link(row.invoice.customer),
                "Reason": row.get_reason_display(),
                **amounts,
                "Issued": format_time(row.issued_at),
            },
        )
        currency = row.invoice.currency
        lines = [
            (text, money(share.tax, currency), money(share.gross, currency))
            for text, share in credited_lines(row)
        ]
        yield Table("Lines credited", ["Line", "Tax", "Amount"], lines)


@admin.register(WriteOff)
class WriteOffAdmin(StoreAdmin):
    list_display = [
        time_column("When", "at"),
        column("Subscription", lambda row: link(row.subscription)),
        "reason",
        column("Amount", lambda row: money(row.amount, row.subscription.currency), "amount"),
    ]
    list_select_related = ["subscription__customer", "subscription__product"]

    def panels(self, request: HttpRequest, row: WriteOff) -> Iterator[Panel]:
        amount = money(row.amount, row.subscription.currency)
        yield Facts(
            "Write-off",
            {
                "Amount": amount,
                "Reason": row.reason,
                "Subscription": link(row.subscription),
                "When": format_time(row.at),
            },
        )
