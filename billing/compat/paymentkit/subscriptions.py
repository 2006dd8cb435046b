"""PaymentKit's routes for subscriptions and their current usage."""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal

from django.db import transaction
from django.db.models import QuerySet
from msgspec import Meta

from billing.api.shapes import CouponCode, DaysToPay, PaymentMethod
from billing.compat.paymentkit.base import Listing, ListQuery, LooseMetadata, PaymentKitView, paginate
from billing.compat.paymentkit.customers import CustomerAnswer, present_customer
from billing.compat.paymentkit.prices import PriceAnswer, present_price
from billing.compat.translation import (
    INTERVALS,
    SUBSCRIPTION_SETTINGS,
    IntervalWord,
    current_usage_charges,
    stamp,
)
from billing.invoicing.listings import subscriptions_in_full
from billing.invoicing.signup import Signup
from billing.models import Invoice
from billing.selling import lifecycle
from billing.selling.cards import change_card, find_or_add_card
from catalog.api.shapes import IntervalCount
from catalog.foundation.refusals import Invalid
from catalog.models import Price
from catalog.numbers import decimal_text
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
    """One price on a new subscription."""

    price_id: Id
    """The price to subscribe to."""
    quantity: Count = 1
    """How many units of a licensed price to bill, such as seats. It must be 1 for a metered price."""


class NewSubscription(Body):
    """A subscription to create."""

    customer_id: Id
    """The customer to subscribe."""
    period_start: Moment | None = None
    """When the subscription starts. By default, now. With a future time it is `scheduled` until then. With a
    past time, periods that have already ended are billed only if `bill_past_periods` is true.
    """
    items: Annotated[list[ItemFields], Meta(min_length=1, max_length=50)]
    """The prices to subscribe to. They must all have the same currency and billing interval."""
    currency: Currency | None = None
    """The prices set the currency. If you send this, it must match theirs."""
    billing_interval: IntervalWord | None = None
    """The prices set the billing interval. If you send this, it must match their `recurring_interval`."""
    billing_interval_count: IntervalCount | None = None
    """If you send this, it must match the prices' `recurring_interval_count`."""
    collection_method: Literal["charge_automatically", "send_invoice"] = "charge_automatically"
    """How invoices are paid. `charge_automatically` charges the saved card, and `send_invoice` emails the
    invoice for payment by transfer.
    """
    net_d: DaysToPay | None = None
    """How many days the customer has to pay an invoice under `send_invoice`. By default, 30."""
    trial_start: Moment | None = None
    """A trial always starts with the subscription. If you send this, also send an equal `period_start`."""
    trial_end: Moment | None = None
    """When the trial ends, which must be within 730 days after the start. By default, the subscription gets
    the longest `trial_days` of its prices.
    """
    total_billing_cycles: Count | None = None
    """The number of billing periods after which the subscription ends, not counting a trial. By default, it
    renews until it is cancelled.
    """
    cancel_at_period_end: bool | None = None
    """Set this to true to end the subscription with its first period, or with its trial if it has one."""
    default_payment_method_id: PaymentMethod | None = None
    """The card to charge. It is the id of one of the customer's saved payment methods (`pmm_...`), or a card
    to save for them: a test card such as `pm_card_ok` in a sandbox, and otherwise the id of a Stripe payment
    method. By default, the customer's default card is charged.
    """
    process_payment: bool | None = None
    """This changes nothing. `false` is refused unless `collection_method` is `send_invoice`, since the card
    would be charged all the same.
    """
    promotion_code: CouponCode | None = None
    """The code of a coupon to apply."""
    idempotency_key: str | None = None
    """A key that makes it safe to send this request again. It works like the `Idempotency-Key` header, and is
    used if you send both.
    """
    metadata: LooseMetadata | None = None
    """Up to 20 keys and values of your own. Numbers and booleans are stored and returned as text."""
    bill_past_periods: bool = False
    """Set this to true to bill the periods between a past `period_start` and now. Otherwise they are taken to
    have been paid elsewhere. This field is Meterbook's addition.
    """
    description: Ignored = None
    custom_fields: Ignored = None
    period_end: Unsupported | None = None
    """Not supported: the prices' interval sets the end of the period. Only an empty value is accepted."""
    coupon_id: Unsupported | None = None
    """Not supported: use `promotion_code`. Only an empty value is accepted."""
    processor_external_id: Unsupported | None = None
    """Not supported: a store has only one payment processor. Only an empty value is accepted."""

    def check_against(self, price: Price) -> None:
        """Refuses fields that contradict the price or each other, since they would otherwise be silently
        ignored.
        """
        agrees = {
            "currency": (self.currency or price.currency).upper() == price.currency,
            "billing_interval": INTERVALS.get(self.billing_interval or "", price.interval) == price.interval,
            "billing_interval_count": self.billing_interval_count in (None, price.interval_count),
        }
        for field, matches in agrees.items():
            if not matches:
                raise Invalid(f"must be that of the price '{price.public_id}'", field)
        if self.trial_start not in (None, self.period_start):
            raise Invalid("must be the same as period_start", "trial_start")
        if self.process_payment is False and self.collection_method != "send_invoice":
            raise Invalid("can be false only with the collection_method send_invoice", "process_payment")


class SubscriptionChanges(Body):
    """Changes to a subscription. A field that is left out or null keeps its value."""

    cancel_at_period_end: bool | None = None
    """Set this to true to end the subscription when its current period ends, or to false to undo that."""
    default_payment_method_id: PaymentMethod | None = None
    """The card to charge from now on. It is the id of one of the customer's saved payment methods
    (`pmm_...`), or a card to save for them: a test card such as `pm_card_ok` in a sandbox, and otherwise the
    id of a Stripe payment method. Invoices whose payment has failed are retried with it at once.
    """
    promotion_code: CouponCode | None = None
    """The code of a coupon to apply from the next invoice on. It replaces any current coupon."""
    trial_end: Moment | None = None
    """A new end for the trial, which must not be in the past. The subscription must still be in its trial. Do
    not send this with `trial_period_days`.
    """
    trial_period_days: Annotated[int, Meta(ge=0, le=730)] | None = None
    """A new length for the trial, in days from the subscription's start. If that many days have already
    passed, the trial ends now. Do not send this with `trial_end`.
    """
    coupon_id: Unsupported | None = None
    """Not supported: use `promotion_code`. Only an empty value is accepted."""
    description: Ignored = None
    custom_fields: Ignored = None


class Cancellation(Body):
    """The options for cancelling a subscription now."""

    refund_option: RefundOption = "none"
    """What happens to the subscription's open invoices: `none` leaves them open to pay, and `cancel_unpaid`
    voids them. No payment is refunded.
    """


class CancelQuery(Query):
    refund_option: RefundOption = "none"
    """An alternative to the body's `refund_option`. Open invoices are voided if either is `cancel_unpaid`."""


class SubscriptionQuery(ListQuery):
    customer_external_id: Id | None = None
    """Lists only this customer's subscriptions. Despite the name, it takes the customer's `id` (`cus_...`).
    """
    state: State | None = None
    """Lists only the subscriptions in this state. No subscription is ever `incomplete`."""


class StateQuery(Query):
    state: State | None = None
    """Lists only the subscriptions in this state. No subscription is ever `incomplete`."""


class PeriodEndQuery(Query):
    value: bool = True
    """Send `true` to end the subscription when its current period ends, or `false` to undo that."""


class ItemAnswer(Answer):
    """One price on a subscription."""

    id: str
    price: PriceAnswer
    """The price that the item bills."""
    quantity: int
    """How many units of a licensed price are billed. It is always 1 for a metered price."""
    product_name: str


class SubscriptionAnswer(Answer):
    """A subscription."""

    id: str
    state: str
    """`scheduled` (not started yet), `trialing`, `active`, `past_due` (a payment has failed), `paused` or
    `cancelled`.
    """
    currency: str
    """The currency's three-letter code, in lower case."""
    current_period_start: Timestamp
    """When the current billing period started."""
    current_period_end: Timestamp
    """When the current billing period ends. That instant belongs to the next period."""
    trial_start: Timestamp | None
    """When the trial starts or started, or null if the subscription has no trial."""
    trial_end: Timestamp | None
    """When the trial ends or ended, or null if the subscription has no trial."""
    cancel_at_period_end: bool
    """True if the subscription will end with its current period."""
    collection_method: str
    """`charge_automatically` if a card is charged, or `send_invoice` if invoices are paid by transfer."""
    customer_id: str
    customer: CustomerAnswer
    """The customer who is billed."""
    items: list[ItemAnswer]
    """The prices that the subscription bills."""
    forgone_amount_atom: int = 0
    """The amount that was written off because the subscription ended, such as the usage of a period that was
    cancelled part-way. It is in minor units. This field is Meterbook's addition.
    """
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned."""
    created_at: Timestamp
    updated_at: Timestamp


class Updated(Answer):
    """The outcome of a change to a subscription."""

    subscription_id: str
    updated_fields: list[str]
    """The names of the fields that the request set, whether or not their values changed."""


class ItemUsage(Answer):
    """The usage of one metered price in the current period."""

    subscription_item_id: str | None
    """The item that bills the price. It is null if the price is not an item, such as one that was removed
    during this period.
    """
    meter_id: str
    meter_display_name: str
    aggregated_value: Decimal
    """The meter's quantity so far in the period."""
    price_id: str


class UsageAnswer(Answer):
    """A subscription's usage so far in its current period."""

    subscription_id: str
    current_period_start: Timestamp
    """When the current billing period started."""
    current_period_end: Timestamp
    """When the current billing period ends. That instant belongs to the next period."""
    items: list[ItemUsage]
    """The usage of each metered price."""


def collection_method(by_transfer: bool) -> str:
    """Returns PaymentKit's name for how an invoice is paid."""
    return "send_invoice" if by_transfer else "charge_automatically"


def present_subscription(subscription: Subscription) -> SubscriptionAnswer:
    return SubscriptionAnswer(
        id=subscription.public_id,
        state=subscription.status.lower().replace("pending", "scheduled"),
        currency=subscription.currency.lower(),
        current_period_start=stamp(subscription.period.start),
        current_period_end=stamp(subscription.period.end),
        trial_start=stamp(subscription.started_at) if subscription.trial_end else None,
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
    """The base of the routes under `/subscriptions`."""

    field_names = {
        "start_at": "period_start",
        "cycles": "total_billing_cycles",
        "payment_method": "default_payment_method_id",
        "coupon_code": "promotion_code",
    }

    def subscription(self, subscription_id: str) -> Subscription:
        return self.find(subscriptions_in_full(), subscription_id)

    def answer(self, subscription_id: str) -> SubscriptionAnswer:
        """Reads the subscription afresh, so that the answer shows what an action has just changed."""
        return present_subscription(self.subscription(subscription_id))

    def set_cancel_at_period_end(self, subscription: Subscription, value: bool) -> None:
        """Schedules cancellation at the period's end if `value` is true, and otherwise undoes any that is
        scheduled.
        """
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
        return paginate(_in_state(rows, query.state), query, present_subscription)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, body: NewSubscription) -> SubscriptionAnswer:
        """Subscribe a customer

        Licensed prices are invoiced at the start of each period, and metered prices at its end. The
        subscription starts even if there is no card to charge, and an amount that is due then counts as a
        failed payment.
        """
        now = self.store.now()
        customer = self.find(Customer.objects, body.customer_id)
        items = [(self.find(item_prices(), item.price_id), item.quantity) for item in body.items]
        body.check_against(items[0][0])
        card_id = body.default_payment_method_id
        settings: dict[str, Any] = {
            **SUBSCRIPTION_SETTINGS,
            "by_transfer": body.collection_method == "send_invoice",
            "metadata": body.metadata or {},
            "card": find_or_add_card(customer, card_id, now) if card_id else None,
        }
        if body.net_d is not None:
            settings["days_to_pay"] = body.net_d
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
        rows = subscriptions_in_full().filter(customer=self.find(Customer.objects, customer_id))
        return [present_subscription(each) for each in _in_state(rows, query.state).order_by("-pk")]


class SubscriptionDetail(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return self.answer(subscription_id)

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: SubscriptionChanges) -> Updated:
        """Change a subscription's card, coupon, trial or scheduled end"""
        subscription, now = self.subscription(subscription_id), self.store.now()
        card_id = body.default_payment_method_id
        card = find_or_add_card(subscription.customer, card_id, now) if card_id else None
        trial_end: datetime | None = body.trial_end
        if body.trial_period_days is not None:
            if trial_end:
                raise Invalid("cannot go with trial_end", "trial_period_days")
            trial_end = max(now, subscription.started_at + timedelta(days=body.trial_period_days))
        with transaction.atomic():
            if body.promotion_code or trial_end:
                lifecycle.update_subscription(subscription, now, body.promotion_code, trial_end=trial_end)
            if body.cancel_at_period_end is not None:
                self.set_cancel_at_period_end(subscription, body.cancel_at_period_end)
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
        """Cancel a subscription now

        The usage of the current period is not billed. It is written off, and `forgone_amount_atom` shows the
        amount. To bill it, use `/cancel_at_period_end` instead.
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
        """Schedule or undo cancellation at the end of the period

        The subscription runs until its current period ends, and a final invoice then bills that period's
        usage.
        """
        self.set_cancel_at_period_end(self.subscription(subscription_id), query.value)
        return self.answer(subscription_id)


class Pause(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Pause a subscription

        Only an active subscription can be paused. While it is paused, it does not renew and its usage events
        are rejected.
        """
        lifecycle.pause(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class Resume(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def post(self, subscription_id: str) -> SubscriptionAnswer:
        """Resume a paused subscription

        If the period ended during the pause, it is billed now and a new period starts. Otherwise it
        continues.
        """
        lifecycle.resume(self.subscription(subscription_id), self.store.now())
        return self.answer(subscription_id)


class SubscriptionUsage(SubscriptionView):
    @endpoint(Scope.USAGE_READ)
    def get(self, subscription_id: str) -> UsageAnswer:
        """Read a subscription's usage in the current period"""
        subscription = self.subscription(subscription_id)
        item_ids = {item.price_id: item.public_id for item in subscription.items.all()}
        charges = current_usage_charges(subscription)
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
                    aggregated_value=Decimal(decimal_text(charge.quantity)),
                    price_id=prices[charge.rate.price_id].public_id,
                )
                for charge in charges
            ],
        )
