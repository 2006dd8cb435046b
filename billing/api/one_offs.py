from typing import Annotated

from django.db.models import QuerySet
from msgspec import Meta

from billing.api.subscriptions import SubscriptionView
from billing.models import OneOff
from billing.selling.one_offs import add_charge, delete_charge
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Deleted, Page, PageQuery, paginate
from catalog.stores.api.types import LARGEST_SAFE_INTEGER, CamelAnswer, CamelBody, Name, Timestamp, stamp
from catalog.stores.tokens import Scope


class NewOneOff(CamelBody):
    description: Name
    amount: Annotated[int, Meta(ge=1, le=LARGEST_SAFE_INTEGER, description="In minor units, before tax.")]
    invoice_now: bool = False


class OneOffAnswer(CamelAnswer):
    id: str
    subscription_id: str
    description: str
    amount: int
    currency: str
    status: Annotated[str, Meta(description="WAITING, INVOICED, or FORGONE if the subscription ended first.")]
    invoice_id: str | None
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
        created_at=stamp(charge.created_at),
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

        It joins the next renewal, or is invoiced now. It is taxed, and outside caps, commitments and coupons.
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
