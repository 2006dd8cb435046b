"""GetPaidHQ's routes for reading invoices."""

from django.db.models import QuerySet

from billing.bill import Kind
from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
from billing.compat.translation import average_unit_amount, stamp
from billing.invoicing.listings import invoices_in_full
from billing.models import Invoice
from catalog.numbers import decimal_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription

# The statuses whose name in this API is not simply ours in lower case.
# A carried invoice shows as paid: its amount has moved to the next invoice, so nothing is owed on it.
STATUSES = {"HELD": "draft", "CARRIED": "paid"}


class LineAnswer(Answer):
    """One line of an invoice."""

    id: str
    kind: str
    """What the line is for: `base` (a fee in advance), `usage`, `true_up` (the shortfall from a minimum
    commitment), `one_off`, `discount` or `invoiced` (takes off what threshold invoices have already billed).
    Old invoices can also have `unused_time` and `to_balance`.
    """
    price_id: str | None
    """The price that the line bills, or null for a line with no price, such as a discount."""
    description: str
    quantity: str
    """The quantity, as a decimal string."""
    unit_amount: str
    """The line's `total` divided by its quantity, as a decimal string in minor units. For a price with tiers
    or packages, it is an average.
    """
    total: int
    """The line's amount, in minor units. A discount is negative."""


class InvoiceAnswer(Answer):
    """An invoice."""

    id: str
    number: int
    """The invoice's number. A store's numbers run without gaps."""
    status: str
    """`open`, `paid`, `void`, `uncollectible` or `draft`. An invoice that is too small to charge shows as
    `paid`, because its amount moves to the next invoice. An invoice that is over the limit for one charge
    shows as `draft`.
    """
    customer_id: str
    subscription_id: str
    order_id: str
    """The order that created the subscription. It is empty for a subscription that another API created."""
    currency: str
    """The currency's three-letter code."""
    subtotal: int
    """The amount after any discount and before tax, in minor units."""
    tax_total: int
    """The tax, in minor units."""
    total: int
    """The subtotal plus tax, plus any amount carried from earlier invoices that were too small to charge, in
    minor units. Account credit has not been taken off.
    """
    line_items: list[LineAnswer]
    """The invoice's lines."""
    period_start: Timestamp
    """The start of the period that the invoice is for."""
    period_end: Timestamp
    """The end of the period that the invoice is for."""
    created_at: Timestamp
    updated_at: Timestamp
    """When the invoice was paid, or else when it was issued."""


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
                quantity=decimal_text(line.quantity),
                unit_amount=decimal_text(average_unit_amount(line.line)),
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
        return paginate(_invoices().filter(store=self.store), query, present_invoice)


class InvoiceDetail(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.find(_invoices(), invoice_id))


class SubscriptionInvoices(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, subscription_id: str, query: ListQuery) -> Listing[InvoiceAnswer]:
        """List a subscription's invoices"""
        return paginate(
            _invoices().filter(subscription=self.find(Subscription.objects, subscription_id)),
            query,
            present_invoice,
        )
