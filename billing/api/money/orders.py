"""The Store API's routes for orders and refunds, and for settling a payment or a refund by hand."""

from typing import Annotated

from django.db.models import Q
from msgspec import Meta

from billing.api.money.order_answers import (
    OrderAnswer,
    OrderStatus,
    PaymentSummary,
    RefundAnswer,
    orders_with_related,
    present_order,
    present_payment,
    present_refund,
    refunds_with_related,
)
from billing.invoicing.numbering import invoice_number_filter
from billing.models import Attempt, Invoice, Refund
from billing.payments.manual_settlement import settle_payment, settle_refund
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
    """A new refund. An empty body refunds all that is left of the invoice."""

    amount: Annotated[int, Meta(ge=1, le=LARGEST_SAFE_INTEGER)] | None = None
    """The amount to refund, in minor units, with tax. By default it is all that is left of the `lines`."""
    reason: Refund.Reason = Refund.Reason.REQUESTED_BY_CUSTOMER
    """Why the refund is made."""
    lines: Annotated[list[int], Meta(max_length=2000)] | None = None
    """The lines to refund, as positions in the invoice's `lines`, from 0. Each must be a fee, usage, a
    true-up or a one-off charge. By default the refund covers all of those, and any carried amount.
    """


class Verdict(CamelBody):
    """What you have found out about a payment or a refund whose outcome is unknown."""

    paid: bool
    """Whether the money moved, according to the gateway's own records."""
    reason: Annotated[str, text(200, 1)]
    """How you know, for the record."""


class OrderQuery(DatedQuery):
    status: OrderStatus | None = None
    """Lists only orders with this status."""
    search: str = ""
    """Lists only orders with this id, invoice number or reference, or whose customer's email contains this
    text.
    """
    sort: Direction = "desc"
    """The direction to sort in, by invoice number."""


class RefundQuery(DatedQuery):
    status: Refund.Status | None = None
    """Lists only refunds with this status."""
    sort: Direction = "desc"
    """The direction to sort in, by time of creation."""


class OrderView(StoreApiView):
    def order(self, order_id: str) -> Invoice:
        """Finds an order by its own id or by its invoice's. The two differ only in their prefix."""
        try:
            return self.find(orders_with_related(), order_id.replace("ord_", "inv_", 1))
        except NotFound:
            raise NotFound(f"order '{order_id[:64]}' not found") from None


class Orders(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: OrderQuery) -> Page[OrderAnswer]:
        """List orders: one for each invoice"""
        rows = orders_with_related().filter(query.within("issued_at"), store=self.store)
        if query.status:
            rows = rows.filter(Q(order_status=query.status))
        if word := query.search:
            rows = rows.filter(
                invoice_number_filter(word)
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
            for refund in refunds_with_related().filter(invoice=self.order(order_id)).order_by("-pk")
        ]


class RefundOrder(OrderView):
    @endpoint(Scope.REFUNDS_WRITE, status=201, calls_gateway=True)
    def post(self, order_id: str, body: NewRefund) -> RefundAnswer:
        """Refund an order, in full or in part

        The path takes an invoice's id too. The amount includes tax, and is spread over the `lines` in
        proportion. A refund gets a credit note when it completes.
        """
        refund = refund_invoice(self.order(order_id), body.amount, body.reason, self.store.now(), body.lines)
        return present_refund(refunds_with_related().get(pk=refund.pk))


class Refunds(StoreApiView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, query: RefundQuery) -> Page[RefundAnswer]:
        """List refunds"""
        refunds = refunds_with_related().filter(query.within("created_at"), store=self.store)
        if query.status:
            refunds = refunds.filter(status=query.status)
        return paginate(sort(refunds, "created_at", query.sort), query, present_refund)


class RefundDetail(StoreApiView):
    @endpoint(Scope.REFUNDS_READ)
    def get(self, refund_id: str) -> RefundAnswer:
        """Read a refund"""
        return present_refund(self.find(refunds_with_related(), refund_id))


class SettleRefund(StoreApiView):
    @endpoint(Scope.REFUNDS_WRITE, calls_gateway=True)
    def post(self, refund_id: str, body: Verdict) -> RefundAnswer:
        """Record the outcome of a refund that the gateway gives no answer on

        Look the refund up in Stripe first.
        """
        refund = settle_refund(self.find(Refund.objects, refund_id), body.paid, body.reason, self.store.now())
        return present_refund(refunds_with_related().get(pk=refund.pk))


class SettlePayment(StoreApiView):
    @endpoint(Scope.ORDERS_WRITE, calls_gateway=True)
    def post(self, payment_id: str, body: Verdict) -> PaymentSummary:
        """Record the outcome of a payment that the gateway gives no answer on

        Look the payment up in Stripe first. If you say that it was not paid, the card is charged again, and
        no retry is used up.
        """
        attempt = settle_payment(
            self.find(Attempt.objects, payment_id), body.paid, body.reason, self.store.now()
        )
        return present_payment(attempt, attempt.invoice)
