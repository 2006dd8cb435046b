"""GetPaidHQ's routes for subscriptions. This API creates subscriptions only through orders."""

from typing import Annotated, Literal

from django.db import transaction

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, paginate
from billing.compat.getpaidhq.customers import CustomerAnswer, present_customer
from billing.compat.translation import INTERVAL_WORDS, stamp
from billing.invoicing.listings import subscriptions_in_full
from billing.models import Invoice
from billing.selling import lifecycle
from billing.selling.cards import change_card, find_or_add_card
from catalog.foundation.refusals import Invalid
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Ignored, Metadata, Timestamp, text
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription

# The status that open invoices get on cancellation, for each value of `outstanding_invoice`.
OUTSTANDING_INVOICE_STATUSES = {
    "keep": Invoice.Status.OPEN,
    "void": Invoice.Status.VOID,
    "uncollectible": Invoice.Status.UNCOLLECTIBLE,
}


class Cancellation(Body):
    """The options for cancelling a subscription."""

    reason: Ignored = None
    outstanding_invoice: Literal["keep", "void", "uncollectible"] | None = None
    """What happens to the subscription's open invoices. `keep`, the default, leaves them open to pay, `void`
    voids them, and `uncollectible` marks them as uncollectible. Only `keep` can go with `at_period_end`.
    """
    at_period_end: bool = False
    """If true, the subscription runs until its current period ends, and that period's usage is billed. If
    false, it ends now, and the period's usage is written off. This field is Meterbook's addition.
    """


class Resumption(Body):
    """The options for resuming a subscription."""

    resume_behavior: Literal["", "continue_existing_billing_period", "start_new_billing_period"] | None = None
    """`continue_existing_billing_period`, the default, keeps the current period if it has not ended.
    `start_new_billing_period` ends and bills that period now and starts a new one, without crediting the fee
    for the unused time. An empty string means the default.
    """


class Pausing(Body):
    """The options for pausing a subscription. None of them has an effect."""

    reason: Ignored = None


class SubscriptionChanges(Body):
    """Changes to a subscription. A field that is left out or null keeps its value."""

    default_payment_method: Annotated[str, text(255)] | None = None
    """The card to charge from now on. It is the id of one of the customer's saved payment methods
    (`pmm_...`), or a card to save for them: a test card such as `pm_card_ok` in a sandbox, and otherwise the
    id of a Stripe payment method. Invoices whose payment has failed are retried with it at once.
    """
    metadata: Metadata | None = None
    """Your own keys and values. They replace all the existing metadata."""
    id: Ignored = None
    """Accepted and ignored. The path names the subscription."""
    status: str | None = None
    """The status cannot be changed here, so any value but the current one is refused. Use `/pause`, `/resume`
    or `/cancel`.
    """


class SubscriptionAnswer(Answer):
    """A subscription."""

    id: str
    status: str
    """`pending` (not started, such as before its order is completed), `trial`, `active`, `non_renewing`
    (active, and ends with this period), `past_due` (a payment has failed), `paused` or `cancelled`.
    """
    order_id: str
    """The order that created the subscription. It is empty for a subscription that another API created."""
    customer: CustomerAnswer
    """The customer who is billed."""
    currency: str
    """The currency's three-letter code."""
    billing_interval: str
    """The unit of the billing period: `day`, `week`, `month` or `year`."""
    billing_interval_qty: int
    """How many of `billing_interval` make one billing period."""
    payment_method_id: str | None
    """The card that is charged: the subscription's own, or else the customer's default. It is null if there
    is neither.
    """
    start_date: Timestamp
    """When the subscription started. While its order is pending, this is when the order was placed."""
    current_period_start: Timestamp
    """When the current billing period started."""
    current_period_end: Timestamp
    """When the current billing period ends. That instant belongs to the next period."""
    renews_at: Timestamp | None
    """When the current period is due to be invoiced: its end, plus any grace that the store allows for late
    events. It is null if no invoice is scheduled, such as when the subscription is paused or cancelled.
    """
    trial_ends_at: Timestamp | None
    """When the trial ends or ended, or null if the subscription has no trial."""
    cancel_at: Timestamp | None
    """When the subscription ends or ended, or null if no end is scheduled."""
    cancelled_at: Timestamp | None
    """When the status became `cancelled`, or null if it has not."""
    retries: int
    """How many payments have failed on the oldest open invoice that has a failure, including the first try.
    It is 0 if there is no such invoice.
    """
    next_retry: Timestamp | None
    """When that invoice's payment is next retried, or null if no retry is scheduled."""
    forgone_amount: int = 0
    """The amount that was written off because the subscription ended, such as the usage of a period that was
    cancelled part-way. It is in minor units. This field is Meterbook's addition.
    """
    metadata: dict[str, str]
    """Your own keys and values, which are stored and returned. They start as a copy of the order's."""
    created_at: Timestamp
    updated_at: Timestamp


def present_subscription(subscription: Subscription) -> SubscriptionAnswer:
    ending = subscription.status == Subscription.Status.ACTIVE and subscription.in_final_period
    card = subscription.card_to_charge
    return SubscriptionAnswer(
        id=subscription.public_id,
        status="non_renewing" if ending else subscription.status.lower().replace("trialing", "trial"),
        order_id=subscription.order_id,
        customer=present_customer(subscription.customer),
        currency=subscription.currency,
        billing_interval=INTERVAL_WORDS[subscription.interval],
        billing_interval_qty=subscription.interval_count,
        payment_method_id=card.public_id if card else None,
        start_date=stamp(subscription.started_at),
        current_period_start=stamp(subscription.period.start),
        current_period_end=stamp(subscription.period.end),
        renews_at=stamp(subscription.next_charge_at),
        trial_ends_at=stamp(subscription.trial_end),
        cancel_at=stamp(subscription.ends_at),
        cancelled_at=stamp(subscription.cancelled_at),
        retries=vars(subscription)["failures"],
        next_retry=stamp(vars(subscription)["retry_at"]),
        forgone_amount=getattr(subscription, "forgone", 0),
        metadata=subscription.metadata,
        created_at=stamp(subscription.created_at),
        updated_at=stamp(subscription.updated_at),
    )


class SubscriptionView(GetPaidHqView):
    """The base of the routes that act on one subscription."""

    field_names = {"payment_method": "default_payment_method"}

    def subscription(self, subscription_id: str) -> Subscription:
        return self.find(subscriptions_in_full(), subscription_id)


class Subscriptions(GetPaidHqView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, query: ListQuery) -> Listing[SubscriptionAnswer]:
        """List subscriptions"""
        return paginate(subscriptions_in_full().filter(store=self.store), query, present_subscription)


class SubscriptionDetail(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return present_subscription(self.subscription(subscription_id))

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: SubscriptionChanges) -> SubscriptionAnswer:
        """Change a subscription's card or metadata"""
        subscription, now = self.subscription(subscription_id), self.store.now()
        card_id = body.default_payment_method
        if body.status and body.status != present_subscription(subscription).status:
            raise Invalid("cannot be set; use /pause, /resume or /cancel", "status")
        card = find_or_add_card(subscription.customer, card_id, now) if card_id else None
        with transaction.atomic():
            if body.metadata is not None:
                lifecycle.update_subscription(subscription, now, metadata=body.metadata)
            if card:
                change_card(subscription, card, now)
        return present_subscription(self.subscription(subscription_id))


class Cancel(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: Cancellation) -> SubscriptionAnswer:
        """Cancel a subscription

        By default it ends now, and the usage of the current period is not billed. That usage is written off,
        and `forgone_amount` shows the amount. To bill it, send `"at_period_end": true`.
        """
        subscription, now = self.subscription(subscription_id), self.store.now()
        unpaid = body.outstanding_invoice or "keep"
        if not body.at_period_end:
            lifecycle.cancel_now(subscription, now, OUTSTANDING_INVOICE_STATUSES[unpaid])
        elif unpaid == "keep":
            lifecycle.cancel_at_period_end(subscription, now)
        else:
            raise Invalid("must be keep when cancelling at the period's end", "outstanding_invoice")
        return present_subscription(self.subscription(subscription_id))


class Pause(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: Pausing) -> SubscriptionAnswer:
        """Pause a subscription

        Only an active subscription can be paused. While it is paused, it does not renew and its usage events
        are rejected.
        """
        lifecycle.pause(self.subscription(subscription_id), self.store.now())
        return present_subscription(self.subscription(subscription_id))


class Resume(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: Resumption) -> SubscriptionAnswer:
        """Resume a paused subscription

        If the period ended during the pause, it is billed now and a new period starts, whatever
        `resume_behavior` says.
        """
        new_period = body.resume_behavior == "start_new_billing_period"
        lifecycle.resume(self.subscription(subscription_id), self.store.now(), new_period=new_period)
        return present_subscription(self.subscription(subscription_id))
