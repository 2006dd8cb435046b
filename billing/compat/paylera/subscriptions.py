from typing import Annotated

from msgspec import Meta

from billing.api.shapes import CouponCode, PaymentMethod
from billing.compat.paylera.base import Listing, ListQuery, PayleraView, listing
from billing.compat.paylera.plans import by_code, coded_plans
from billing.compat.paylera.pricing import Code
from billing.compat.translation import SUBSCRIPTION_SETTINGS, stamp
from billing.invoicing.listings import subscriptions_in_full
from billing.invoicing.signup import Signup
from billing.selling import lifecycle
from billing.selling.cards import card_named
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
    customer_id: Id
    plan_code: Code
    default_payment_method_id: PaymentMethod | None = None
    trial_days: TrialDays | None = None
    quantities: dict[str, Annotated[int, Meta(ge=0, le=1_000_000_000)]] = {}
    coupons: Annotated[list[CouponCode], Meta(max_length=1)] = []
    metadata: Metadata = {}
    billing_cycle_anchor: Unsupported | None = None

    def items(self, plan: Plan) -> list[tuple[Price, int]]:
        """A quantity goes by its component's code, or by the name that the component gives as its meter."""
        quantities = dict.fromkeys(plan.prices.all(), 1)
        counted = [price for price in quantities if not price.meter and price.model != Model.FLAT]
        for name, quantity in self.quantities.items():
            named = [price for price in counted if name in (price.name, price.metadata.get("meter"))]
            if not named:
                raise Invalid(
                    f"names '{name[:64]}', which is not a component that takes a quantity", "quantities"
                )
            quantities.update(dict.fromkeys(named, quantity))
        return list(quantities.items())


class Cancellation(Body):
    at_period_end: bool = True
    reason: Ignored = None


class SubscriptionQuery(ListQuery):
    customer_id: Id | None = None


class SubscriptionAnswer(Answer):
    id: str
    object: str = "subscription"
    status: str
    customer_id: str
    plan_code: str | None
    currency: str
    quantities: dict[str, int]
    default_payment_method_id: str | None
    current_period_start: Timestamp
    current_period_end: Timestamp
    trial_end: Timestamp | None
    cancel_at: Timestamp | None
    cancelled_at: Timestamp | None
    forgone_amount: Annotated[str, Meta(description="Meterbook's own: what its end left unbilled.")] = "0"
    metadata: dict[str, str]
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
        whose = {"customer__public_id": query.customer_id} if query.customer_id else {}
        return listing(subscriptions_in_full().filter(store=self.store, **whose), query, present_subscription)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, status=201, calls_gateway=True)
    def post(self, body: NewSubscription) -> SubscriptionAnswer:
        """Subscribe a customer to a plan"""
        now = self.store.now()
        customer = self.find(Customer.objects, body.customer_id)
        plan = by_code(coded_plans(), self.store, body.plan_code)
        items, named = body.items(plan), body.default_payment_method_id
        card = card_named(customer, named, now) if named else None
        settings = {**SUBSCRIPTION_SETTINGS, "plan": plan, "card": card, "metadata": body.metadata}
        signup = Signup(items=items, trial_days=body.trial_days, settings=settings)
        subscription = lifecycle.subscribe(customer, signup, now, next(iter(body.coupons), None))
        return present_subscription(subscriptions_in_full().get(pk=subscription.pk))


class SubscriptionDetail(PayleraView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return present_subscription(self.find(subscriptions_in_full(), subscription_id))


class Cancel(PayleraView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: Cancellation) -> SubscriptionAnswer:
        """Cancel at the end of the period, or now"""
        subscription = self.find(Subscription.objects, subscription_id)
        now = self.store.now()
        if body.at_period_end:
            lifecycle.cancel_at_period_end(subscription, now)
        else:
            lifecycle.cancel_now(subscription, now)
        return present_subscription(self.find(subscriptions_in_full(), subscription_id))
