"""Paylera's routes for subscriptions."""

from typing import Annotated

from msgspec import Meta

from billing.api.shapes import CouponCode, PaymentMethod
from billing.compat.paylera.base import Listing, ListQuery, PayleraView, paginate
from billing.compat.paylera.plans import find_by_code, plans_with_code
from billing.compat.paylera.pricing import Code
from billing.compat.translation import SUBSCRIPTION_SETTINGS, stamp
from billing.invoicing.listings import subscriptions_in_full
from billing.invoicing.signup import Signup
from billing.selling import lifecycle
from billing.selling.cards import find_or_add_card
from catalog.api.shapes import TrialDays
from catalog.currencies import major_text
from catalog.foundation.refusals import Invalid
from catalog.models import Plan, Price
from catalog.pricing import Model
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Id, Ignored, Metadata, Timestamp, Unsupported
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription


class NewSubscription(Body):
    """A subscription to create."""

    customer_id: Id
    """The customer to subscribe."""
    plan_code: Code
    """The `code` or the `id` of the plan."""
    default_payment_method_id: PaymentMethod | None = None
    """The card to charge. It is the id of one of the customer's saved payment methods (`pmm_...`), or a card
    to save for them: a test card such as `pm_card_ok` in a sandbox, and otherwise the id of a Stripe payment
    method. By default, the customer's default card is charged.
    """
    trial_days: TrialDays | None = None
    """The length of the trial in days, or 0 for no trial. By default, the plan's `trial_days`."""
    quantities: dict[str, Annotated[int, Meta(ge=0, le=1_000_000_000)]] = {}
    """The quantity of each `per_unit`, `tiered`, `volume` or `package` component, such as `{"seats": 5}`. A
    key is the component's `code` or its `pricing.meter`. A component that is left out has the quantity 1.
    """
    coupons: Annotated[list[CouponCode], Meta(max_length=1)] = []
    """The code of a coupon to apply. A subscription takes at most one."""
    metadata: Metadata = {}
    """Your own keys and values, which are stored and returned."""
    billing_cycle_anchor: Unsupported | None = None
    """Not supported: periods count from the start, or from the end of the trial. Only an empty value is
    accepted.
    """

    def items(self, plan: Plan) -> list[tuple[Price, int]]:
        """Returns each of the plan's prices with its quantity, which is 1 unless `quantities` sets it.

        A key of `quantities` matches a component's code, or the name that the component gave as its `meter`.
        """
        quantities = dict.fromkeys(plan.prices.all(), 1)
        takes_quantity = [price for price in quantities if not price.meter and price.model != Model.FLAT]
        for name, quantity in self.quantities.items():
            matching = [
                price for price in takes_quantity if name in (price.name, price.metadata.get("meter"))
            ]
            if not matching:
                raise Invalid(
                    f"names '{name[:64]}', which is not a component that takes a quantity", "quantities"
                )
            quantities.update(dict.fromkeys(matching, quantity))
        return list(quantities.items())


class Cancellation(Body):
    """The options for cancelling a subscription."""

    at_period_end: bool = True
    """If true, the subscription runs until its current period ends, and that period's usage is billed. If
    false, it ends now, and the period's usage is written off.
    """
    reason: Ignored = None


class SubscriptionQuery(ListQuery):
    customer_id: Id | None = None
    """Lists only this customer's subscriptions."""


class SubscriptionAnswer(Answer):
    """A subscription."""

    id: str
    object: str = "subscription"
    """Always `subscription`."""
    status: str
    """`pending_activation` (not started yet), `trialing`, `active`, `past_due` (a payment has failed),
    `paused` or `cancelled`.
    """
    customer_id: str
    plan_code: str | None
    """The plan's code. It is null for a subscription that was created through another API without a plan."""
    currency: str
    """The currency's three-letter code."""
    quantities: dict[str, int]
    """The quantity of each component that is not a `usage` component, by the component's code."""
    default_payment_method_id: str | None
    """The card that is charged: the subscription's own, or else the customer's default. It is null if there
    is neither.
    """
    current_period_start: Timestamp
    """When the current billing period started."""
    current_period_end: Timestamp
    """When the current billing period ends. That instant belongs to the next period."""
    trial_end: Timestamp | None
    """When the trial ends or ended, or null if the subscription has no trial."""
    cancel_at: Timestamp | None
    """When the subscription ends or ended, or null if no end is scheduled."""
    cancelled_at: Timestamp | None
    """When the status became `cancelled`, or null if it has not."""
    forgone_amount: str = "0"
    """The amount that was written off because the subscription ended, such as the usage of a period that was
    cancelled part-way. It is a decimal string in major units. This field is Meterbook's addition.
    """
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp


def present_subscription(subscription: Subscription) -> SubscriptionAnswer:
    card = subscription.card_to_charge
    return SubscriptionAnswer(
        id=subscription.public_id,
        status=subscription.status.lower().replace("pending", "pending_activation"),
        customer_id=subscription.customer.public_id,
        plan_code=subscription.plan.code if subscription.plan else None,
        currency=subscription.currency,
        quantities={item.description: item.quantity for item in subscription.items.all() if item.tariff},
        default_payment_method_id=card.public_id if card else None,
        current_period_start=stamp(subscription.period.start),
        current_period_end=stamp(subscription.period.end),
        trial_end=stamp(subscription.trial_end),
        cancel_at=stamp(subscription.ends_at),
        cancelled_at=stamp(subscription.cancelled_at),
        forgone_amount=major_text(getattr(subscription, "forgone", 0), subscription.currency),
        metadata=subscription.metadata,
        created_at=stamp(subscription.created_at),
    )


class Subscriptions(PayleraView):
    field_names = {"payment_method": "default_payment_method_id", "coupon_code": "coupons"}

    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, query: SubscriptionQuery) -> Listing[SubscriptionAnswer]:
        """List subscriptions"""
        filters = {"customer__public_id": query.customer_id} if query.customer_id else {}
        return paginate(
            subscriptions_in_full().filter(store=self.store, **filters), query, present_subscription
        )

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, status=201, calls_gateway=True)
    def post(self, body: NewSubscription) -> SubscriptionAnswer:
        """Subscribe a customer to a plan

        The subscription starts now. Its `usage` components are invoiced at the end of each period, and the
        others at the start. It starts even if there is no card to charge, and an amount that is due then
        counts as a failed payment.
        """
        now = self.store.now()
        customer = self.find(Customer.objects, body.customer_id)
        plan = find_by_code(plans_with_code(), self.store, body.plan_code)
        items, card_id = body.items(plan), body.default_payment_method_id
        card = find_or_add_card(customer, card_id, now) if card_id else None
        settings = {**SUBSCRIPTION_SETTINGS, "plan": plan, "card": card, "metadata": body.metadata}
        signup = Signup(items=items, trial_days=body.trial_days, settings=settings)
        coupon_code = body.coupons[0] if body.coupons else None
        subscription = lifecycle.subscribe(customer, signup, now, coupon_code)
        return present_subscription(subscriptions_in_full().get(pk=subscription.pk))


class SubscriptionDetail(PayleraView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return present_subscription(self.find(subscriptions_in_full(), subscription_id))


class Cancel(PayleraView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: Cancellation) -> SubscriptionAnswer:
        """Cancel a subscription

        By default it ends with its current period, whose usage is then billed. With `"at_period_end": false`
        it ends now and that usage is written off, and `forgone_amount` shows the amount.
        """
        subscription = self.find(Subscription.objects, subscription_id)
        now = self.store.now()
        if body.at_period_end:
            lifecycle.cancel_at_period_end(subscription, now)
        else:
            lifecycle.cancel_now(subscription, now)
        return present_subscription(self.find(subscriptions_in_full(), subscription_id))
