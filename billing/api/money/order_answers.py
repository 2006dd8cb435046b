"""The answers for orders, payments and refunds, in Pandabase's shapes.

An order is an invoice, shown with the state of its payment.
"""

from datetime import datetime
from fractions import Fraction
from typing import Literal, TypeVar

from django.db.models import Prefetch, QuerySet

from billing.api.subscribers.subscriptions import CustomerSummary
from billing.bill import CHARGE_KINDS, Kind
from billing.invoicing.orders import invoices_with_order_status
from billing.models import Attempt, Invoice, InvoiceLine, Refund
from catalog.stores.api.types import (
    CamelAnswer,
    Number,
    Timestamp,
    format_timestamp,
    given,
    number,
    with_fields_of_both,
)

M = TypeVar("M", Attempt, Refund)

OrderStatus = Literal["PENDING", "PROCESSING", "COMPLETED", "CANCELLED", "FAILED", "REFUNDED", "CHARGEBACK"]
# Any other status of an attempt is shown as PROCESSING.
PAYMENT_STATUSES = {
    Attempt.Status.SUCCEEDED: "COMPLETED",
    Attempt.Status.DECLINED: "FAILED",
    Attempt.Status.TOO_SMALL: "FAILED",
    Attempt.Status.TOO_LARGE: "FAILED",
    Attempt.Status.BLOCKED: "FAILED",
    Attempt.Status.ABANDONED: "CANCELLED",
}


class Presentment(CamelAnswer):
    """Pandabase's fields for paying in another currency. A customer always pays in the invoice's."""

    presentment_currency: str | None = None
    """Always null, since a customer pays in the invoice's currency."""
    presentment_amount: int | None = None
    """Always null, since a customer pays in the invoice's currency."""
    exchange_rate: str | None = None
    """Always null, since a customer pays in the invoice's currency."""


class PaymentMethodSummary(CamelAnswer):
    type: str
    """`card`, or `transfer` for an invoice that was marked as paid."""
    card_brand: str | None
    """The card's network, or null if no card is known."""
    card_last_four: str | None
    """The last four digits of the card's number, or null if no card is known."""


class PaymentSummary(Presentment):
    """One attempt to pay an invoice."""

    id: str
    reference_id: str | None
    """The gateway's reference for the payment, or null if it has given none."""
    status: str
    """`PROCESSING`, `COMPLETED`, `FAILED` or `CANCELLED`."""
    psp_provider: str
    """The gateway: `STRIPE`, `SANDBOX`, or `MANUAL` for a transfer."""
    amount: int = 0
    """The invoice's subtotal, in minor units, after any discount and before tax."""
    discount_amount: int = 0
    """The invoice's discount, in minor units."""
    total_amount: int
    """The amount that was asked of the card or paid by transfer, in minor units, with tax and after account
    credit.
    """
    tax_amount: int
    """The invoice's tax, in minor units."""
    platform_fee_amount: int = 0
    """Always 0, since Meterbook takes no fee."""
    psp_fee_amount: int = 0
    """Always 0, since Meterbook does not know the gateway's fees."""
    settled_amount: int = 0
    """`totalAmount` if the payment succeeded, or else 0. Refunds are not taken off."""
    payment_method: PaymentMethodSummary | None = None
    """How the payment was made."""
    coupon_code: str | None = None
    """The code of the coupon that discounted the invoice, or null."""
    tax_id: str | None = None
    """The buyer's tax number on the invoice, or null."""
    created_at: Timestamp


class NamedCustomer(CustomerSummary):
    first_name: str = ""
    last_name: str = ""
    guest: bool = False
    """Always false, for compatibility with Pandabase."""


class OrderSummary(CamelAnswer):
    """An invoice, with the state of its payment."""

    id: str
    order_number: str
    """The invoice's reference as printed, such as `INV-000001`."""
    invoice_id: str
    status: OrderStatus = "PENDING"
    """`COMPLETED` if the invoice is paid, `CANCELLED` if it is void, `PROCESSING` while a payment is in
    flight, `FAILED` after a failed one, and otherwise `PENDING`. It is `REFUNDED` or `CHARGEBACK` once any
    part has been refunded or lost in a dispute.
    """
    amount: int
    """The invoice's total, in minor units, with tax and before account credit."""
    currency: str
    customer: NamedCustomer


class OrderItem(CamelAnswer):
    """One line of the invoice that charges for something."""

    id: str
    product_id: str | None
    """The product that the line is for, or null if it is for none."""
    variant_id: str | None = None
    """Always null, for compatibility with Pandabase."""
    name: str
    quantity: Number
    """The seats or units that the line bills. It is an integer when whole, and otherwise a decimal string."""
    price: int
    """The price of one unit, in minor units, if that is a whole number. Otherwise it equals `amount`."""
    amount: int
    """The line's amount, in minor units, before any discount."""


class OrderAddress(CamelAnswer):
    """The buyer's address, as it is on the invoice."""

    id: str
    address_line1: str
    address_line2: str | None
    """The second line of the address, or null."""
    city: str
    state: str
    postal_code: str
    country: str


class OrderAnswer(with_fields_of_both(OrderSummary, Presentment)):  # type: ignore[misc]
    """An invoice, with the state of its payment."""

    subscription_id: str
    discounted: bool
    """Whether a coupon discounted the invoice."""
    discount_code: str | None
    """The code of that coupon, or null."""
    payment: PaymentSummary | None
    """The latest attempt to pay the invoice, or null if there has been none."""
    items: list[OrderItem] = []
    billing_address: OrderAddress | None = None
    """The buyer's address on the invoice, or null if it has none."""
    custom_fields: dict[str, str] | None = None
    """Always null, for compatibility with Pandabase."""
    metadata: dict[str, str] | None = None
    """The subscription's metadata, or null if it has none."""
    return_url: str | None = None
    """The checkout's `return_url`, in the first order of a subscription that had one. Otherwise it
    is null.
    """
    licenses: list[str] = []
    """Always empty, for compatibility with Pandabase."""
    created_at: Timestamp
    updated_at: Timestamp = ""
    """The time of the latest payment, attempt or credit note, or else of the invoice's issue."""


class RefundAnswer(CamelAnswer):
    id: str
    amount: int
    """The part that is refunded in money, in minor units, with tax."""
    credit_amount: int = 0
    """The part that is returned to the account credit that had paid it, in minor units."""
    status: str
    """`PENDING`, `COMPLETED` or `FAILED`."""
    reason: str
    """`REQUESTED_BY_CUSTOMER`, `DUPLICATE` or `FRAUDULENT`."""
    lines: list[int] | None = None
    """The positions of the invoice's lines that the refund was asked for, from 0. It is null if none were
    named.
    """
    failure: str | None
    """The gateway's message about a refund that has not gone through, or null."""
    credit_note_id: str | None
    """The refund's credit note, or null if the refund has not completed."""
    order: OrderSummary
    created_at: Timestamp
    updated_at: Timestamp = ""
    """When the refund failed or completed, or else when it was created."""


def orders_with_related() -> QuerySet[Invoice]:
    """Returns orders with everything that `present_order` reads, so that a list needs no query per row."""
    related = "attempts__card", "lines__product", "lines__price__product", "credit_notes"
    return (
        invoices_with_order_status()
        .select_related("customer", "subscription__checkout")
        .prefetch_related(*related)
    )


def with_orders(rows: QuerySet[M]) -> QuerySet[M]:
    """Prefetches each payment's or refund's invoice, with what `present_order_summary` reads."""
    return rows.prefetch_related(
        Prefetch("invoice", invoices_with_order_status().select_related("customer")), "invoice__lines"
    )


def refunds_with_related() -> QuerySet[Refund]:
    """Returns refunds with everything that `present_refund` reads."""
    return with_orders(Refund.objects.select_related("credit_note", "repayment"))


def present_order_summary(invoice: Invoice) -> OrderSummary:
    who = invoice.customer
    return OrderSummary(
        id=invoice.order_id,
        order_number=str(invoice),
        invoice_id=invoice.public_id,
        status=vars(invoice).get("order_status", "PENDING"),
        amount=invoice.total,
        currency=invoice.currency,
        customer=NamedCustomer(
            id=who.public_id, email=who.email, first_name=who.first_name, last_name=who.last_name
        ),
    )


def _coupon_code(invoice: Invoice) -> str | None:
    """Returns the code of the invoice's coupon, if it took anything off."""
    bill = invoice.bill
    return bill.terms.discount.code if bill.terms.discount and bill.amount_of(Kind.DISCOUNT) else None


def present_payment(attempt: Attempt, invoice: Invoice | None) -> PaymentSummary:
    card = attempt.card
    method = PaymentMethodSummary(
        type="transfer" if attempt.gateway == "manual" else "card",
        card_brand=card.brand if card else None,
        card_last_four=card.last_four if card else None,
    )
    return PaymentSummary(
        id=attempt.public_id,
        reference_id=attempt.reference or None,
        status=PAYMENT_STATUSES.get(Attempt.Status(attempt.status), "PROCESSING"),
        psp_provider=attempt.gateway.upper(),
        amount=invoice.subtotal if invoice else attempt.amount,
        discount_amount=-invoice.bill.amount_of(Kind.DISCOUNT) if invoice else 0,
        total_amount=attempt.amount,
        tax_amount=invoice.tax_amount if invoice else 0,
        settled_amount=attempt.amount if attempt.status == Attempt.Status.SUCCEEDED else 0,
        payment_method=method,
        coupon_code=_coupon_code(invoice) if invoice else None,
        tax_id=invoice.buyer.tax_id if invoice and invoice.buyer.tax_id else None,
        created_at=format_timestamp(attempt.created_at),
    )


def _item(line: InvoiceLine) -> OrderItem:
    product = line.price.product if line.price else line.product
    unit_price = Fraction(line.amount) / Fraction(line.quantity) if line.quantity > 0 else None
    return OrderItem(
        id=line.public_id,
        product_id=product.public_id if product else None,
        name=line.description,
        quantity=number(line.quantity),
        price=int(unit_price) if unit_price is not None and unit_price.denominator == 1 else line.amount,
        amount=line.amount,
    )


def _address(invoice: Invoice) -> OrderAddress | None:
    at = invoice.buyer.address
    address = OrderAddress(
        id=invoice.public_id.replace("inv_", "badr_"),
        address_line1=at.line1,
        address_line2=at.line2 or None,
        city=at.city,
        state=at.region,
        postal_code=at.postal_code,
        country=at.country,
    )
    return address if at.lines() else None


def present_order(invoice: Invoice) -> OrderAnswer:
    attempt = max(invoice.attempts.all(), key=lambda attempt: attempt.pk, default=None)
    checkout = (
        getattr(invoice.subscription, "checkout", None) if invoice.kind == Invoice.Kind.SIGNUP else None
    )
    times = (
        invoice.paid_at,
        attempt.created_at if attempt else None,
        *(note.issued_at for note in invoice.credit_notes.all()),
    )
    return OrderAnswer(
        **given(present_order_summary(invoice)),
        subscription_id=invoice.subscription.public_id,
        discounted=_coupon_code(invoice) is not None,
        discount_code=_coupon_code(invoice),
        payment=present_payment(attempt, invoice) if attempt else None,
        items=[_item(line) for line in invoice.lines.all() if line.kind in CHARGE_KINDS],
        billing_address=_address(invoice),
        metadata=invoice.subscription.metadata or None,
        return_url=checkout.return_url if checkout and checkout.return_url else None,
        created_at=format_timestamp(invoice.issued_at),
        updated_at=format_timestamp(max([invoice.issued_at, *filter(None, times)])),
    )


def _last_changed_at(refund: Refund) -> datetime:
    if refund.failed_at:
        return refund.failed_at
    return refund.credit_note.issued_at if refund.credit_note else refund.created_at


def present_refund(refund: Refund) -> RefundAnswer:
    return RefundAnswer(
        id=refund.public_id,
        amount=refund.amount,
        credit_amount=refund.credit_amount,
        status=refund.status,
        reason=refund.reason,
        lines=refund.lines,
        failure=refund.message or None,
        credit_note_id=refund.credit_note.public_id if refund.credit_note else None,
        order=present_order_summary(refund.invoice),
        created_at=format_timestamp(refund.created_at),
        updated_at=format_timestamp(_last_changed_at(refund)),
    )
