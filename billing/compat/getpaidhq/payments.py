"""GetPaidHQ's routes for reading payments. A payment is stored as an `Attempt` on an invoice."""

from django.db.models import QuerySet

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
from billing.compat.translation import stamp
from billing.invoicing.orders import attempts_with_payment_status
from billing.models import Attempt
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription

# GetPaidHQ's status for each of our payment statuses. Any other is "pending".
STATUSES = {"COMPLETED": "succeeded", "DISPUTED": "succeeded", "REFUNDED": "refunded", "FAILED": "failed"}


class PaymentAnswer(Answer):
    """One attempt to pay an invoice. Each retry is a payment of its own."""

    id: str
    status: str
    """`pending` (the outcome is not known yet), `succeeded`, `failed` or `refunded` (in full or in part). A
    disputed payment shows as `succeeded`.
    """
    amount: int
    """The amount that was charged or attempted, in minor units. A refund does not lower it."""
    currency: str
    """The currency's three-letter code."""
    invoice_id: str
    subscription_id: str
    order_id: str
    """The order that created the subscription. It is empty for a subscription that another API created."""
    psp_id: str
    """The payment gateway: `sandbox`, `stripe`, or `manual` for a transfer."""
    reference: str
    """The gateway's reference for the payment. It is empty if there is none."""
    psp_fee: int = 0
    """Always 0, because Meterbook does not record the gateway's fees."""
    platform_fee: int = 0
    """Always 0, because Meterbook takes no fee."""
    net_amount: int
    """Always equal to `amount`, because both fees are 0."""
    metadata: dict[str, str] = {}
    """Always empty."""
    created_at: Timestamp
    updated_at: Timestamp
    """When the invoice was paid if this payment succeeded, and otherwise when the payment was created."""


def _payments() -> QuerySet[Attempt]:
    return attempts_with_payment_status().select_related("invoice__subscription")


def present_payment(attempt: Attempt) -> PaymentAnswer:
    invoice = attempt.invoice
    assert invoice
    paid_at = invoice.paid_at if attempt.status == Attempt.Status.SUCCEEDED else None
    return PaymentAnswer(
        id=attempt.public_id,
        status=STATUSES.get(vars(attempt)["payment_status"], "pending"),
        amount=attempt.amount,
        currency=attempt.currency,
        invoice_id=invoice.public_id,
        subscription_id=invoice.subscription.public_id,
        order_id=invoice.subscription.order_id,
        psp_id=attempt.gateway,
        reference=attempt.reference,
        net_amount=attempt.amount,
        created_at=stamp(attempt.created_at),
        updated_at=stamp(paid_at or attempt.created_at),
    )


class Payments(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, query: ListQuery) -> Listing[PaymentAnswer]:
        """List payments"""
        return paginate(_payments().filter(store=self.store), query, present_payment)


class PaymentDetail(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, payment_id: str) -> PaymentAnswer:
        """Read a payment"""
        return present_payment(self.find(_payments(), payment_id))


class SubscriptionPayments(GetPaidHqView):
    @endpoint(Scope.ORDERS_READ)
    def get(self, subscription_id: str, query: ListQuery) -> Listing[PaymentAnswer]:
        """List a subscription's payments"""
        subscription = self.find(Subscription.objects, subscription_id)
        return paginate(_payments().filter(subscription=subscription), query, present_payment)
