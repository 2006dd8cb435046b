"""The Store API's routes for reading payments."""

from typing import Literal

from django.db.models import Q, QuerySet

from billing.api.money.order_answers import (
    NamedCustomer,
    OrderSummary,
    PaymentSummary,
    present_order_summary,
    present_payment,
    with_orders,
)
from billing.invoicing.orders import attempts_with_payment_status
from billing.models import Attempt
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import DatedQuery, Direction, Page, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, Timestamp, format_timestamp, given
from catalog.stores.tokens import Scope


class PaymentQuery(DatedQuery):
    status: Literal["PENDING", "PROCESSING", "COMPLETED", "REFUNDED", "DISPUTED", "FAILED"] | None = None
    """Lists only payments with this status."""
    search: str = ""
    """Lists only payments with this id or gateway reference, or whose customer's email contains this text."""
    sort: Direction = "desc"
    """The direction to sort in, by time of creation."""


class DisputeSummary(CamelAnswer):
    """A dispute that the cardholder has raised with their bank."""

    id: str
    """Stripe's id of the dispute."""
    amount: int
    """The disputed amount, in minor units."""
    reason: str
    """The reason as Stripe gives it, such as `fraudulent`."""
    status: str
    """The status as Stripe gives it, such as `needs_response`, `won` or `lost`."""


class PaymentAnswer(PaymentSummary):
    """One attempt to pay an invoice."""

    status: str
    """`PENDING` (waiting for the customer), `PROCESSING`, `COMPLETED`, `FAILED`, `REFUNDED` (in any part) or
    `DISPUTED`.
    """
    country: str | None
    """The buyer's country on the invoice, or null."""
    customer: NamedCustomer
    order: OrderSummary
    dispute: DisputeSummary | None
    """The dispute of the payment, or null if there is none."""
    updated_at: Timestamp
    """When the invoice was paid, if this payment paid it. Otherwise it equals `createdAt`."""
    available_payment_methods: list[str]
    """Always `["card"]`."""
    ip_address: str | None = None
    """Always null, for compatibility with Pandabase."""
    user_agent: str | None = None
    """Always null, for compatibility with Pandabase."""
    geo: dict[str, str] | None = None
    """Always null, for compatibility with Pandabase."""
    network: str | None = None
    """Always null, for compatibility with Pandabase."""
    timeline: list[str] = []
    """Always empty, for compatibility with Pandabase."""


def _payments() -> QuerySet[Attempt]:
    return with_orders(attempts_with_payment_status().select_related("card").prefetch_related("disputes"))


def _present(attempt: Attempt) -> PaymentAnswer:
    invoice, disputes = attempt.invoice, attempt.disputes.all()
    assert invoice
    order = present_order_summary(invoice)
    paid_at = invoice.paid_at if attempt.status == Attempt.Status.SUCCEEDED else None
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
        updated_at=format_timestamp(paid_at or attempt.created_at),
        available_payment_methods=["card"],
    )


class Payments(StoreApiView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: PaymentQuery) -> Page[PaymentAnswer]:
        """List payments: one for each attempt to pay an invoice

        Failed attempts are listed too.
        """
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
