"""The Store API's routes for creating and reading subscriptions, and for the steps of their life."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType

from billing.api.shapes import CouponCode, DaysToPay, PaymentMethod
from billing.api.subscribers.customers import CardAnswer, present_card
from billing.invoicing.listings import subscriptions_in_full
from billing.invoicing.signup import Signup
from billing.selling import lifecycle
from billing.selling.cards import change_card, find_or_add_card
from billing.selling.closing_invoice import cancel_and_bill
from billing.selling.customers import confirm_buyer
from catalog.api.shapes import TrialDays, Zone
from catalog.models import Price, Product
from catalog.products import undeleted_products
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
    format_timestamp,
    given,
    needs_either,
)
from catalog.stores.tokens import Scope
from subscriptions.locking import subscriptions_with_relations
from subscriptions.models import Customer, Subscription
from subscriptions.offers import make_offer
from subscriptions.states import awaiting_review

Collection = Literal["CARD", "TRANSFER"]


class ItemFields(CamelBody):
    """A price to subscribe to."""

    price_id: Id
    """The price. Its product must be on sale."""
    quantity: Count = 1
    """How many of a fixed price to bill. It must be 1 for a metered price."""


class SubscriptionChanges(CamelBody):
    """Changes to a subscription's settings. A field that is left out stays as it is."""

    collection: Collection | UnsetType = UNSET
    """How invoices are paid. `CARD` (the default) charges the saved card. `TRANSFER` emails the invoice with
    the store's bank details, for you to mark as paid.
    """
    days_to_pay: DaysToPay | UnsetType = UNSET
    """How many days the customer has to pay an invoice by transfer. The default is 30."""
    holds_failed_period: bool | UnsetType = UNSET
    """What happens to a period whose renewal fails. If true (the default), it stays open awaiting payment,
    and further usage joins its invoice at each retry. If false, the next period starts as usual.
    """
    final_base_fee: bool | UnsetType = UNSET
    """Whether the final invoice has one more base fee, after cancelling at period end. The default is true.
    The fee is charged only if the store's `finalBaseFee` is true too.
    """
    minimum_commitment: Money | UnsetType = UNSET
    """The least that a period's usage costs, in minor units. A true-up line makes up any shortfall. A new
    subscription gets its product's.
    """
    metadata: Metadata | UnsetType = UNSET
    """Your own keys and values. They replace all the present ones."""
    trial_end: Moment | UnsetType = UNSET
    """When the trial ends, at most two years after the start. In a new subscription it overrides `trialDays`.
    Afterwards it can move only during the trial, and not into the past.
    """
    amount: Money | UnsetType = UNSET
    """A negotiated base fee for each seat, in minor units, instead of the product's price. Once the
    subscription has started, a new amount applies from the next term, and shows as `nextAmount` until then.
    """
    threshold_amount: Money | UnsetType | None = UNSET
    """Usage is invoiced early each time that its cost has grown by this amount, in minor units. It must be at
    least the smallest card charge. Null (the default) turns that off.
    """
    coupon_code: CouponCode | UnsetType | None = UNSET
    """The code of a coupon to redeem, which replaces the present one. Null removes the coupon."""

    def settings(self) -> dict[str, object]:
        """Returns the plain settings that the request gave, under the model's names."""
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
        if self.collection is not UNSET:
            settings["by_transfer"] = self.collection == "TRANSFER"
        return settings


class NewSubscription(SubscriptionChanges):
    """A new subscription. It needs a `productId`, `items`, or both."""

    customer_id: Id
    """The customer who subscribes."""
    product_id: Id | None = None
    """The product whose base fee and meters to bill. It is required unless there are `items`."""
    quantity: Count = 1
    """The number of seats that the product's base fee is charged for. It has no effect without
    `productId`.
    """
    items: Annotated[list[ItemFields], Meta(max_length=50)] = []
    """Prices to bill, which must share one currency and interval with each other and with the product. At
    least one is required unless there is a `productId`.
    """
    payment_method: PaymentMethod | None = None
    """The card to charge: the `pmm_…` id of a saved one, or the gateway's id of a card to save. By default
    the customer's default card is charged. With no card at all, an amount due counts as a failed payment.
    """
    start_at: Moment | None = None
    """When the subscription starts, within ten years of now. By default it starts now. With a future time it
    is `PENDING` until then, and with a past time its periods count from then.
    """
    bill_past_periods: bool = False
    """With a past `startAt`, whether the periods that have already ended are billed. Leave it false for a
    customer who has paid them in another system.
    """
    trial_days: TrialDays | None = None
    """The length of the free trial, in days, where 0 means none. By default it is the longest trial of the
    product and the prices.
    """
    anchor: Product.Anchor | None = None
    """Whether periods count from the `START` or follow the `CALENDAR`. By default it is the product's
    setting. It cannot change later.
    """
    timezone: Zone | None = None
    """The IANA time zone of calendar periods and printed dates. By default it is the product's. It cannot
    change later.
    """

    def signup_only_settings(self) -> dict[str, object]:
        """Returns the settings that the request gave and that are stored only at signup, under the model's
        names.
        """
        settings: dict[str, object] = {}
        if self.anchor is not None:
            settings["calendar"] = self.anchor == Product.Anchor.CALENDAR
        if self.timezone is not None:
            settings["timezone"] = self.timezone
        if self.amount is not UNSET:
            settings["agreed_amount"] = self.amount
        return settings


class Cancellation(CamelBody):
    immediate: bool = False
    """Whether the subscription ends now. Otherwise it ends with the term that has been paid for."""
    bill_usage: bool = False
    """With `immediate`, whether a closing invoice bills the running period's usage. Otherwise that usage is
    written off.
    """


class Resumption(CamelBody):
    new_period: bool = False
    """Whether to bill the running period now and start a new one, even if it has not ended. The unused part
    of its fee is not credited.
    """


class CardChange(CamelBody):
    payment_method: PaymentMethod
    """The `pmm_…` id of one of the customer's saved cards, or the gateway's id of a card to save."""


class SubscriptionQuery(DatedQuery):
    status: Subscription.Status | None = None
    """Lists only subscriptions with this status."""
    awaiting_review: bool = False
    """If true, lists only subscriptions whose renewal waits for approval."""
    product_id: Id | None = None
    """Lists only subscriptions to this product."""
    customer_id: Id | None = None
    """Lists only this customer's subscriptions."""


class ProductSummary(CamelAnswer):
    id: str
    title: str
    price: int
    """The product's listed base fee today, in minor units. The subscription's own fee may differ."""


class CustomerSummary(CamelAnswer):
    id: str
    email: str


class ItemAnswer(CamelAnswer):
    """The base fee or one of the prices of a subscription."""

    id: str = ""
    price_id: str | None
    """The item's price, or null for the product's base fee."""
    description: str
    quantity: int
    """How many are billed. It is 1 for a metered price."""
    amount: int | None
    """The item's fee for its whole quantity, in minor units, or null for a metered price."""


class SubscriptionAnswer(CamelAnswer):
    id: str
    status: str
    """`PENDING` (not started), `TRIALING`, `ACTIVE`, `PAST_DUE` (a payment has failed), `PAUSED` or
    `CANCELLED`. A subscription that is set to end keeps its status until it does.
    """
    billing_interval: str
    """The unit of the time that the fixed fees pay for: `DAILY`, `WEEKLY`, `MONTHLY` or `YEARLY`."""
    interval_count: int
    """How many `billingInterval`s the fixed fees pay for."""
    amount: int
    """The fixed fees of all items and seats together, in minor units, before any discount. Usage is not
    included.
    """
    quantity: int
    """The number of seats, or the first item's quantity if there is no base fee."""
    currency: str
    start_at: Timestamp = ""
    """When the subscription starts or started."""
    billed_from: Timestamp = ""
    """The start of the first period that is billed. It is later than `startAt` if past periods were skipped,
    because `billPastPeriods` was false.
    """
    current_period_start: Timestamp
    """The start of the current period, which is included."""
    current_period_end: Timestamp
    """The end of the current period, which is excluded."""
    next_charge_at: Timestamp | None
    """When a failed payment is next retried, or else when the next renewal is due. It is null if neither is
    planned.
    """
    trial_end: Timestamp | None
    """When the trial ends or ended, or null if there was none."""
    cancelled_at: Timestamp | None
    """When the subscription ended, or null if it has not."""
    paused_at: Timestamp | None
    """When the subscription was paused, or null if it is not."""
    ends_at: Timestamp | None
    """When the subscription is set to end, or null if it goes on renewing."""
    retry_count: int
    """How many times payment of the oldest open, failing invoice has failed. It is 0 if there is none."""
    product: ProductSummary
    next_product_id: str | None
    """The product of a change that is scheduled for the end of the term, or null."""
    customer: CustomerSummary
    payment_method: CardAnswer | None
    """The card that would be charged: the subscription's own, or else the customer's default. It is null if
    there is none.
    """
    items: list[ItemAnswer]
    """The product's base fee and any prices. The product's own meters are not listed."""
    collection: Collection
    """Whether invoices are charged to a `CARD` or paid by `TRANSFER`."""
    days_to_pay: int = 30
    """How many days the customer has to pay an invoice by transfer."""
    holds_failed_period: bool = True
    """Whether a period whose renewal fails stays open awaiting payment, so that further usage joins its
    invoice.
    """
    final_base_fee: bool = True
    """Whether the final invoice has one more base fee. The store's `finalBaseFee` must be true too."""
    minimum_commitment: int
    """The least that a period's usage costs, in minor units."""
    coupon_code: str | None
    """The code of the subscription's coupon, or null."""
    spend_cap: int | None
    """The cap in force on a period's usage, in minor units: the lower of `storeSpendCap` and
    `customerSpendCap`. It is null if there is none.
    """
    store_spend_cap: int | None = None
    """The cap that the store has set, in minor units, or null."""
    customer_spend_cap: int | None = None
    """The cap that the customer has set in the portal, in minor units, or null."""
    alert_at: list[int]
    """The usage amounts at which the store has set alerts, in minor units."""
    customer_alert_at: list[int] = []
    """The usage amounts at which the customer has set alerts in the portal, in minor units."""
    parked_reason: str | None
    """The error that has stopped the subscription's billing until it is unparked, or null."""
    buyer_unproved: bool = False
    """True if someone checked out with this customer's email, and that email is unverified. The subscription
    then uses neither the customer's account credit nor their default card.
    """
    awaiting_review: bool = False
    """Whether a renewal is above the store's `reviewAbove`, and waits for approval."""
    anchor: str = "START"
    """`START` if periods count from the subscription's start, or `CALENDAR` if they follow the calendar."""
    timezone: str = "UTC"
    """The IANA time zone of calendar periods and printed dates."""
    usage_interval: str | None = None
    """`MONTHLY` if usage is invoiced each month under a longer billing interval, or else null."""
    term_end: Timestamp | None = None
    """The end of the current term, which is when the fixed fees are next due. It differs from
    `currentPeriodEnd` only with a `usageInterval`.
    """
    next_amount: int | None = None
    """A negotiated base fee for each seat, in minor units, that applies from the next term. It is null if
    there is none.
    """
    threshold_amount: int | None = None
    """The growth in the usage's cost, in minor units, at which it is invoiced early. It is null if it never
    is.
    """
    forgone_amount: int = 0
    """What was written off because the subscription ended with no invoice to collect it, in minor units."""
    metadata: dict[str, str]
    created_at: Timestamp


def present_subscription(subscription: Subscription) -> SubscriptionAnswer:
    """Returns the answer for a subscription, which must have been read with the listing query's
    annotations.
    """
    items = list(subscription.items.all())
    card = subscription.card_to_charge
    product = subscription.product
    start, end = subscription.running_bounds
    if start == subscription.period.start:
        term_end = subscription.term_end
    else:
        # The stored period has ended and its invoice is waiting, so the customer is already in a later one.
        _, term_end = subscription.term_ahead.bounds_at(start)
    return SubscriptionAnswer(
        id=subscription.public_id,
        status=subscription.status,
        billing_interval=subscription.interval,
        interval_count=subscription.interval_count,
        amount=subscription.fixed_amount,
        quantity=items[0].quantity,
        currency=subscription.currency,
        start_at=format_timestamp(subscription.started_at),
        billed_from=format_timestamp(subscription.billed_from),
        current_period_start=format_timestamp(start),
        current_period_end=format_timestamp(end),
        next_charge_at=format_timestamp(vars(subscription)["retry_at"] or subscription.next_charge_at),
        trial_end=format_timestamp(subscription.trial_end),
        cancelled_at=format_timestamp(subscription.cancelled_at),
        paused_at=format_timestamp(subscription.paused_at),
        ends_at=format_timestamp(subscription.ends_at),
        retry_count=vars(subscription)["failures"],
        product=ProductSummary(id=product.public_id, title=product.title, price=product.base_amount),
        next_product_id=subscription.next_product.public_id if subscription.next_product else None,
        customer=CustomerSummary(id=subscription.customer.public_id, email=subscription.customer.email),
        payment_method=present_card(card, subscription.customer) if card else None,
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
        days_to_pay=subscription.days_to_pay,
        holds_failed_period=subscription.holds_failed_period,
        final_base_fee=subscription.final_base_fee,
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
        term_end=format_timestamp(term_end),
        next_amount=subscription.next_amount,
        threshold_amount=subscription.threshold_amount,
        forgone_amount=getattr(subscription, "forgone", 0),
        buyer_unproved=subscription.unproved,
        metadata=subscription.metadata,
        created_at=format_timestamp(subscription.created_at),
    )


class SubscriptionView(StoreApiView):
    """The base view of the routes under one subscription."""

    field_names = {"commitment": "minimumCommitment"}

    def subscription(self, subscription_id: str) -> Subscription:
        return self.find(subscriptions_with_relations(), subscription_id)

    def answer(self, subscription_id: str) -> SubscriptionAnswer:
        """Reads the subscription again, so that the answer shows what the action has changed."""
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
    def post(
        self, body: Annotated[NewSubscription, needs_either("productId", "items")]
    ) -> SubscriptionAnswer:
        """Subscribe a customer without a checkout

        Give a `productId`, prices as `items`, or both. Fixed fees are invoiced when the subscription starts,
        or when its trial ends. The status is 201 even if the card is declined, so check the answer's
        `status`.
        """
        now = self.store.now()
        customer = self.find(Customer.objects, body.customer_id)
        offer = (
            make_offer(self.find(undeleted_products(), body.product_id), body.quantity)
            if body.product_id
            else None
        )
        items = [(self.find(Price.objects, item.price_id), item.quantity) for item in body.items]
        card = find_or_add_card(customer, body.payment_method, now) if body.payment_method else None
        signup = Signup(
            offer,
            items,
            body.start_at,
            body.bill_past_periods,
            body.trial_days,
            body.trial_end or None,
            settings=body.settings() | body.signup_only_settings() | {"card": card},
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

        At the end of the period, the final invoice has the usage and one more base fee, unless `finalBaseFee`
        is false on the subscription or the store. Cancelling now leaves the running period's usage unbilled,
        unless `billUsage` is true.
        """
        subscription, now = self.subscription(subscription_id), self.store.now()
        if not body.immediate:
            lifecycle.cancel_at_period_end(subscription, now)
        elif body.bill_usage:
            cancel_and_bill(subscription, now)
        else:
            lifecycle.cancel_now(subscription, now)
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

        Read the draft first, as the upcoming invoice. This also issues a renewal that is only waiting for
        late events, under the store's `graceHours`.
        """
        lifecycle.approve_renewal(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Pause(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Pause a subscription

        While it is paused, it rejects events and does not renew. It must be `ACTIVE`, and have no
        `usageInterval`.
        """
        lifecycle.pause(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Resume(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str, body: Resumption) -> SubscriptionAnswer:
        """Resume a paused subscription

        If its period has ended meanwhile, that period is billed now and a new one starts.
        """
        lifecycle.resume(self.subscription(subscription_id), self.store.now(), new_period=body.new_period)
        return self.answer(subscription_id)


class Unpark(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Restart the billing of a parked subscription

        A subscription is parked when an error stops its billing. Fix the cause in `parkedReason` first.
        """
        lifecycle.unpark(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class ConfirmBuyer(SubscriptionView):
    @endpoint(Scope.CUSTOMERS_WRITE)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Confirm that the buyer at the checkout was the customer

        This clears `buyerUnproved`. The subscription can then use the customer's account credit and default
        card.
        """
        confirm_buyer(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class SubscriptionCard(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: CardChange) -> SubscriptionAnswer:
        """Change a subscription's card

        Any failed invoice is retried with the new card at once.
        """
        subscription, now = self.subscription(subscription_id), self.store.now()
        change_card(subscription, find_or_add_card(subscription.customer, body.payment_method, now), now)
        return self.answer(subscription_id)
