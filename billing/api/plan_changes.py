from typing import Annotated, Literal

from msgspec import Meta

from billing.api.invoices import LineAnswer, present_line
from billing.api.subscriptions import SubscriptionAnswer, SubscriptionView
from billing.renewals.plan_changes import change_plan, dropped_meters, offer_asked_for, preview_change
from catalog.foundation.refusals import Invalid
from catalog.models import Interval, Product
from catalog.products import listed_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Body, CamelAnswer, Count, Id, Timestamp, stamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription
from subscriptions.offers import Offer


class PlanChange(Body):
    product_id: Id | None = None
    quantity: Count | None = None
    proration_behavior: Literal["IMMEDIATELY", "END_OF_PERIOD"] = "IMMEDIATELY"
    billing_interval: Interval | None = None
    variant_id: None = None

    @property
    def immediately(self) -> bool:
        return self.proration_behavior == "IMMEDIATELY"


class ChangePreview(CamelAnswer):
    effective_at: Timestamp
    currency: str
    subtotal: int
    tax_amount: int
    total: Annotated[int, Meta(description="The invoice's total, less the unused time.")]
    unused_time: Annotated[
        int, Meta(description="What the credit note for unused time comes to, with tax.")
    ] = 0
    lines: list[LineAnswer]
    dropped_meters: Annotated[
        list[str], Meta(description="The event names in use that the other product would reject.")
    ] = []


class PlanChangeView(SubscriptionView):
    field_names = {"product_id": "product_id", "billing_interval": "billing_interval"}

    def offer(self, subscription: Subscription, body: PlanChange) -> Offer:
        theirs = Product.objects.filter(pk__in=[subscription.product_id, subscription.next_product_id or 0])
        named = self.find(listed_products() | theirs, body.product_id) if body.product_id else None
        offer = offer_asked_for(subscription, named, body.quantity, immediately=body.immediately)
        product = Product.objects.get(pk=offer.product_id)
        if body.billing_interval not in (None, product.interval, offer.interval):
            raise Invalid("must be the product's own; make a product for each interval", "billing_interval")
        return offer


class Change(PlanChangeView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: PlanChange) -> SubscriptionAnswer:
        """Change the plan or the quantity, now or at the end of the period

        A change now prorates the base fees by the second. A move to another product also invoices the usage
        so far, on the old one.
        """
        subscription = self.subscription(subscription_id)
        change_plan(
            subscription, self.offer(subscription, body), self.store.now(), immediately=body.immediately
        )
        return self.answer(subscription_id)


class PreviewChange(PlanChangeView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def post(self, subscription_id: str, body: PlanChange) -> ChangePreview:
        """Preview what a change of plan would invoice"""
        subscription = self.subscription(subscription_id)
        offer = self.offer(subscription, body)
        preview = preview_change(subscription, offer, self.store.now(), immediately=body.immediately)
        bill = preview.bill
        return ChangePreview(
            effective_at=stamp(preview.effective_at),
            currency=subscription.currency,
            subtotal=bill.subtotal,
            tax_amount=bill.tax_amount,
            total=bill.total,
            unused_time=preview.unused_time,
            lines=[present_line(line) for line in bill.lines],
            dropped_meters=[meter.event_name for meter in dropped_meters(subscription, offer)],
        )
