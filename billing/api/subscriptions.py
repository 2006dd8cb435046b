from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType

from billing.api.customers import CardAnswer, present_card
from billing.api.shapes import CouponCode, DaysToPay, PaymentMethod
from billing.invoicing.listings import subscriptions_in_full
from billing.invoicing.signup import Signup
from billing.selling import lifecycle
from billing.selling.cards import card_named, change_card
from billing.selling.closing import cancel_and_bill
from billing.selling.customers import confirm_buyer
from catalog.api.shapes import TrialDays, Zone
from catalog.models import Price, Product
from catalog.products import listed_products
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import DatedQuery, Page, StoreApiView, paginate
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Count,
    Id,
    Metadata,
    Moment,
    Money,
    Timestamp,
    given,
    stamp,
)
from catalog.stores.tokens import Scope
from subscriptions.locking import with_relations
from subscriptions.models import Customer, Subscription
from subscriptions.offers import make_offer
from subscriptions.states import awaiting_review

Collection = Literal["CARD", "TRANSFER"]


class ItemFields(CamelBody):
    price_id: Id
    quantity: Count = 1


class SubscriptionChanges(CamelBody):
    collection: Collection | UnsetType = UNSET
    days_to_pay: DaysToPay | UnsetType = UNSET
    holds_failed_period: bool | UnsetType = UNSET
    final_base_fee: bool | UnsetType = UNSET
    minimum_commitment: Money | UnsetType = UNSET
    metadata: Metadata | UnsetType = UNSET
    trial_end: Moment | UnsetType = UNSET
    amount: Annotated[Money, Meta(description="A negotiated base fee, for each seat.")] | UnsetType = UNSET
    threshold_amount: Money | UnsetType | None = UNSET
    coupon_code: Annotated[CouponCode | None, Meta(description="Null removes the coupon.")] | UnsetType = (
        UNSET
    )

    def settings(self) -> dict[str, object]:
        names = (
            "days_to_pay",
            "holds_failed_period",
            "final_base_fee",
            "commitment",
            "metadata",
            "threshold_amount",
        )
        settings = {
            name: value
            for name, value in given(self, minimum_commitment="commitment").items()
            if name in names
        }
        return settings | ({} if self.collection is UNSET else {"by_transfer": self.collection == "TRANSFER"})


class NewSubscription(SubscriptionChanges):
    customer_id: Id
    product_id: Id | None = None
    quantity: Count = 1
    items: Annotated[list[ItemFields], Meta(max_length=50)] = []
    payment_method: PaymentMethod | None = None
    start_at: Moment | None = None
    bill_past_periods: bool = False
    trial_days: TrialDays | None = None
    anchor: Annotated[Product.Anchor | None, Meta(description="By default the product's.")] = None
    timezone: Annotated[Zone | None, Meta(description="By default the product's.")] = None

    def from_the_start(self) -> dict[str, object]:
        given = {
            "calendar": self.anchor and self.anchor == Product.Anchor.CALENDAR,
            "timezone": self.timezone,
            "agreed_amount": None if self.amount is UNSET else self.amount,
        }
        return {name: value for name, value in given.items() if value is not None}


class Cancellation(CamelBody):
    immediate: bool = False
    bill_usage: Annotated[bool, Meta(description="With `immediate`: issue a closing invoice.")] = False


class Resumption(CamelBody):
    new_period: Annotated[bool, Meta(description="Bill the running period now, and start another.")] = False


class CardChange(CamelBody):
    payment_method: PaymentMethod


class SubscriptionQuery(DatedQuery):
    status: Subscription.Status | None = None
    awaiting_review: bool = False
    product_id: Id | None = None
    customer_id: Id | None = None


class ProductSummary(CamelAnswer):
    id: str
    title: str
    price: int


class CustomerSummary(CamelAnswer):
    id: str
    email: str


class ItemAnswer(CamelAnswer):
    id: str = ""
    price_id: str | None
    description: str
    quantity: int
    amount: Annotated[int | None, Meta(description="Null for a metered price.")]


class SubscriptionAnswer(CamelAnswer):
    id: str
    status: str
    billing_interval: str
    interval_count: int
    amount: int
    quantity: int
    currency: str
    current_period_start: Timestamp
    current_period_end: Timestamp
    next_charge_at: Timestamp | None
    trial_end: Timestamp | None
    cancelled_at: Timestamp | None
    paused_at: Timestamp | None
    ends_at: Timestamp | None
    retry_count: int
    product: ProductSummary
    next_product_id: str | None
    customer: CustomerSummary
    payment_method: CardAnswer | None
    items: list[ItemAnswer]
    collection: Collection
    minimum_commitment: int
    coupon_code: str | None
    spend_cap: Annotated[int | None, Meta(description="In force: the lower of the next two.")]
    store_spend_cap: int | None = None
    customer_spend_cap: int | None = None
    alert_at: list[int]
    customer_alert_at: list[int] = []
    parked_reason: str | None
    buyer_unproved: bool = False
    awaiting_review: bool = False
    anchor: str = "START"
    timezone: str = "UTC"
    usage_interval: str | None = None
    term_end: Annotated[Timestamp | None, Meta(description="Until when its fees are invoiced.")] = None
    next_amount: Annotated[
        int | None, Meta(description="A negotiated base fee that waits for the renewal.")
    ] = None
    threshold_amount: int | None = None
    forgone_amount: Annotated[int, Meta(description="What its end left unbilled.")] = 0
    metadata: dict[str, str]
    created_at: Timestamp


def present_subscription(subscription: Subscription) -> SubscriptionAnswer:
    items = list(subscription.items.all())
    card = subscription.card_to_charge
    product = subscription.product
    start, end = subscription.running_bounds
    return SubscriptionAnswer(
        id=subscription.public_id,
        status=subscription.status,
        billing_interval=subscription.interval,
        interval_count=subscription.interval_count,
        amount=subscription.fixed_amount,
        quantity=items[0].quantity,
        currency=subscription.currency,
        current_period_start=stamp(start),
        current_period_end=stamp(end),
        next_charge_at=stamp(vars(subscription)["retry_at"] or subscription.next_charge_at),
        trial_end=stamp(subscription.trial_end),
        cancelled_at=stamp(subscription.cancelled_at),
        paused_at=stamp(subscription.paused_at),
        ends_at=stamp(subscription.ends_at),
        retry_count=vars(subscription)["failures"],
        product=ProductSummary(id=product.public_id, title=product.title, price=product.base_amount),
        next_product_id=subscription.next_product.public_id if subscription.next_product else None,
        customer=CustomerSummary(id=subscription.customer.public_id, email=subscription.customer.email),
        payment_method=present_card(card) if card else None,
        items=[
            ItemAnswer(
                id=item.public_id,
                price_id=item.price.public_id if item.price else None,
                description=item.description,
                quantity=item.quantity,
                amount=item.amount if item.tariff else None,
            )
            for item in items
        ],
        collection="TRANSFER" if subscription.by_transfer else "CARD",
        minimum_commitment=subscription.commitment,
        coupon_code=subscription.coupon.code if subscription.coupon else None,
        spend_cap=subscription.spend_cap,
        store_spend_cap=subscription.store_cap,
        customer_spend_cap=subscription.customer_cap,
        alert_at=subscription.alert_at,
        customer_alert_at=subscription.customer_alert_at,
        parked_reason=subscription.parked_reason or None,
        awaiting_review=subscription.awaiting_review,
        anchor=Product.Anchor.CALENDAR if subscription.calendar else Product.Anchor.START,
        timezone=subscription.timezone,
        usage_interval="MONTHLY" if subscription.usage_monthly else None,
        term_end=stamp(
            subscription.term_end
            if start == subscription.period.start
            else subscription.term_ahead.around(start)[1]
        ),
        next_amount=subscription.next_amount,
        threshold_amount=subscription.threshold_amount,
        forgone_amount=getattr(subscription, "forgone", 0),
        buyer_unproved=subscription.unproved,
        metadata=subscription.metadata,
        created_at=stamp(subscription.created_at),
    )


class SubscriptionView(StoreApiView):
    field_names = {"commitment": "minimumCommitment"}

    def subscription(self, subscription_id: str) -> Subscription:
        return self.find(with_relations(), subscription_id)

    def answer(self, subscription_id: str) -> SubscriptionAnswer:
        return present_subscription(self.find(subscriptions_in_full(), subscription_id))


class Subscriptions(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, query: SubscriptionQuery) -> Page[SubscriptionAnswer]:
        """List subscriptions"""
        wanted = {
            "status": query.status,
            "product__public_id": query.product_id,
            "customer__public_id": query.customer_id,
        }
        rows = subscriptions_in_full().filter(
            query.within("created_at"),
            store=self.store,
            **{name: value for name, value in wanted.items() if value},
        )
        if query.awaiting_review:
            rows &= awaiting_review()
        return paginate(rows, query, present_subscription)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, status=201, calls_gateway=True)
    def post(self, body: NewSubscription) -> SubscriptionAnswer:
        """Subscribe a customer without a checkout

        Name a product, prices as `items`, or both. Fixed fees are invoiced at once.
        """
        now = self.store.now()
        customer = self.find(Customer.objects, body.customer_id)
        offer = (
            make_offer(self.find(listed_products(), body.product_id), body.quantity)
            if body.product_id
            else None
        )
        items = [(self.find(Price.objects, item.price_id), item.quantity) for item in body.items]
        card = card_named(customer, body.payment_method, now) if body.payment_method else None
        signup = Signup(
            offer,
            items,
            body.start_at,
            body.bill_past_periods,
            body.trial_days,
            body.trial_end or None,
            settings=body.settings() | body.from_the_start() | {"card": card},
        )
        return self.answer(lifecycle.subscribe(customer, signup, now, body.coupon_code or None).public_id)


class SubscriptionDetail(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return self.answer(subscription_id)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: SubscriptionChanges) -> SubscriptionAnswer:
        """Change a subscription's settings, commitment, coupon or trial's end"""
        subscription = self.subscription(subscription_id)
        lifecycle.update_subscription(
            subscription,
            self.store.now(),
            body.coupon_code or None,
            remove_coupon=body.coupon_code is None,
            trial_end=body.trial_end or None,
            amount=None if body.amount is UNSET else body.amount,
            **body.settings(),
        )
        return self.answer(subscription_id)


class Cancel(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: Cancellation) -> SubscriptionAnswer:
        """Cancel at the end of the period, or now

        Cancelling now leaves the open period's usage unbilled, unless `billUsage` is true.
        """
        at_once = cancel_and_bill if body.bill_usage else lifecycle.cancel_now
        cancel = at_once if body.immediate else lifecycle.cancel_at_period_end
        cancel(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Reactivate(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Undo a cancellation that has not taken effect"""
        lifecycle.reactivate(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Approve(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Issue the renewal that awaits review

        It also issues one that still waits for stragglers. The draft is the upcoming invoice.
        """
        lifecycle.approve(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Pause(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Pause: no events and no renewals"""
        lifecycle.pause(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Resume(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: Resumption) -> SubscriptionAnswer:
        """Resume

        If the period has ended meanwhile, it is billed now and a new one starts.
        """
        lifecycle.resume(self.subscription(subscription_id), self.store.now(), new_period=body.new_period)
        return self.answer(subscription_id)


class Unpark(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Try a parked subscription's due work again"""
        lifecycle.unpark(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class ConfirmBuyer(SubscriptionView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Vouch that whoever checked it out is the customer

        It then shares the customer's credits and default card.
        """
        confirm_buyer(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class SubscriptionCard(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: CardChange) -> SubscriptionAnswer:
        """Change the card

        Give a saved payment method's id, or a card that the gateway holds. A failed invoice is tried at once.
        """
        subscription, now = self.subscription(subscription_id), self.store.now()
        change_card(subscription, card_named(subscription.customer, body.payment_method, now), now)
        return self.answer(subscription_id)
