from datetime import datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal

from django.db import transaction
from django.db.models import QuerySet
from msgspec import Meta

from billing.api.shapes import CouponCode, DaysToPay, PaymentMethod
from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, listing
from billing.compat.paymentkit.customers import CustomerAnswer, present_customer
from billing.compat.paymentkit.prices import PriceAnswer, present_price
from billing.compat.translation import INTERVALS, SUBSCRIPTION_SETTINGS, IntervalWord, current_charges, stamp
from billing.invoicing.listings import subscriptions_in_full
from billing.invoicing.signup import Signup
from billing.models import Invoice
from billing.selling import lifecycle
from billing.selling.cards import card_named, change_card
from catalog.api.shapes import IntervalCount
from catalog.foundation.refusals import Invalid
from catalog.models import Price
from catalog.numbers import plain
from catalog.prices import item_prices
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import (
    Answer,
    Body,
    Count,
    Currency,
    Id,
    Ignored,
    Moment,
    Query,
    Timestamp,
    Unsupported,
)
from catalog.stores.tokens import Scope
from subscriptions.models import Customer, Subscription

RefundOption = Literal["none", "cancel_unpaid"]
State = Literal["scheduled", "incomplete", "trialing", "active", "past_due", "paused", "cancelled"]


class ItemFields(Body):
    price_id: Id
    quantity: Count = 1


class NewSubscription(Body):
    customer_id: Id
    period_start: Moment | None = None
    items: Annotated[list[ItemFields], Meta(min_length=1, max_length=50)]
    currency: Currency | None = None
    billing_interval: IntervalWord | None = None
    billing_interval_count: IntervalCount | None = None
    collection_method: Literal["charge_automatically", "send_invoice"] = "charge_automatically"
    net_d: DaysToPay | None = None
    trial_start: Moment | None = None
    trial_end: Moment | None = None
    total_billing_cycles: Count | None = None
    cancel_at_period_end: bool | None = None
    default_payment_method_id: PaymentMethod | None = None
    process_payment: bool | None = None
    promotion_code: CouponCode | None = None
    idempotency_key: str | None = None
    metadata: LooseMetadata | None = None
    bill_past_periods: Annotated[
        bool, Meta(description="Meterbook's own: bill periods that have already ended.")
    ] = False
    description: Ignored = None
    custom_fields: Ignored = None
    period_end: Unsupported | None = None
    coupon_id: Unsupported | None = None
    processor_external_id: Unsupported | None = None

    def check_against(self, price: Price) -> None:
        """The prices set these, so a different value would be ignored if it were not refused."""
        agrees = {
            "currency": (self.currency or price.currency).upper() == price.currency,
            "billing_interval": INTERVALS.get(self.billing_interval or "", price.interval) == price.interval,
            "billing_interval_count": self.billing_interval_count in (None, price.interval_count),
        }
        for field in (field for field, same in agrees.items() if not same):
            raise Invalid(f"must be that of the price '{price.public_id}'", field)
        if self.trial_start not in (None, self.period_start):
            raise Invalid("must be the same as period_start", "trial_start")
        if self.process_payment is False and self.collection_method != "send_invoice":
            raise Invalid("can be false only with the collection_method send_invoice", "process_payment")


class SubscriptionChanges(Body):
    cancel_at_period_end: bool | None = None
    default_payment_method_id: PaymentMethod | None = None
    promotion_code: CouponCode | None = None
    trial_end: Moment | None = None
    trial_period_days: (
        Annotated[int, Meta(ge=0, le=730, description="From the subscription's start.")] | None
    ) = None
    coupon_id: Unsupported | None = None
    description: Ignored = None
    custom_fields: Ignored = None


class Cancellation(Body):
    refund_option: RefundOption = "none"


class CancelQuery(Query):
    refund_option: RefundOption = "none"


class SubscriptionQuery(ListQuery):
    customer_external_id: Id | None = None
    state: State | None = None


class StateQuery(Query):
    state: State | None = None


class PeriodEndQuery(Query):
    value: bool = True


class ItemAnswer(Answer):
    id: str
    price: PriceAnswer
    quantity: int
    product_name: str


class SubscriptionAnswer(Answer):
    id: str
    state: str
    currency: str
    current_period_start: Timestamp
    current_period_end: Timestamp
    trial_start: Timestamp | None
    trial_end: Timestamp | None
    cancel_at_period_end: bool
    collection_method: str
    customer_id: str
    customer: CustomerAnswer
    items: list[ItemAnswer]
    forgone_amount_atom: Annotated[int, Meta(description="Meterbook's own: what its end left unbilled.")] = 0
    metadata: dict[str, str]
    created_at: Timestamp
    updated_at: Timestamp


class Updated(Answer):
    subscription_id: str
    updated_fields: list[str]


class ItemUsage(Answer):
    subscription_item_id: str | None
    meter_id: str
    meter_display_name: str
    aggregated_value: Decimal
    price_id: str


class UsageAnswer(Answer):
    subscription_id: str
    current_period_start: Timestamp
    current_period_end: Timestamp
    items: list[ItemUsage]


def collection_method(by_transfer: bool) -> str:
    return "send_invoice" if by_transfer else "charge_automatically"


def present_subscription(subscription: Subscription) -> SubscriptionAnswer:
    return SubscriptionAnswer(
        id=subscription.public_id,
        state=subscription.status.lower().replace("pending", "scheduled"),
        currency=subscription.currency.lower(),
        current_period_start=stamp(subscription.period.start),
        current_period_end=stamp(subscription.period.end),
        trial_start=stamp(subscription.trial_end and subscription.started_at),
        trial_end=stamp(subscription.trial_end),
        cancel_at_period_end=subscription.in_final_period and not subscription.cancelled_at,
        collection_method=collection_method(subscription.by_transfer),
        customer_id=subscription.customer.public_id,
        customer=present_customer(subscription.customer),
        items=[
            ItemAnswer(
                id=item.public_id,
                price=present_price(item.price),
                quantity=item.quantity,
                product_name=item.price.product.title,
            )
            for item in subscription.items.all()
            if item.price
        ],
        forgone_amount_atom=getattr(subscription, "forgone", 0),
        metadata=subscription.metadata,
        created_at=stamp(subscription.created_at),
        updated_at=stamp(subscription.updated_at),
    )


def _in_state(rows: QuerySet[Subscription], state: State | None) -> QuerySet[Subscription]:
    return rows.filter(status=state.replace("scheduled", "pending").upper()) if state else rows


class SubscriptionView(PaymentKitView):
    field_names = {
        "start_at": "period_start",
        "cycles": "total_billing_cycles",
        "payment_method": "default_payment_method_id",
        "coupon_code": "promotion_code",
    }

    def subscription(self, subscription_id: str) -> Subscription:
        return self.find(subscriptions_in_full(), subscription_id)

    def answer(self, subscription_id: str) -> SubscriptionAnswer:
        return present_subscription(self.subscription(subscription_id))

    def end_with_period(self, subscription: Subscription, value: bool) -> None:
        if value:
            lifecycle.cancel_at_period_end(subscription, self.store.now())
        elif subscription.ends_early:
            lifecycle.reactivate(subscription, self.store.now())


class Subscriptions(SubscriptionView):
    def idempotency_key(self, body: Any) -> str | None:
        return body.idempotency_key or super().idempotency_key(body)

    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, query: SubscriptionQuery) -> Listing[SubscriptionAnswer]:
        """List subscriptions"""
        rows = subscriptions_in_full().filter(store=self.store)
        if query.customer_external_id:
            rows = rows.filter(customer__public_id=query.customer_external_id)
        return listing(_in_state(rows, query.state), query, present_subscription)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, body: NewSubscription) -> SubscriptionAnswer:
        """Subscribe a customer

        Fixed items are invoiced in advance, and metered ones in arrears.
        """
        now = self.store.now()
        customer = self.find(Customer.objects, body.customer_id)
        items = [(self.find(item_prices(), item.price_id), item.quantity) for item in body.items]
        body.check_against(items[0][0])
        card = body.default_payment_method_id
        settings: dict[str, Any] = {
            **SUBSCRIPTION_SETTINGS,
            "by_transfer": body.collection_method == "send_invoice",
            "metadata": body.metadata or {},
            "card": card_named(customer, card, now) if card else None,
            **({} if body.net_d is None else {"days_to_pay": body.net_d}),
        }
        signup = Signup(
            items=items,
            start_at=body.period_start,
            bill_past_periods=body.bill_past_periods,
            trial_end=body.trial_end,
            cycles=body.total_billing_cycles,
            one_period=bool(body.cancel_at_period_end),
            settings=settings,
        )
        return self.answer(lifecycle.subscribe(customer, signup, now, body.promotion_code).public_id)


class CustomerSubscriptions(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, customer_id: str, query: StateQuery) -> list[SubscriptionAnswer]:
        """List a customer's subscriptions"""
        theirs = subscriptions_in_full().filter(customer=self.find(Customer.objects, customer_id))
        return [present_subscription(each) for each in _in_state(theirs, query.state).order_by("-pk")]


class SubscriptionDetail(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return self.answer(subscription_id)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: SubscriptionChanges) -> Updated:
        """Change a subscription's card, coupon, trial or scheduled end"""
        subscription, now = self.subscription(subscription_id), self.store.now()
        named = body.default_payment_method_id
        card = card_named(subscription.customer, named, now) if named else None
        trial_end: datetime | None = body.trial_end
        if body.trial_period_days is not None:
            if trial_end:
                raise Invalid("cannot go with trial_end", "trial_period_days")
            trial_end = max(now, subscription.started_at + timedelta(days=body.trial_period_days))
        with transaction.atomic():
            if body.promotion_code or trial_end:
                lifecycle.update_subscription(subscription, now, body.promotion_code, trial_end=trial_end)
            if body.cancel_at_period_end is not None:
                self.end_with_period(subscription, body.cancel_at_period_end)
            if card:
                change_card(subscription, card, now)
        changeable = (
            "cancel_at_period_end",
            "default_payment_method_id",
            "promotion_code",
            "trial_end",
            "trial_period_days",
        )
        return Updated(
            subscription_id=subscription_id,
            updated_fields=[name for name in changeable if getattr(body, name) is not None],
        )


class Cancel(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def post(self, subscription_id: str, body: Cancellation, query: CancelQuery) -> SubscriptionAnswer:
        """Cancel now

        The open period's usage is not billed.
        """
        void = "cancel_unpaid" in (body.refund_option, query.refund_option)
        lifecycle.cancel_now(
            self.subscription(subscription_id),
            self.store.now(),
            Invoice.Status.VOID if void else Invoice.Status.OPEN,
        )
        return self.answer(subscription_id)


class CancelAtPeriodEnd(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, query: PeriodEndQuery) -> SubscriptionAnswer:
        """Set or undo cancellation at the end of the period"""
        self.end_with_period(self.subscription(subscription_id), query.value)
        return self.answer(subscription_id)


class Pause(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Pause"""
        lifecycle.pause(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Resume(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Resume"""
        lifecycle.resume(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class SubscriptionUsage(SubscriptionView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> UsageAnswer:
        """Read the current period's usage"""
        subscription = self.subscription(subscription_id)
        item_ids = {item.price_id: item.public_id for item in subscription.items.all()}
        charges = current_charges(subscription)
        prices = Price.objects.select_related("meter").in_bulk([charge.rate.price_id for charge in charges])
        return UsageAnswer(
            subscription_id=subscription.public_id,
            current_period_start=stamp(subscription.period.start),
            current_period_end=stamp(subscription.period.end),
            items=[
                ItemUsage(
                    subscription_item_id=item_ids.get(charge.rate.price_id),
                    meter_id=charge.rate.meter_public_id,
                    meter_display_name=str(prices[charge.rate.price_id].meter),
                    aggregated_value=Decimal(plain(charge.quantity)),
                    price_id=prices[charge.rate.price_id].public_id,
                )
                for charge in charges
            ],
        )
