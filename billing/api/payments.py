from typing import Literal

from django.db.models import Q, QuerySet

from billing.api.order_answers import (
    NamedCustomer,
    OrderSummary,
    PaymentSummary,
    present_order_summary,
    present_payment,
    with_orders,
)
from billing.invoicing.orders import payments
from billing.models import Attempt
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import DatedQuery, Direction, Page, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, Timestamp, given, stamp
from catalog.stores.tokens import Scope


class PaymentQuery(DatedQuery):
    status: Literal["PENDING", "PROCESSING", "COMPLETED", "REFUNDED", "DISPUTED", "FAILED"] | None = None
    search: str = ""
    sort: Direction = "desc"


class DisputeSummary(CamelAnswer):
    id: str
    amount: int
    reason: str
    status: str


class PaymentAnswer(PaymentSummary):
    country: str | None
    customer: NamedCustomer
    order: OrderSummary
    dispute: DisputeSummary | None
    updated_at: Timestamp
    available_payment_methods: list[str]
    # Pandabase's, for what is not recorded here.
    ip_address: str | None = None
    user_agent: str | None = None
    geo: dict[str, str] | None = None
    network: str | None = None
    timeline: list[str] = []


def _payments() -> QuerySet[Attempt]:
    return with_orders(payments().select_related("card").prefetch_related("disputes"))


def _present(attempt: Attempt) -> PaymentAnswer:
    invoice, disputes = attempt.invoice, attempt.disputes.all()
    assert invoice
    order, paid_at = (
        present_order_summary(invoice),
        attempt.status == Attempt.Status.SUCCEEDED and invoice.paid_at,
    )
    summary = given(present_payment(attempt, invoice))
    summary["status"] = vars(attempt)["payment_status"]
    return PaymentAnswer(
        **summary,
        country=invoice.buyer.address.country or None,
        customer=order.customer,
        order=order,
        dispute=next(
            (
                DisputeSummary(id=each.reference, amount=each.amount, reason=each.reason, status=each.status)
                for each in disputes
            ),
            None,
        ),
        updated_at=stamp(paid_at or attempt.created_at),
        available_payment_methods=["card"],
    )


class Payments(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: PaymentQuery) -> Page[PaymentAnswer]:
        """List payments: one for each try at paying an invoice"""
        rows = _payments().filter(query.within("created_at"), store=self.store)
        if query.status:
            rows = rows.filter(Q(payment_status=query.status))
        if word := query.search:
            rows = rows.filter(
                Q(public_id=word) | Q(reference=word) | Q(invoice__customer__email__icontains=word)
            )
        return paginate(rows.order_by("pk" if query.sort == "asc" else "-pk"), query, _present)


class PaymentDetail(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, payment_id: str) -> PaymentAnswer:
        """Read a payment"""
        return _present(self.find(_payments(), payment_id))
