from typing import Annotated, Literal

from django.db.models import Q, QuerySet
from msgspec import Meta

from billing.api.subscriptions import CustomerSummary
from billing.bill import Kind
from billing.invoicing.numbering import invoices_numbered
from billing.invoicing.orders import orders
from billing.models import Attempt, Invoice, Refund
from billing.payments.by_hand import settle_payment, settle_refund
from billing.payments.refunds import refund_invoice
from catalog.foundation.refusals import NotFound
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Direction, Page, PageQuery, StoreApiView, paginate, sort
from catalog.stores.api.types import (
    LARGEST_SAFE_INTEGER,
    CamelAnswer,
    CamelBody,
    Timestamp,
    given,
    stamp,
    text,
)
from catalog.stores.tokens import Scope

OrderStatus = Literal["PENDING", "PROCESSING", "COMPLETED", "CANCELLED", "FAILED", "REFUNDED", "CHARGEBACK"]
PAYMENT_STATUSES = {
    Attempt.Status.SUCCEEDED: "COMPLETED",
    Attempt.Status.DECLINED: "FAILED",
    Attempt.Status.TOO_SMALL: "FAILED",
    Attempt.Status.TOO_LARGE: "FAILED",
    Attempt.Status.BLOCKED: "FAILED",
    Attempt.Status.ABANDONED: "CANCELLED",
}


class NewRefund(CamelBody):
    amount: (
        Annotated[int, Meta(ge=1, le=LARGEST_SAFE_INTEGER, description="All that is left by default.")] | None
    ) = None
    reason: Refund.Reason = Refund.Reason.REQUESTED_BY_CUSTOMER
    lines: (
        Annotated[
            list[int],
            Meta(max_length=2000, description="Indexes into the invoice's lines, from 0. All by default."),
        ]
        | None
    ) = None


class Verdict(CamelBody):
    paid: Annotated[bool, Meta(description="Whether the money moved.")]
    reason: Annotated[str, text(200, 1)]


class OrderQuery(PageQuery):
    status: OrderStatus | None = None
    search: str = ""
    sort: Direction = "desc"


class RefundQuery(PageQuery):
    status: Refund.Status | None = None
    sort: Direction = "desc"


class PaymentSummary(CamelAnswer):
    id: str
    reference_id: str | None
    status: str
    psp_provider: str
    total_amount: int
    tax_amount: int
    created_at: Timestamp


class OrderSummary(CamelAnswer):
    id: str
    order_number: str
    invoice_id: str
    amount: int
    currency: str
    customer: CustomerSummary


class OrderAnswer(OrderSummary):
    status: OrderStatus
    subscription_id: str
    discounted: bool
    discount_code: str | None
    payment: PaymentSummary | None
    created_at: Timestamp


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


def _orders() -> QuerySet[Invoice]:
    return orders().select_related("customer", "subscription").prefetch_related("attempts", "lines")


def _refunds() -> QuerySet[Refund]:
    return Refund.objects.select_related("invoice__customer", "credit_note", "repayment")


def _summary(invoice: Invoice) -> OrderSummary:
    return OrderSummary(
        id=invoice.order_id,
        order_number=str(invoice),
        invoice_id=invoice.public_id,
        amount=invoice.total,
        currency=invoice.currency,
        customer=CustomerSummary(id=invoice.customer.public_id, email=invoice.customer.email),
    )


def present_payment(attempt: Attempt, invoice: Invoice | None) -> PaymentSummary:
    return PaymentSummary(
        id=attempt.public_id,
        reference_id=attempt.reference or None,
        status=PAYMENT_STATUSES.get(Attempt.Status(attempt.status), "PROCESSING"),
        psp_provider=attempt.gateway.upper(),
        total_amount=attempt.amount,
        tax_amount=invoice.tax_amount if invoice else 0,
        created_at=stamp(attempt.created_at),
    )


def present_order(invoice: Invoice) -> OrderAnswer:
    attempt, bill = max(invoice.attempts.all(), key=lambda attempt: attempt.pk, default=None), invoice.bill
    discount = bill.terms.discount if bill.amount_of(Kind.DISCOUNT) else None
    return OrderAnswer(
        **given(_summary(invoice)),
        status=vars(invoice)["order_status"],
        subscription_id=invoice.subscription.public_id,
        discounted=discount is not None,
        discount_code=discount.code if discount else None,
        payment=present_payment(attempt, invoice) if attempt else None,
        created_at=stamp(invoice.issued_at),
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
        order=_summary(refund.invoice),
        created_at=stamp(refund.created_at),
    )


class OrderView(StoreApiView):
    def order(self, order_id: str) -> Invoice:
        try:
            return self.find(_orders(), order_id.replace("ord_", "inv_", 1))
        except NotFound:
            raise NotFound(f"order '{order_id[:64]}' not found") from None


class Orders(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: OrderQuery) -> Page[OrderAnswer]:
        """List orders: one for each invoice"""
        rows = _orders().filter(store=self.store)
        if query.status:
            rows = rows.filter(Q(order_status=query.status))
        if word := query.search:
            rows = rows.filter(
                invoices_numbered(word)
                | Q(customer__email__icontains=word)
                | Q(public_id=word.replace("ord_", "inv_"))
            )
        return paginate(sort(rows, "number", query.sort), query, present_order)


class OrderDetail(OrderView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, order_id: str) -> OrderAnswer:
        """Read an order"""
        return present_order(self.order(order_id))


class OrderRefunds(OrderView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, order_id: str) -> list[RefundAnswer]:
        """List an order's refunds"""
        return [
            present_refund(refund)
            for refund in _refunds().filter(invoice=self.order(order_id)).order_by("-pk")
        ]


class RefundOrder(OrderView):
    @endpoint(Scope.REFUNDS_WRITE, status=201, calls_gateway=True)
    def post(self, order_id: str, body: NewRefund) -> RefundAnswer:
        """Refund an order, in full or in part

        An invoice's id works too. The amount includes tax, and is spread over the `lines` in proportion.
        A completed refund has a credit note.
        """
        refund = refund_invoice(self.order(order_id), body.amount, body.reason, self.store.now(), body.lines)
        return present_refund(_refunds().get(pk=refund.pk))


class Refunds(StoreApiView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, query: RefundQuery) -> Page[RefundAnswer]:
        """List refunds"""
        refunds = _refunds().filter(store=self.store, **({"status": query.status} if query.status else {}))
        return paginate(sort(refunds, "created_at", query.sort), query, present_refund)


class RefundDetail(StoreApiView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, refund_id: str) -> RefundAnswer:
        """Read a refund"""
        return present_refund(self.find(_refunds(), refund_id))


class SettleRefund(StoreApiView):
    @endpoint(Scope.REFUNDS_WRITE, calls_gateway=True)
    def post(self, refund_id: str, body: Verdict) -> RefundAnswer:
        """Say what became of a refund that the gateway gives no answer on"""
        refund = settle_refund(self.find(Refund.objects, refund_id), body.paid, body.reason, self.store.now())
        return present_refund(_refunds().get(pk=refund.pk))


class SettlePayment(StoreApiView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, payment_id: str, body: Verdict) -> PaymentSummary:
        """Say what became of a payment whose outcome stays unknown

        Look in Stripe first. If it was not paid, the card is charged again, and no retry is used up.
        """
        attempt = settle_payment(
            self.find(Attempt.objects, payment_id), body.paid, body.reason, self.store.now()
        )
        return present_payment(attempt, attempt.invoice)
