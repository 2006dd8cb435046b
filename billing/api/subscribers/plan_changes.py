"""The Store API's routes for changing a subscription's product or seats, and previewing that change."""

from typing import Literal

from billing.api.money.invoices import LineAnswer, present_line
from billing.api.subscribers.subscriptions import SubscriptionAnswer, SubscriptionView
from billing.renewals.plan_changes import change_plan, dropped_meters, preview_change, requested_offer
from catalog.foundation.refusals import Invalid
from catalog.models import Interval, Product
from catalog.products import undeleted_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Body, CamelAnswer, Count, Id, Timestamp, format_timestamp
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription
from subscriptions.offers import Offer


class PlanChange(Body):
    """A change of product, of seats, or of both. Give a `product_id`, a `quantity`, or both.

    Asking for the present product and seats, as an empty body does, withdraws a scheduled change. It is
    refused if there is none.
    """

    product_id: Id | None = None
    """The product to move to. By default the product stays."""
    quantity: Count | None = None
    """The new number of seats. By default the seats stay."""
    proration_behavior: Literal["IMMEDIATELY", "END_OF_PERIOD"] = "IMMEDIATELY"
    """`IMMEDIATELY` changes now, invoices the new fee for the rest of the term, and credits the old fee's
    unused time. `END_OF_PERIOD` schedules the change for the end of the term.
    """
    billing_interval: Interval | None = None
    """Accepted for compatibility with Pandabase, but only with the product's own interval. To change the
    interval, move to another product.
    """
    variant_id: None = None
    """Products have no variants, so this must be null or left out."""

    @property
    def immediately(self) -> bool:
        return self.proration_behavior == "IMMEDIATELY"


class ChangePreview(CamelAnswer):
    """What a change of plan would cost, with its invoice and its credit for unused time as one sum."""

    effective_at: Timestamp
    """When the change would take effect."""
    currency: str
    subtotal: int
    """The amount before tax, in minor units, after the unused time."""
    tax_amount: int
    """The tax on `subtotal`, in minor units."""
    total: int
    """What would be left to pay, in minor units: the invoice's total less the unused time, before any other
    account credit.
    """
    unused_time: int = 0
    """The credit for the old fee's unused time, in minor units, with tax."""
    lines: list[LineAnswer]
    """The invoice's lines at listed prices, and a line for the unused time."""
    dropped_meters: list[str] = []
    """The event names that the subscription has recently used, and that the new product would reject."""


class PlanChangeView(SubscriptionView):
    field_names = {"product_id": "product_id", "billing_interval": "billing_interval"}

    def offer(self, subscription: Subscription, body: PlanChange) -> Offer:
        """Returns the plan that the request asks for. Whatever the request leaves out stays as it is."""
        # The present and the scheduled product can be named even if they have been taken off sale.
        own_products = Product.objects.filter(
            pk__in=[subscription.product_id, subscription.next_product_id or 0]
        )
        named = self.find(undeleted_products() | own_products, body.product_id) if body.product_id else None
        offer = requested_offer(subscription, named, body.quantity, immediately=body.immediately)
        product = Product.objects.get(pk=offer.product_id)
        if body.billing_interval not in (None, product.interval, offer.interval):
            raise Invalid("must be the product's own; make a product for each interval", "billing_interval")
        return offer


class Change(PlanChangeView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: PlanChange) -> SubscriptionAnswer:
        """Change the plan or the quantity, now or at the end of the period

        An immediate change prorates the base fees by the second. An immediate move to another product also
        invoices the usage so far, at the old product's rates. For a subscription that has prices, change its
        items instead.
        """
        subscription = self.subscription(subscription_id)
        change_plan(
            subscription, self.offer(subscription, body), self.store.now(), immediately=body.immediately
        )
        return self.answer(subscription_id)


class PreviewChange(PlanChangeView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def post(self, subscription_id: str, body: PlanChange) -> ChangePreview:
        """Preview what a change of plan would invoice

        It changes nothing.
        """
        subscription = self.subscription(subscription_id)
        offer = self.offer(subscription, body)
        preview = preview_change(subscription, offer, self.store.now(), immediately=body.immediately)
        bill = preview.bill
        return ChangePreview(
            effective_at=format_timestamp(preview.effective_at),
            currency=subscription.currency,
            subtotal=bill.subtotal,
            tax_amount=bill.tax_amount,
            total=bill.total,
            unused_time=preview.unused_time,
            lines=[present_line(line) for line in bill.lines],
            dropped_meters=[meter.event_name for meter in dropped_meters(subscription, offer)],
        )
