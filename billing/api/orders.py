from typing import Annotated

from django.db.models import Q
from msgspec import Meta

from billing.api.order_answers import (
    OrderAnswer,
    OrderStatus,
    PaymentSummary,
    RefundAnswer,
    orders_in_full,
    present_order,
    present_payment,
    present_refund,
    refunds_in_full,
)
from billing.invoicing.numbering import invoices_numbered
from billing.models import Attempt, Invoice, Refund
from billing.payments.by_hand import settle_payment, settle_refund
from billing.payments.refunds import refund_invoice
from catalog.foundation.refusals import NotFound
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import DatedQuery, Direction, Page, StoreApiView, paginate, sort
from catalog.stores.api.types import (
    LARGEST_SAFE_INTEGER,
    CamelBody,
    text,
)
from catalog.stores.tokens import Scope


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


class OrderQuery(DatedQuery):
    status: OrderStatus | None = None
    search: str = ""
    sort: Direction = "desc"


class RefundQuery(DatedQuery):
    status: Refund.Status | None = None
    sort: Direction = "desc"


class OrderView(StoreApiView):
    def order(self, order_id: str) -> Invoice:
        try:
            return self.find(orders_in_full(), order_id.replace("ord_", "inv_", 1))
        except NotFound:
            raise NotFound(f"order '{order_id[:64]}' not found") from None


class Orders(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: OrderQuery) -> Page[OrderAnswer]:
        """List orders: one for each invoice"""
        rows = orders_in_full().filter(query.within("issued_at"), store=self.store)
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
            for refund in refunds_in_full().filter(invoice=self.order(order_id)).order_by("-pk")
        ]


class RefundOrder(OrderView):
    @endpoint(Scope.REFUNDS_WRITE, status=201, calls_gateway=True)
    def post(self, order_id: str, body: NewRefund) -> RefundAnswer:
        """Refund an order, in full or in part

        An invoice's id works too. The amount includes tax, and is spread over the `lines` in proportion.
        A completed refund has a credit note.
        """
        refund = refund_invoice(self.order(order_id), body.amount, body.reason, self.store.now(), body.lines)
        return present_refund(refunds_in_full().get(pk=refund.pk))


class Refunds(StoreApiView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, query: RefundQuery) -> Page[RefundAnswer]:
        """List refunds"""
        refunds = refunds_in_full().filter(
            query.within("created_at"), store=self.store, **({"status": query.status} if query.status else {})
        )
        return paginate(sort(refunds, "created_at", query.sort), query, present_refund)


class RefundDetail(StoreApiView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, refund_id: str) -> RefundAnswer:
        """Read a refund"""
        return present_refund(self.find(refunds_in_full(), refund_id))


class SettleRefund(StoreApiView):
    @endpoint(Scope.REFUNDS_WRITE, calls_gateway=True)
    def post(self, refund_id: str, body: Verdict) -> RefundAnswer:
        """Say what became of a refund that the gateway gives no answer on"""
        refund = settle_refund(self.find(Refund.objects, refund_id), body.paid, body.reason, self.store.now())
        return present_refund(refunds_in_full().get(pk=refund.pk))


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
