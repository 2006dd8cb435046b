"""The Store API's routes for invoices and credit notes."""

from typing import Annotated

from django.http import HttpResponse

from billing.bill import Line, Treatment
from billing.invoicing.credit_notes import credited_lines
from billing.invoicing.listings import invoices_in_full
from billing.models import CreditNote, Invoice
from billing.notices.pdf import pdf_response, xml_response
from billing.payments import unpaid_invoices
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import DatedQuery, Page, StoreApiView, paginate
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Id,
    Number,
    Timestamp,
    format_timestamp,
    number,
    text,
)
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription


class Transfer(CamelBody):
    reference: Annotated[str, text(255)] = ""
    """Your own reference for the payment, such as the bank's."""


class InvoiceQuery(DatedQuery):
    subscription_id: Id | None = None
    """Lists only this subscription's invoices."""
    customer_id: Id | None = None
    """Lists only this customer's invoices."""
    status: Invoice.Status | None = None
    """Lists only invoices with this status."""


class LineAnswer(CamelAnswer):
    """One line of an invoice or of a preview."""

    kind: str
    """`FEE` for a fixed fee, `USAGE`, `TRUE_UP` for a shortfall under the commitment, `ONE_OFF`, `DISCOUNT`,
    or `INVOICED` for what threshold invoices have already billed. A preview of a plan change can also have
    `UNUSED_TIME`, and `TO_BALANCE` for the part of it that goes to account credit.
    """
    description: str
    detail: str
    """The line's arithmetic, in words."""
    quantity: Number
    """The seats or units that the line bills. It is an integer when whole, and otherwise a decimal string."""
    amount: int
    """The line's amount in minor units, negative for a deduction. It includes tax only if prices do."""
    period_start: Timestamp | None
    """The start of the time that the line is for, or null if it is for none."""
    period_end: Timestamp | None
    """The end of the time that the line is for, or null if it is for none."""


class CreditedLine(CamelAnswer):
    """The part of a credit note that credits one line of the invoice."""

    index: int | None
    """The line's position in the invoice's `lines`, from 0. Null stands for the invoice's `carriedAmount`."""
    description: str
    amount: int
    """The amount credited, in minor units, with tax."""
    tax_amount: int
    """The part of `amount` that is tax."""


class CreditNoteAnswer(CamelAnswer):
    """A document that cancels all or part of an invoice."""

    id: str
    number: int
    """The credit note's number. A store's numbers have no gaps."""
    reference: str = ""
    """The number as printed, such as `CN-000001`."""
    invoice_id: str
    reason: str
    """`VOID` and `REISSUE` cancel an unpaid invoice. `REFUND` and `CHARGEBACK` return money. `UNUSED_TIME`,
    `VOIDED_EVENTS` and `SURPLUS` (of threshold invoices) go to account credit. `REVERSAL` undoes an earlier
    credit note, as when a refund fails.
    """
    amount: int
    """The amount credited, in minor units, with tax. It is negative in a `REVERSAL`."""
    tax_amount: int
    """The part of `amount` that is tax."""
    lines: list[CreditedLine] = []
    """How the amount is divided over the invoice's lines."""
    issued_at: Timestamp


class InvoiceAnswer(CamelAnswer):
    """An invoice. Its lines and totals never change once it is issued."""

    id: str
    number: int
    """The invoice's number. A store's numbers have no gaps."""
    reference: str = ""
    """The prefix and the number as printed, such as `INV-000001`."""
    status: str
    """`OPEN` (not paid yet), `PAID`, `CARRIED` (too small to charge, so it joins the next invoice), `HELD`
    (over the limit for a charge, and waiting for an operator), `VOID`, or `UNCOLLECTIBLE` (the last retry
    failed).
    """
    kind: str
    """What caused the invoice: `SIGNUP`, `RENEWAL`, `PLAN_CHANGE`, `QUANTITY_CHANGE`, `ITEM_CHANGE`,
    `CLOSING`, `ONE_OFF` or `THRESHOLD`.
    """
    subscription_id: str
    customer_id: str
    order_id: str
    """The id of the same invoice under `/orders`."""
    currency: str
    period_start: Timestamp
    """The start of the period that the invoice belongs to. For a renewal that is the period that has ended,
    and each line has its own dates.
    """
    period_end: Timestamp
    """The end of that period, which is excluded."""
    subtotal: int
    """The amount after any discount and before tax, in minor units."""
    tax_rate: str
    """The tax rate, as a fraction in a string: "0.19" is 19%."""
    tax_treatment: Treatment = Treatment.NONE
    """Why the invoice has tax or has none. `NONE` means that no rate applies to the buyer's address."""
    tax_exempt_reason: str | None = None
    """The reason for the customer's exemption, or null."""
    tax_inclusive: bool = False
    """Whether the lines' amounts include the tax. `subtotal` never does."""
    tax_amount: int
    """The tax, in minor units."""
    carried_amount: int
    """The amount brought forward from earlier invoices that were too small to charge, in minor units. It was
    taxed there.
    """
    total: int
    """`subtotal` plus `taxAmount` plus `carriedAmount`, in minor units."""
    credit_applied: int
    """The part of `total` that account credit or unused time has paid, in minor units."""
    amount_due: int
    """`total` less `creditApplied`, in minor units. It does not fall to 0 when the invoice is paid."""
    carried_on: int = 0
    """The minor units that Stripe could not charge, in a currency such as MGA that it takes only in whole
    major units. They join the next invoice.
    """
    lines: list[LineAnswer]
    replaces: str | None
    """The id of the voided invoice that this one reissues, or null."""
    credit_notes: list[CreditNoteAnswer]
    """The credit notes that have been issued against this invoice."""
    issued_at: Timestamp
    pay_by: Timestamp | None
    """The due date of an invoice to be paid by transfer. It is null for one that is charged to a card."""
    next_attempt_at: Timestamp | None
    """When the card will next be tried, or null if no attempt is planned."""
    paid_at: Timestamp | None
    """When the invoice was paid, or null."""


def present_line(line: Line) -> LineAnswer:
    return LineAnswer(
        kind=line.kind,
        description=line.description,
        detail=line.detail,
        quantity=number(line.quantity),
        amount=line.amount,
        period_start=format_timestamp(line.period_start),
        period_end=format_timestamp(line.period_end),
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
        issued_at=format_timestamp(note.issued_at),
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
        period_start=format_timestamp(invoice.period_start),
        period_end=format_timestamp(invoice.period_end),
        subtotal=invoice.subtotal,
        tax_rate=decimal_text(bill.terms.tax_rate),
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
        issued_at=format_timestamp(invoice.issued_at),
        pay_by=format_timestamp(invoice.pay_by),
        next_attempt_at=format_timestamp(invoice.collect_at),
        paid_at=format_timestamp(invoice.paid_at),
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

    def present_latest_version(self, invoice_id: str) -> InvoiceAnswer:
        """Returns the answer for the invoice, or for its replacement if it has been reissued."""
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

        The invoice must be `OPEN`, and not one to be paid by transfer. A failure uses up none of the
        scheduled retries. If more usage has accrued, the invoice is reissued first, and the answer is its
        replacement.
        """
        unpaid_invoices.retry_now(self.invoice(invoice_id), self.store.now())
        return self.present_latest_version(invoice_id)


class MarkPaid(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str, body: Transfer) -> InvoiceAnswer:
        """Record that an invoice was paid by transfer"""
        unpaid_invoices.record_transfer(self.invoice(invoice_id), body.reference, self.store.now())
        return self.present_latest_version(invoice_id)


class VoidInvoice(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Void an unpaid invoice with a credit note

        The subscription goes on. If the invoice was for a plan change in the running period, the change is
        undone.
        """
        unpaid_invoices.void_unpaid_invoice(self.invoice(invoice_id), self.store.now())
        return self.present_latest_version(invoice_id)


class ReissueInvoice(InvoiceView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Replace an unpaid invoice with one at today's rates, address and tax

        The fees, the commitment and the discount stay as they were. The answer is the new invoice.
        """
        unpaid_invoices.reissue_at_current_rates(self.invoice(invoice_id), self.store.now())
        return self.present_latest_version(invoice_id)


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
