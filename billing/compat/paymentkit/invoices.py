"""PaymentKit's routes for invoices, and for previewing a subscription's next invoice."""

from datetime import timedelta
from decimal import Decimal
from typing import Annotated, Literal

from django.db.models import Q
from msgspec import Meta

from billing.compat.paymentkit.base import Listing, ListQuery, PaymentKitView, paginate
from billing.compat.paymentkit.subscriptions import (
    SubscriptionAnswer,
    SubscriptionView,
    collection_method,
    present_subscription,
)
from billing.compat.translation import INTERVAL_WORDS, average_unit_amount, stamp
from billing.invoicing.listings import invoices_in_full
from billing.invoicing.quotes import require_projection
from billing.models import Invoice, InvoiceLine
from billing.payments.unpaid_invoices import retry_now
from catalog.currencies import major_text
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope

Status = Invoice.Status
MajorUnits = Annotated[Decimal, Meta(description="In major units.")]

# The invoices that have each of PaymentKit's statuses. No invoice is ever partly paid.
# A carried invoice shows as paid: its amount has moved to the next invoice, so nothing is owed on it.
STATUS_FILTERS = {
    "draft": Q(status=Status.HELD),
    "open": Q(status=Status.OPEN, failures=0),
    "past_due": Q(status=Status.OPEN, failures__gt=0),
    "partially_paid": Q(pk=None),
    "paid": Q(status__in=[Status.PAID, Status.CARRIED]),
    "void": Q(status=Status.VOID),
    "uncollectible": Q(status=Status.UNCOLLECTIBLE),
}
# PaymentKit's `billing_reason` for each kind of invoice.
BILLING_REASONS = {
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
    """Lists only the invoices with this status. No invoice is ever `partially_paid`."""


class ItemAnswer(Answer):
    """One line of an invoice."""

    id: str
    invoice_id: str
    name: str
    """What the line is for."""
    description: str
    """How the amount was worked out, in words. It may be empty."""
    quantity: int
    """The quantity billed, without any fraction."""
    unit_amount: MajorUnits
    """The line's amount divided by its quantity, in major units such as dollars. For a price with tiers or
    batches, it is an average.
    """
    amount: MajorUnits
    """The line's amount in major units such as dollars. A discount is negative."""
    amount_atom: int
    """The same amount in minor units such as cents. Use this one for exact arithmetic."""
    created_at: Timestamp
    updated_at: Timestamp


class InvoiceAnswer(Answer):
    """An invoice."""

    id: str
    invoice_number: int
    """The invoice's number. A store's numbers run without gaps."""
    customer_id: str
    customer_email: str
    """The customer's current email address."""
    subscription_id: str
    status: str
    """`open`, `past_due` (open, and a payment has failed), `paid`, `void`, `uncollectible` or `draft`. An
    invoice that is too small to charge shows as `paid`, because its amount moves to the next invoice. An
    invoice that is over the limit for one charge shows as `draft`.
    """
    billing_reason: str
    """Why the invoice was issued: `subscription_create` (signup), `subscription_cycle` (renewal),
    `subscription_update` (a change, or a cancellation that bills usage), `subscription_threshold` (usage
    reached a threshold) or `manual` (a one-off charge).
    """
    collection_method: str
    """`charge_automatically` if a card is charged, or `send_invoice` if the invoice is paid by transfer."""
    currency: str
    """The currency's three-letter code, in lower case."""
    subtotal_amount_atom: int
    """The amount after any discount and before tax, in minor units."""
    tax_amount_atom: int
    """The tax, in minor units."""
    total_amount_atom: int
    """The subtotal plus tax, plus any amount carried from earlier invoices that were too small to charge, in
    minor units.
    """
    due_amount_atom: int
    """The total less the account credit that was applied, in minor units. Payment does not change it."""
    paid_amount_atom: int
    """The amount paid by card or transfer, in minor units. It does not include account credit."""
    remaining_amount_atom: int
    """The amount that is still owed, in minor units. It is 0 if the invoice is `paid` or `void`."""
    period_start: Timestamp
    """The start of the period that the invoice is for."""
    period_end: Timestamp
    """The end of the period that the invoice is for."""
    items: list[ItemAnswer]
    """The invoice's lines."""
    issued_at: Timestamp
    """When the invoice was issued."""
    due_date: Timestamp
    """When a transfer is due. For an invoice that is charged to a card, it equals `issued_at`."""
    created_at: Timestamp
    updated_at: Timestamp
    """When the invoice was paid, or else when it was issued."""


class PreviewLine(Answer):
    """One line of the next invoice."""

    product_name: str
    """What the line is for, as the invoice will show it."""
    quantity: int
    """The quantity so far, without any fraction."""
    unit_amount_atom: int
    """The line's amount divided by its quantity, in minor units, without any fraction. A rate below one minor
    unit therefore shows as 0.
    """
    amount_atom: int
    """The line's amount, in minor units. A discount is negative."""
    currency: str
    """The currency's three-letter code, in lower case."""
    period_start: Timestamp
    """The start of the period that the line pays for. For a fee in advance, that is the next period."""
    period_end: Timestamp
    """The end of the period that the line pays for."""
    pricing_type: str = "recurring"
    """Always `recurring`."""
    recurring_interval: str
    """The unit of the subscription's billing period: `day`, `week`, `month` or `year`."""
    recurring_interval_count: int
    """How many of `recurring_interval` make one billing period."""


class InvoicePreview(Answer):
    """The next invoice, as it would be if no more usage were reported."""

    line_items: list[PreviewLine]
    """The invoice's lines."""
    subtotal_atom: int
    """The amount after any discount and before tax, in minor units."""
    total_excluding_tax_atom: int
    """`total_atom` less `tax_atom`, in minor units."""
    tax_atom: int
    """The tax, in minor units."""
    total_atom: int
    """The subtotal plus tax, plus any amount carried from earlier invoices that were too small to charge, in
    minor units. Account credit has not been taken off.
    """
    currency: str
    """The currency's three-letter code, in lower case."""
    period_start: Timestamp
    """When the current billing period started."""
    period_end: Timestamp
    """When the current billing period ends."""
    finalized_date: Timestamp
    """When the invoice is expected to be issued. It always equals `period_end`."""
    due_date: Timestamp
    """When payment is expected: `period_end`, plus the days to pay if the invoice is paid by transfer."""


class Preview(Answer):
    """A subscription with a preview of its next invoice."""

    subscription: SubscriptionAnswer
    """The subscription as it is now."""
    upcoming_invoice: InvoicePreview
    """The next invoice, as it would be if no more usage were reported."""


class Collected(Answer):
    """The outcome of charging an invoice."""

    invoice_id: str
    """The invoice that was charged. If the invoice was reissued first, this is the id of its replacement."""
    invoice_status: str
    """That invoice's `status` after the charge."""
    subscription_id: str
    payment_status: str
    """`succeeded`, `failed`, or `processing` if the outcome is not known yet."""
    error_message: str | None
    """The message of the latest payment attempt, such as why it was declined. It is null if the invoice is
    paid, or if no attempt has been made.
    """


def _status(invoice: Invoice) -> str:
    """Returns PaymentKit's status for an invoice. It must agree with the filters at the top of this module."""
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
        unit_amount=Decimal(major_text(average_unit_amount(line.line), invoice.currency)),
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
        billing_reason=BILLING_REASONS[invoice.kind],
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
        invoices = invoices_in_full().filter(STATUS_FILTERS.get(query.status or "", Q()), store=self.store)
        return paginate(invoices, query, present_invoice)


class InvoiceDetail(PaymentKitView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, invoice_id: str) -> InvoiceAnswer:
        """Read an invoice"""
        return present_invoice(self.find(invoices_in_full(), invoice_id))


class Collect(PaymentKitView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, invoice_id: str) -> Collected:
        """Charge an invoice to the saved card now

        The invoice must be open, and not one that is paid by transfer. A failure does not use up one of the
        scheduled retries.
        """
        invoice = retry_now(self.find(invoices_in_full(), invoice_id), self.store.now())
        invoice.refresh_from_db()
        attempt = invoice.attempts.order_by("pk").last()
        paid = _status(invoice) == "paid"
        if paid:
            payment_status = "succeeded"
        elif attempt and attempt.check_at:  # The gateway's answer is still to be fetched.
            payment_status = "processing"
        else:
            payment_status = "failed"
        return Collected(
            invoice_id=invoice.public_id,
            invoice_status=_status(invoice),
            subscription_id=invoice.subscription.public_id,
            payment_status=payment_status,
            error_message=attempt.message if attempt and not paid else None,
        )


class SubscriptionInvoices(SubscriptionView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, subscription_id: str, query: ListQuery) -> Listing[InvoiceAnswer]:
        """List a subscription's invoices"""
        return paginate(
            invoices_in_full().filter(subscription=self.subscription(subscription_id)), query, present_invoice
        )


class SubscriptionPreview(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> Preview:
        """Preview a subscription's next invoice

        The preview is for the usage so far, and changes nothing. It is refused for a cancelled subscription.
        """
        subscription = self.subscription(subscription_id)
        projection = require_projection(subscription, self.store.now())
        period = subscription.period
        bill, currency = projection.bill, subscription.currency.lower()
        lines = [
            PreviewLine(
                product_name=line.description,
                quantity=int(line.quantity),
                unit_amount_atom=int(average_unit_amount(line)),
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
