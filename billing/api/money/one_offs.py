"""The Store API's routes for one-off charges on a subscription."""

from typing import Annotated

from django.db.models import QuerySet
from msgspec import Meta

from billing.api.subscribers.subscriptions import SubscriptionView
from billing.models import OneOff
from billing.selling.one_offs import add_charge, delete_charge
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, paginate
from catalog.stores.api.types import (
    LARGEST_SAFE_INTEGER,
    CamelAnswer,
    CamelBody,
    Name,
    Timestamp,
    format_timestamp,
)
from catalog.stores.tokens import Scope


class NewOneOff(CamelBody):
    """A new one-off charge."""

    description: Name
    """The text of the invoice line."""
    amount: Annotated[int, Meta(ge=1, le=LARGEST_SAFE_INTEGER)]
    """The charge in minor units of the subscription's currency. It is before tax, unless the subscription's
    prices include tax.
    """
    invoice_now: bool = False
    """Whether the charge gets an invoice of its own at once, instead of joining the next renewal. If that
    invoice is never paid, the subscription is cancelled.
    """


class OneOffAnswer(CamelAnswer):
    """A one-off charge."""

    id: str
    subscription_id: str
    description: str
    amount: int
    """The charge, in minor units."""
    currency: str
    status: str
    """`WAITING` for the next invoice, `INVOICED`, or `FORGONE` if the subscription ended without one."""
    invoice_id: str | None
    """The invoice that has the charge, or null if none does."""
    created_at: Timestamp


def present_one_off(charge: OneOff) -> OneOffAnswer:
    return OneOffAnswer(
        id=charge.public_id,
        subscription_id=charge.subscription.public_id,
        description=charge.description,
        amount=charge.amount,
        currency=charge.subscription.currency,
        status=charge.status,
        invoice_id=charge.invoice.public_id if charge.invoice else None,
        created_at=format_timestamp(charge.created_at),
    )


class OneOffView(SubscriptionView):
    def charges(self, subscription_id: str) -> QuerySet[OneOff]:
        charges = self.subscription(subscription_id).one_offs.exclude(status=OneOff.Status.DELETED)
        return charges.select_related("invoice")


class OneOffs(OneOffView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str, query: PageQuery) -> Page[OneOffAnswer]:
        """List a subscription's one-off charges"""
        return paginate(self.charges(subscription_id), query, present_one_off)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, status=201, calls_gateway=True)
    def post(self, subscription_id: str, body: NewOneOff) -> OneOffAnswer:
        """Add a one-off charge

        It joins the next renewal, or is invoiced now. It is taxed, but does not count towards a spend cap or
        a commitment, and no coupon discounts it.
        """
        subscription, now = self.subscription(subscription_id), self.store.now()
        return present_one_off(
            add_charge(subscription, body.description, body.amount, now, invoice_now=body.invoice_now)
        )


class OneOffDetail(OneOffView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def delete(self, subscription_id: str, charge_id: str) -> Deleted:
        """Delete a one-off charge that has not been invoiced"""
        delete_charge(self.find(self.charges(subscription_id), charge_id), self.store.now())
        return Deleted()
