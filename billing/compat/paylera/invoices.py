"""Paylera's routes for invoices and credit notes."""

from typing import Literal

from billing.bill import Kind
from billing.compat.paylera.base import Listing, ListQuery, PayleraView, paginate
from billing.compat.translation import average_unit_amount, stamp
from billing.invoicing.listings import invoices_in_full
from billing.models import CreditNote, Invoice, Refund
from billing.payments import unpaid_invoices
from billing.payments.refunds import refund_invoice
from catalog.currencies import major_text, to_minor
from catalog.foundation.refusals import Invalid, WrongState
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Exact, Id, Ignored, Timestamp
from catalog.stores.tokens import Scope

# Paylera's status for each of ours.
# A carried invoice shows as paid: its amount has moved to the next invoice, so nothing is owed on it.
STATUSES = {
    "OPEN": "open",
    "PAID": "paid",
    "CARRIED": "paid",
    "HELD": "draft",
    "VOID": "void",
    "UNCOLLECTIBLE": "uncollectible",
}


class NewCreditNote(Body):
    """A refund of all or part of a paid invoice."""

    amount: Exact | None = None
    """The amount to refund, including tax, in major units. It must be above 0. By default, all that is left
    to refund.
    """
    reason: Ignored = None
    """Accepted and ignored. The credit note's reason is always `refund`."""


class InvoiceQuery(ListQuery):
    customer_id: Id | None = None
    """Lists only this customer's invoices."""
    subscription_id: Id | None = None
    """Lists only this subscription's invoices."""
    status: Literal["draft", "open", "partially_paid", "paid", "void", "uncollectible"] | None = None
    """Lists only the invoices with this status. No invoice is ever `partially_paid`."""


class LineAnswer(Answer):
    """One line of an invoice."""

    id: str
    code: str
    """The code of the component that the line bills. A line with no component has its own label here."""
    description: str
    """The same label, followed by how the amount was worked out where that applies."""
    quantity: str
    """The quantity, as a decimal string."""
    unit_amount: str
    """The line's amount divided by its quantity, as a decimal string in major units. It is an average if the
    component has tiers, packages or included units.
    """
    amount: str
    """The line's amount before any discount, as a decimal string in major units."""
    period_start: Timestamp
    """The start of the period that the line pays for. On a renewal, a fee is for the new period and usage is
    for the period that ended.
    """
    period_end: Timestamp
    """The end of the period that the line pays for."""


class CreditNoteAnswer(Answer):
    """A credit note, which takes back all or part of an invoice."""

    id: str
    object: str = "credit_note"
    """Always `credit_note`."""
    number: str
    """The number as it is printed, such as `CN-000001`."""
    invoice_id: str
    reason: str
    """Why the credit note was issued: `refund`, `void`, `reissue`, `unused_time`, `chargeback`,
    `voided_events`, `surplus` (threshold invoices billed more than the period cost) or `reversal` (it undoes
    an earlier credit note).
    """
    amount: str
    """The amount credited, including tax, as a decimal string in major units. It is negative for a
    `reversal`.
    """
    currency: str
    """The currency's three-letter code."""
    issued_at: Timestamp


class InvoiceAnswer(Answer):
    """An invoice."""

    id: str
    object: str = "invoice"
    """Always `invoice`."""
    number: str
    """The number as it is printed, with the store's prefix."""
    customer_id: str
    subscription_id: str
    currency: str
    """The currency's three-letter code."""
    status: str
    """`open`, `paid`, `void`, `uncollectible` or `draft`. An invoice that is too small to charge shows as
    `paid`, because its amount moves to the next invoice. An invoice that is over the limit for one charge
    shows as `draft`.
    """
    issued_at: Timestamp
    due_at: Timestamp
    """When a transfer is due. For an invoice that is charged to a card, it equals `issued_at`."""
    period_start: Timestamp
    """The start of the period that the invoice is for."""
    period_end: Timestamp
    """The end of the period that the invoice is for."""
    lines: list[LineAnswer]
    """The invoice's lines. A coupon is not a line, and shows in `discount`."""
    subtotal: str
    """The amount before discount and tax, as a decimal string in major units."""
    discount: str
    """The amount that a coupon took off, as a decimal string in major units. It is never negative."""
    tax: str
    """The tax, as a decimal string in major units."""
    total: str
    """The subtotal less the discount, plus tax, plus any amount carried from earlier invoices that were too
    small to charge. It is a decimal string in major units.
    """
    amount_paid: str
    """The amount paid by card or transfer, as a decimal string in major units. It does not include account
    credit, and a refund does not lower it.
    """
    amount_due: str
    """The amount that is still owed, as a decimal string in major units."""
    replaces: str | None
    """The id of the voided invoice that this one reissues, or null if it is not a reissue."""
    credit_notes: list[CreditNoteAnswer]
    """The credit notes against this invoice, oldest first."""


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
            quantity=decimal_text(line.quantity),
            unit_amount=major_text(average_unit_amount(line.line), currency),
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
        invoices = invoices_in_full().filter(store=self.store)
        if query.customer_id is not None:
            invoices = invoices.filter(customer__public_id=query.customer_id)
        if query.subscription_id is not None:
            invoices = invoices.filter(subscription__public_id=query.subscription_id)
        if query.status is not None:
            statuses = [ours for ours, theirs in STATUSES.items() if theirs == query.status]
            invoices = invoices.filter(status__in=statuses)
        return paginate(invoices, query, present_invoice)


class InvoiceDetail(PayleraView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.find(invoices_in_full(), invoice_id))


class Pay(PayleraView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Charge an invoice to the saved card now

        The invoice must be open, and not one that is paid by transfer. A failure does not use up one of the
        scheduled retries. If late events were waiting to reissue the invoice, it is reissued first, and the
        answer is its replacement.
        """
        current = unpaid_invoices.retry_now(self.find(Invoice.objects, invoice_id), self.store.now())
        return present_invoice(invoices_in_full().get(pk=current.pk))


class Void(PayleraView):
    @endpoint(Scope.ORDERS_WRITE)
    def post(self, invoice_id: str) -> InvoiceAnswer:
        """Void an unpaid invoice

        A credit note cancels the whole invoice. The subscription continues.
        """
        unpaid_invoices.void_unpaid_invoice(self.find(Invoice.objects, invoice_id), self.store.now())
        return present_invoice(self.find(invoices_in_full(), invoice_id))


class CreditNotes(PayleraView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str, query: ListQuery) -> Listing[CreditNoteAnswer]:
        """List an invoice's credit notes"""
        return paginate(self.find(Invoice.objects, invoice_id).credit_notes.all(), query, present_credit_note)

    @endpoint(Scope.REFUNDS_WRITE, status=201, calls_gateway=True)
    def post(self, invoice_id: str, body: NewCreditNote) -> CreditNoteAnswer:
        """Refund a paid invoice with a credit note

        The amount goes back the way that it was paid. If the refund does not complete at once, the answer is
        a 409 that gives the refund's status. A refund that is still in progress gets its credit note when it
        completes, so do not request it again.
        """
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
