from typing import Annotated, Literal

from msgspec import Meta

from billing.bill import Kind
from billing.compat.paylera.base import Listing, ListQuery, PayleraView, listing
from billing.compat.translation import average_rate, stamp
from billing.invoicing.listings import invoices_in_full
from billing.models import CreditNote, Invoice, Refund
from billing.payments import unpaid
from billing.payments.refunds import refund_invoice
from catalog.currencies import major_text, to_minor
from catalog.foundation.refusals import Invalid, WrongState
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Exact, Id, Ignored, Timestamp
from catalog.stores.tokens import Scope

# A carried invoice owes nothing itself: its amount is on the next one.
STATUSES = {
    "OPEN": "open",
    "PAID": "paid",
    "CARRIED": "paid",
    "HELD": "draft",
    "VOID": "void",
    "UNCOLLECTIBLE": "uncollectible",
}


class NewCreditNote(Body):
    amount: Annotated[Exact | None, Meta(description="In major units. All that is left by default.")] = None
    reason: Ignored = None


class InvoiceQuery(ListQuery):
    customer_id: Id | None = None
    subscription_id: Id | None = None
    status: Literal["draft", "open", "partially_paid", "paid", "void", "uncollectible"] | None = None


class LineAnswer(Answer):
    id: str
    code: str
    description: str
    quantity: str
    unit_amount: str
    amount: str
    period_start: Timestamp
    period_end: Timestamp


class CreditNoteAnswer(Answer):
    id: str
    object: str = "credit_note"
    number: str
    invoice_id: str
    reason: str
    amount: str
    currency: str
    issued_at: Timestamp


class InvoiceAnswer(Answer):
    id: str
    object: str = "invoice"
    number: str
    customer_id: str
    subscription_id: str
    currency: str
    status: str
    issued_at: Timestamp
    due_at: Timestamp
    period_start: Timestamp
    period_end: Timestamp
    lines: list[LineAnswer]
    subtotal: str
    discount: str
    tax: str
    total: str
    amount_paid: str
    amount_due: str
    replaces: str | None
    credit_notes: list[CreditNoteAnswer]


def present_credit_note(note: CreditNote) -> CreditNoteAnswer:
    return CreditNoteAnswer(
        id=note.public_id,
        number=str(note),
        invoice_id=note.invoice.public_id,
        reason=note.reason.lower(),
        amount=major_text(note.amount, note.invoice.currency),
        currency=note.invoice.currency,
        issued_at=stamp(note.issued_at),
    )


def present_invoice(invoice: Invoice) -> InvoiceAnswer:
    currency, discount = invoice.currency, -invoice.bill.amount_of(Kind.DISCOUNT)
    lines = [
        LineAnswer(
            id=line.public_id,
            code=line.description,
            description=" · ".join(filter(None, [line.description, line.detail])),
            quantity=plain(line.quantity),
            unit_amount=major_text(average_rate(line.line), currency),
            amount=major_text(line.amount, currency),
            period_start=stamp(line.period_start or invoice.period_start),
            period_end=stamp(line.period_end or invoice.period_end),
        )
        for line in invoice.lines.all()
        if line.kind != Kind.DISCOUNT
    ]
    return InvoiceAnswer(
        id=invoice.public_id,
        number=str(invoice),
        customer_id=invoice.customer.public_id,
        subscription_id=invoice.subscription.public_id,
        currency=currency,
        status=STATUSES[invoice.status],
        issued_at=stamp(invoice.issued_at),
        due_at=stamp(invoice.pay_by or invoice.issued_at),
        period_start=stamp(invoice.period_start),
        period_end=stamp(invoice.period_end),
        lines=lines,
        subtotal=major_text(invoice.subtotal + discount, currency),
        discount=major_text(discount, currency),
        tax=major_text(invoice.tax_amount, currency),
        total=major_text(invoice.total, currency),
        amount_paid=major_text(invoice.amount_paid, currency),
        amount_due=major_text(invoice.amount_outstanding, currency),
        replaces=invoice.replaces.public_id if invoice.replaces else None,
        credit_notes=[present_credit_note(note) for note in invoice.credit_notes_in_order],
    )


class Invoices(PayleraView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: InvoiceQuery) -> Listing[InvoiceAnswer]:
        """List invoices"""
        wanted = {
            "customer__public_id": query.customer_id,
            "subscription__public_id": query.subscription_id,
            "status__in": query.status
            and [ours for ours, theirs in STATUSES.items() if theirs == query.status],
        }
        invoices = invoices_in_full().filter(
            store=self.store, **{name: value for name, value in wanted.items() if value is not None}
        )
        return listing(invoices, query, present_invoice)


class InvoiceDetail(PayleraView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.find(invoices_in_full(), invoice_id))


class Pay(PayleraView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Try the saved card now

        If late events were waiting, the answer is the invoice that replaced this one.
        """
        live = unpaid.retry_now(self.find(Invoice.objects, invoice_id), self.store.now())
        return present_invoice(invoices_in_full().get(pk=live.pk))


class Void(PayleraView):
    @endpoint(Scope.ORDERS_WRITE)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Void an unpaid invoice with a credit note"""
        unpaid.void(self.find(Invoice.objects, invoice_id), self.store.now())
        return present_invoice(self.find(invoices_in_full(), invoice_id))


class CreditNotes(PayleraView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str, query: ListQuery) -> Listing[CreditNoteAnswer]:
        """List an invoice's credit notes"""
        return listing(self.find(Invoice.objects, invoice_id).credit_notes.all(), query, present_credit_note)

    @endpoint(Scope.REFUNDS_WRITE, status=201, calls_gateway=True)
    def post(self, invoice_id: str, body: NewCreditNote) -> CreditNoteAnswer:
        """Credit a paid invoice, which refunds the amount"""
        invoice, amount = self.find(Invoice.objects, invoice_id), None
        if body.amount is not None:
            amount = to_minor(body.amount, invoice.currency)
            if amount != int(amount):
                raise Invalid(f"has more decimals than {invoice.currency} does", "amount")
        refund = refund_invoice(
            invoice,
            None if amount is None else int(amount),
            Refund.Reason.REQUESTED_BY_CUSTOMER,
            self.store.now(),
        )
        refund.refresh_from_db()
        if refund.credit_note is None:
            raise WrongState(
                f"refund {refund} is {refund.status.lower()}, and has no credit note until it completes"
            )
        return present_credit_note(refund.credit_note)
