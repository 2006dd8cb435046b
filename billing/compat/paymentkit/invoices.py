from datetime import timedelta
from decimal import Decimal
from typing import Annotated, Literal

from django.db.models import Q
from msgspec import Meta

from billing.compat.paymentkit.base import Listing, ListQuery, PaymentKitView, listing
from billing.compat.paymentkit.subscriptions import (
    SubscriptionAnswer,
    SubscriptionView,
    collection_method,
    present_subscription,
)
from billing.compat.translation import INTERVAL_WORDS, average_rate, stamp
from billing.invoicing.listings import invoices_in_full
from billing.invoicing.quotes import upcoming
from billing.models import Invoice, InvoiceLine
from billing.payments.unpaid import retry_now
from catalog.currencies import major_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope

Status = Invoice.Status
Major = Annotated[Decimal, Meta(description="In major units.")]

# A carried invoice owes nothing itself: its amount is on the next one.
STATUSES = {
    "draft": Q(status=Status.HELD),
    "open": Q(status=Status.OPEN, failures=0),
    "past_due": Q(status=Status.OPEN, failures__gt=0),
    "partially_paid": Q(pk=None),
    "paid": Q(status__in=[Status.PAID, Status.CARRIED]),
    "void": Q(status=Status.VOID),
    "uncollectible": Q(status=Status.UNCOLLECTIBLE),
}
REASONS = {
    "SIGNUP": "subscription_create",
    "RENEWAL": "subscription_cycle",
    "PLAN_CHANGE": "subscription_update",
    "QUANTITY_CHANGE": "subscription_update",
    "ITEM_CHANGE": "subscription_update",
    "CLOSING": "subscription_update",
    "ONE_OFF": "manual",
    "THRESHOLD": "subscription_threshold",
}


class InvoiceQuery(ListQuery):
    status: Literal["draft", "open", "past_due", "partially_paid", "paid", "void", "uncollectible"] | None = (
        None
    )


class ItemAnswer(Answer):
    id: str
    invoice_id: str
    name: str
    description: str
    quantity: int
    unit_amount: Major
    amount: Major
    amount_atom: int
    created_at: Timestamp
    updated_at: Timestamp


class InvoiceAnswer(Answer):
    id: str
    invoice_number: int
    customer_id: str
    customer_email: str
    subscription_id: str
    status: str
    billing_reason: str
    collection_method: str
    currency: str
    subtotal_amount_atom: int
    tax_amount_atom: int
    total_amount_atom: int
    due_amount_atom: int
    paid_amount_atom: int
    remaining_amount_atom: int
    period_start: Timestamp
    period_end: Timestamp
    items: list[ItemAnswer]
    issued_at: Timestamp
    due_date: Timestamp
    created_at: Timestamp
    updated_at: Timestamp


class PreviewLine(Answer):
    product_name: str
    quantity: int
    unit_amount_atom: int
    amount_atom: int
    currency: str
    period_start: Timestamp
    period_end: Timestamp
    pricing_type: str = "recurring"
    recurring_interval: str
    recurring_interval_count: int


class InvoicePreview(Answer):
    line_items: list[PreviewLine]
    subtotal_atom: int
    total_excluding_tax_atom: int
    tax_atom: int
    total_atom: int
    currency: str
    period_start: Timestamp
    period_end: Timestamp
    finalized_date: Timestamp
    due_date: Timestamp


class Preview(Answer):
    subscription: SubscriptionAnswer
    upcoming_invoice: InvoicePreview


class Collected(Answer):
    invoice_id: str
    invoice_status: str
    subscription_id: str
    payment_status: str
    error_message: str | None


def _status(invoice: Invoice) -> str:
    if invoice.status == Status.OPEN and invoice.failures:
        return "past_due"
    return {"HELD": "draft", "CARRIED": "paid"}.get(invoice.status, invoice.status.lower())


def _item(invoice: Invoice, line: InvoiceLine) -> ItemAnswer:
    return ItemAnswer(
        id=line.public_id,
        invoice_id=invoice.public_id,
        name=line.description,
        description=line.detail,
        quantity=int(line.quantity),
        unit_amount=Decimal(major_text(average_rate(line.line), invoice.currency)),
        amount=Decimal(major_text(line.amount, invoice.currency)),
        amount_atom=line.amount,
        created_at=stamp(invoice.issued_at),
        updated_at=stamp(invoice.issued_at),
    )


def present_invoice(invoice: Invoice) -> InvoiceAnswer:
    return InvoiceAnswer(
        id=invoice.public_id,
        invoice_number=invoice.number,
        customer_id=invoice.customer.public_id,
        customer_email=invoice.customer.email,
        subscription_id=invoice.subscription.public_id,
        status=_status(invoice),
        billing_reason=REASONS[invoice.kind],
        collection_method=collection_method(invoice.pay_by is not None),
        currency=invoice.currency.lower(),
        subtotal_amount_atom=invoice.subtotal,
        tax_amount_atom=invoice.tax_amount,
        total_amount_atom=invoice.total,
        due_amount_atom=invoice.amount_due,
        paid_amount_atom=invoice.amount_paid,
        remaining_amount_atom=invoice.amount_outstanding,
        period_start=stamp(invoice.period_start),
        period_end=stamp(invoice.period_end),
        items=[_item(invoice, line) for line in invoice.lines.all()],
        issued_at=stamp(invoice.issued_at),
        due_date=stamp(invoice.pay_by or invoice.issued_at),
        created_at=stamp(invoice.issued_at),
        updated_at=stamp(invoice.paid_at or invoice.issued_at),
    )


class Invoices(PaymentKitView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: InvoiceQuery) -> Listing[InvoiceAnswer]:
        """List invoices"""
        invoices = invoices_in_full().filter(STATUSES.get(query.status or "", Q()), store=self.store)
        return listing(invoices, query, present_invoice)


class InvoiceDetail(PaymentKitView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.find(invoices_in_full(), invoice_id))


class Collect(PaymentKitView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> Collected:
        """Try the saved card now"""
        invoice = retry_now(self.find(invoices_in_full(), invoice_id), self.store.now())
        invoice.refresh_from_db()
        attempt = invoice.attempts.order_by("pk").last()
        paid = _status(invoice) == "paid"
        unpaid = "processing" if attempt and attempt.check_at else "failed"
        return Collected(
            invoice_id=invoice.public_id,
            invoice_status=_status(invoice),
            subscription_id=invoice.subscription.public_id,
            payment_status="succeeded" if paid else unpaid,
            error_message=attempt.message if attempt and not paid else None,
        )


class SubscriptionInvoices(SubscriptionView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, subscription_id: str, query: ListQuery) -> Listing[InvoiceAnswer]:
        """List a subscription's invoices"""
        return listing(
            invoices_in_full().filter(subscription=self.subscription(subscription_id)), query, present_invoice
        )


class SubscriptionPreview(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> Preview:
        """Preview the next invoice"""
        subscription = self.subscription(subscription_id)
        projection = upcoming(subscription, self.store.now())
        period = subscription.period
        bill, currency = projection.bill, subscription.currency.lower()
        lines = [
            PreviewLine(
                product_name=line.description,
                quantity=int(line.quantity),
                unit_amount_atom=int(average_rate(line)),
                amount_atom=line.amount,
                currency=currency,
                period_start=stamp(line.period_start or period.start),
                period_end=stamp(line.period_end or period.end),
                recurring_interval=INTERVAL_WORDS[subscription.interval],
                recurring_interval_count=subscription.interval_count,
            )
            for line in bill.lines
        ]
        invoice = InvoicePreview(
            line_items=lines,
            subtotal_atom=bill.subtotal,
            total_excluding_tax_atom=projection.total - bill.tax_amount,
            tax_atom=bill.tax_amount,
            total_atom=projection.total,
            currency=currency,
            period_start=stamp(period.start),
            period_end=stamp(period.end),
            finalized_date=stamp(period.end),
            due_date=stamp(
                period.end + timedelta(days=subscription.days_to_pay if subscription.by_transfer else 0)
            ),
        )
        return Preview(subscription=present_subscription(subscription), upcoming_invoice=invoice)
