from django.db.models import QuerySet

from billing.bill import Kind
from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, listing
from billing.compat.translation import average_rate, stamp
from billing.invoicing.listings import invoices_in_full
from billing.models import Invoice
from catalog.numbers import plain
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription

# A carried invoice owes nothing itself: its amount is on the next one.
STATUSES = {"HELD": "draft", "CARRIED": "paid"}


class LineAnswer(Answer):
    id: str
    kind: str
    price_id: str | None
    description: str
    quantity: str
    unit_amount: str
    total: int


class InvoiceAnswer(Answer):
    id: str
    number: int
    status: str
    customer_id: str
    subscription_id: str
    order_id: str
    currency: str
    subtotal: int
    tax_total: int
    total: int
    line_items: list[LineAnswer]
    period_start: Timestamp
    period_end: Timestamp
    created_at: Timestamp
    updated_at: Timestamp


def _invoices() -> QuerySet[Invoice]:
    return invoices_in_full().prefetch_related("lines__price")


def present_invoice(invoice: Invoice) -> InvoiceAnswer:
    return InvoiceAnswer(
        id=invoice.public_id,
        number=invoice.number,
        status=STATUSES.get(invoice.status, invoice.status.lower()),
        customer_id=invoice.customer.public_id,
        subscription_id=invoice.subscription.public_id,
        order_id=invoice.subscription.order_id,
        currency=invoice.currency,
        subtotal=invoice.subtotal,
        tax_total=invoice.tax_amount,
        total=invoice.total,
        line_items=[
            LineAnswer(
                id=line.public_id,
                kind="base" if line.kind == Kind.FEE else line.kind.lower(),
                price_id=line.price.public_id if line.price else None,
                description=line.description,
                quantity=plain(line.quantity),
                unit_amount=plain(average_rate(line.line)),
                total=line.amount,
            )
            for line in invoice.lines.all()
        ],
        period_start=stamp(invoice.period_start),
        period_end=stamp(invoice.period_end),
        created_at=stamp(invoice.issued_at),
        updated_at=stamp(invoice.paid_at or invoice.issued_at),
    )


class Invoices(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ListQuery) -> Listing[InvoiceAnswer]:
        """List invoices"""
        return listing(_invoices().filter(store=self.store), query, present_invoice)


class InvoiceDetail(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.find(_invoices(), invoice_id))


class SubscriptionInvoices(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, subscription_id: str, query: ListQuery) -> Listing[InvoiceAnswer]:
        """List a subscription's invoices"""
        return listing(
            _invoices().filter(subscription=self.find(Subscription.objects, subscription_id)),
            query,
            present_invoice,
        )
