"""Orders, payments and refunds, as Pandabase shows them."""

from fractions import Fraction
from typing import Annotated, Literal, TypeVar

from django.db.models import Prefetch, QuerySet
from msgspec import Meta

from billing.api.subscriptions import CustomerSummary
from billing.bill import CHARGES, Kind
from billing.invoicing.orders import orders
from billing.models import Attempt, Invoice, InvoiceLine, Refund
from catalog.stores.api.types import (
    CamelAnswer,
    Number,
    Timestamp,
    given,
    number,
    stamp,
    together,
)

M = TypeVar("M", Attempt, Refund)

OrderStatus = Literal["PENDING", "PROCESSING", "COMPLETED", "CANCELLED", "FAILED", "REFUNDED", "CHARGEBACK"]
PAYMENT_STATUSES = {
    Attempt.Status.SUCCEEDED: "COMPLETED",
    Attempt.Status.DECLINED: "FAILED",
    Attempt.Status.TOO_SMALL: "FAILED",
    Attempt.Status.TOO_LARGE: "FAILED",
    Attempt.Status.BLOCKED: "FAILED",
    Attempt.Status.ABANDONED: "CANCELLED",
}


class Presentment(CamelAnswer):
    """Null, since a customer always pays in the invoice's own currency."""

    presentment_currency: str | None = None
    presentment_amount: int | None = None
    exchange_rate: str | None = None


class PaymentMethodSummary(CamelAnswer):
    type: str
    card_brand: str | None
    card_last_four: str | None


class PaymentSummary(Presentment):
    id: str
    reference_id: str | None
    status: str
    psp_provider: str
    amount: Annotated[int, Meta(description="Before tax.")] = 0
    discount_amount: int = 0
    total_amount: int
    tax_amount: int
    platform_fee_amount: int = 0
    psp_fee_amount: Annotated[int, Meta(description="0: the gateway's fees are not known here.")] = 0
    settled_amount: int = 0
    payment_method: PaymentMethodSummary | None = None
    coupon_code: str | None = None
    tax_id: str | None = None
    created_at: Timestamp


class NamedCustomer(CustomerSummary):
    first_name: str = ""
    last_name: str = ""
    guest: bool = False


class OrderSummary(CamelAnswer):
    id: str
    order_number: str
    invoice_id: str
    status: OrderStatus = "PENDING"
    amount: int
    currency: str
    customer: NamedCustomer


class OrderItem(CamelAnswer):
    id: str
    product_id: str | None
    variant_id: str | None = None
    name: str
    quantity: Number
    price: Annotated[
        int, Meta(description="For each one where that is a whole amount, and otherwise for all.")
    ]
    amount: int


class OrderAddress(CamelAnswer):
    id: str
    address_line1: str
    address_line2: str | None
    city: str
    state: str
    postal_code: str
    country: str


class OrderAnswer(together(OrderSummary, Presentment)):  # type: ignore[misc]
    subscription_id: str
    discounted: bool
    discount_code: str | None
    payment: PaymentSummary | None
    items: list[OrderItem] = []
    billing_address: OrderAddress | None = None
    custom_fields: dict[str, str] | None = None
    metadata: dict[str, str] | None = None
    return_url: str | None = None
    licenses: list[str] = []
    created_at: Timestamp
    updated_at: Timestamp = ""


class RefundAnswer(CamelAnswer):
    id: str
    amount: Annotated[int, Meta(description="What goes back in money.")]
    credit_amount: Annotated[int, Meta(description="What goes back to the customer's credits.")] = 0
    status: str
    reason: str
    failure: str | None
    credit_note_id: str | None
    order: OrderSummary
    created_at: Timestamp
    updated_at: Timestamp = ""


def orders_in_full() -> QuerySet[Invoice]:
    related = "attempts__card", "lines__product", "lines__price__product", "credit_notes"
    return orders().select_related("customer", "subscription__checkout").prefetch_related(*related)


def with_orders(rows: QuerySet[M]) -> QuerySet[M]:
    return rows.prefetch_related(Prefetch("invoice", orders().select_related("customer")), "invoice__lines")


def refunds_in_full() -> QuerySet[Refund]:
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
        settled_amount=attempt.amount * (attempt.status == Attempt.Status.SUCCEEDED),
        payment_method=method,
        coupon_code=_coupon_code(invoice) if invoice else None,
        tax_id=(invoice and invoice.buyer.tax_id) or None,
        created_at=stamp(attempt.created_at),
    )


def _item(line: InvoiceLine) -> OrderItem:
    product = line.price.product if line.price else line.product
    each = Fraction(line.amount) / Fraction(line.quantity) if line.quantity > 0 else None
    return OrderItem(
        id=line.public_id,
        product_id=product.public_id if product else None,
        name=line.description,
        quantity=number(line.quantity),
        price=int(each) if each is not None and each.denominator == 1 else line.amount,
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
        items=[_item(line) for line in invoice.lines.all() if line.kind in CHARGES],
        billing_address=_address(invoice),
        metadata=invoice.subscription.metadata or None,
        return_url=(checkout and checkout.return_url) or None,
        created_at=stamp(invoice.issued_at),
        updated_at=stamp(max([invoice.issued_at, *filter(None, times)])),
    )


def present_refund(refund: Refund) -> RefundAnswer:
    return RefundAnswer(
        id=refund.public_id,
        amount=refund.amount,
        credit_amount=refund.credit_amount,
        status=refund.status,
        reason=refund.reason,
        failure=refund.message or None,
        credit_note_id=refund.credit_note.public_id if refund.credit_note else None,
        order=present_order_summary(refund.invoice),
        created_at=stamp(refund.created_at),
        updated_at=stamp(
            refund.failed_at or (refund.credit_note and refund.credit_note.issued_at) or refund.created_at
        ),
    )
