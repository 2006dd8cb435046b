from typing import Annotated

from django.http import HttpResponse
from msgspec import Meta

from billing.bill import Line, Treatment
from billing.invoicing.credit_notes import credited_lines
from billing.invoicing.listings import invoices_in_full
from billing.models import CreditNote, Invoice
from billing.notices.pdf import pdf_response, xml_response
from billing.payments import unpaid
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import DatedQuery, Page, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, Id, Number, Timestamp, number, stamp, text
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription


class Transfer(CamelBody):
    reference: Annotated[str, text(255)] = ""


class InvoiceQuery(DatedQuery):
    subscription_id: Id | None = None
    customer_id: Id | None = None
    status: Invoice.Status | None = None


class LineAnswer(CamelAnswer):
    kind: str
    description: str
    detail: str
    quantity: Number
    amount: int
    period_start: Timestamp | None
    period_end: Timestamp | None


class CreditedLine(CamelAnswer):
    index: Annotated[int | None, Meta(description="Among the invoice's lines. Null is its carried amount.")]
    description: str
    amount: Annotated[int, Meta(description="With tax.")]
    tax_amount: int


class CreditNoteAnswer(CamelAnswer):
    id: str
    number: int
    reference: str = ""
    invoice_id: str
    reason: str
    amount: int
    tax_amount: int
    lines: list[CreditedLine] = []
    issued_at: Timestamp


class InvoiceAnswer(CamelAnswer):
    id: str
    number: int
    reference: Annotated[str, Meta(description="The prefix and the number, as printed.")] = ""
    status: str
    kind: str
    subscription_id: str
    customer_id: str
    order_id: str
    currency: str
    period_start: Timestamp
    period_end: Timestamp
    subtotal: int
    tax_rate: str
    tax_treatment: Treatment = Treatment.NONE
    tax_exempt_reason: str | None = None
    tax_inclusive: Annotated[
        bool, Meta(description="Whether the lines contain the tax. The subtotal never does.")
    ] = False
    tax_amount: int
    carried_amount: int
    total: int
    credit_applied: int
    amount_due: int
    carried_on: Annotated[
        int, Meta(description="Odd units that Stripe could not take, which join the next invoice.")
    ] = 0
    lines: list[LineAnswer]
    replaces: str | None
    credit_notes: list[CreditNoteAnswer]
    issued_at: Timestamp
    pay_by: Timestamp | None
    next_attempt_at: Timestamp | None
    paid_at: Timestamp | None


def present_line(line: Line) -> LineAnswer:
    return LineAnswer(
        kind=line.kind,
        description=line.description,
        detail=line.detail,
        quantity=number(line.quantity),
        amount=line.amount,
        period_start=stamp(line.period_start),
        period_end=stamp(line.period_end),
    )


def present_credit_note(note: CreditNote) -> CreditNoteAnswer:
    return CreditNoteAnswer(
        id=note.public_id,
        number=note.number,
        reference=str(note),
        invoice_id=note.invoice.public_id,
        reason=note.reason,
        amount=note.amount,
        tax_amount=note.tax_amount,
        lines=[
            CreditedLine(index=share.line, description=description, amount=share.gross, tax_amount=share.tax)
            for description, share in credited_lines(note)
        ],
        issued_at=stamp(note.issued_at),
    )


def present_invoice(invoice: Invoice) -> InvoiceAnswer:
    bill = invoice.bill
    return InvoiceAnswer(
        id=invoice.public_id,
        number=invoice.number,
        reference=str(invoice),
        status=invoice.status,
        kind=invoice.kind,
        subscription_id=invoice.subscription.public_id,
        customer_id=invoice.customer.public_id,
        order_id=invoice.order_id,
        currency=invoice.currency,
        period_start=stamp(invoice.period_start),
        period_end=stamp(invoice.period_end),
        subtotal=invoice.subtotal,
        tax_rate=plain(bill.terms.tax_rate),
        tax_treatment=bill.terms.treatment,
        tax_exempt_reason=bill.terms.relief_reason or None,
        tax_inclusive=bill.terms.inclusive,
        tax_amount=invoice.tax_amount,
        carried_amount=invoice.carried_amount,
        total=invoice.total,
        credit_applied=invoice.credit_applied,
        amount_due=invoice.amount_due,
        carried_on=invoice.carried_on,
        lines=[present_line(line) for line in bill.lines],
        replaces=invoice.replaces.public_id if invoice.replaces else None,
        credit_notes=[present_credit_note(note) for note in invoice.credit_notes_in_order],
        issued_at=stamp(invoice.issued_at),
        pay_by=stamp(invoice.pay_by),
        next_attempt_at=stamp(invoice.collect_at),
        paid_at=stamp(invoice.paid_at),
    )


class Invoices(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: InvoiceQuery) -> Page[InvoiceAnswer]:
        """List invoices"""
        invoices = invoices_in_full().filter(query.within("issued_at"), store=self.store)
        if query.subscription_id:
            invoices = invoices.filter(subscription=self.find(Subscription.objects, query.subscription_id))
        if query.customer_id:
            invoices = invoices.filter(customer=self.find(Customer.objects, query.customer_id))
        if query.status:
            invoices = invoices.filter(status=query.status)
        return paginate(invoices.order_by("-number"), query, present_invoice)


class InvoiceView(StoreApiView):
    def invoice(self, invoice_id: str) -> Invoice:
        return self.find(invoices_in_full(), invoice_id)

    def live(self, invoice_id: str) -> InvoiceAnswer:
        """The invoice, or the one that has just replaced it."""
        return present_invoice(
            invoices_in_full().filter(replaces__public_id=invoice_id).first() or self.invoice(invoice_id)
        )


class InvoiceDetail(InvoiceView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.invoice(invoice_id))


class InvoicePdf(InvoiceView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> HttpResponse:
        """Download an invoice as a PDF"""
        return pdf_response(self.invoice(invoice_id))


class InvoiceXml(InvoiceView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> HttpResponse:
        """Download an invoice as an EN 16931 e-invoice, in CII"""
        return xml_response(self.invoice(invoice_id))


class RetryInvoice(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Try the saved card now

        A failure uses up no retry. If usage has accrued, the answer is the invoice that replaced this one.
        """
        unpaid.retry_now(self.invoice(invoice_id), self.store.now())
        return self.live(invoice_id)


class MarkPaid(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str, body: Transfer) -> InvoiceAnswer:
        """Record that an invoice was paid by transfer"""
        unpaid.record_transfer(self.invoice(invoice_id), body.reference, self.store.now())
        return self.live(invoice_id)


class VoidInvoice(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Void an unpaid invoice with a credit note"""
        unpaid.void(self.invoice(invoice_id), self.store.now())
        return self.live(invoice_id)


class ReissueInvoice(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Replace an unpaid invoice with one at today's rates, address and tax"""
        unpaid.reissue_at_current_rates(self.invoice(invoice_id), self.store.now())
        return self.live(invoice_id)


class CreditNotes(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: DatedQuery) -> Page[CreditNoteAnswer]:
        """List credit notes"""
        return paginate(
            CreditNote.objects.filter(query.within("issued_at"), store=self.store)
            .order_by("-number")
            .select_related("invoice", "repayment")
            .prefetch_related("invoice__lines"),
            query,
            present_credit_note,
        )


class CreditNoteDetail(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, credit_note_id: str) -> CreditNoteAnswer:
        """Read a credit note"""
        return present_credit_note(self.find(CreditNote.objects, credit_note_id))


class CreditNotePdf(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, credit_note_id: str) -> HttpResponse:
        """Download a credit note as a PDF"""
        return pdf_response(self.find(CreditNote.objects, credit_note_id))


class CreditNoteXml(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, credit_note_id: str) -> HttpResponse:
        """Download a credit note as an EN 16931 e-invoice, in CII"""
        return xml_response(self.find(CreditNote.objects, credit_note_id))
