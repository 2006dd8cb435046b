from typing import Annotated, Literal

from django.db import transaction
from msgspec import Meta

from billing.compat.getpaidhq.base import GetPaidHqView, Listing, ListQuery, listing
from billing.compat.getpaidhq.customers import CustomerAnswer, present_customer
from billing.compat.translation import INTERVAL_WORDS, stamp
from billing.invoicing.listings import subscriptions_in_full
from billing.models import Invoice
from billing.selling import lifecycle
from billing.selling.cards import card_named, change_card
from catalog.foundation.refusals import Invalid
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.types import Answer, Body, Ignored, Metadata, Timestamp, text
from catalog.stores.tokens import Scope
from subscriptions.models import Subscription

UNPAID = {
    "keep": Invoice.Status.OPEN,
    "void": Invoice.Status.VOID,
    "uncollectible": Invoice.Status.UNCOLLECTIBLE,
}


class Cancellation(Body):
    reason: Ignored = None
    outstanding_invoice: Literal["keep", "void", "uncollectible"] | None = None
    at_period_end: Annotated[
        bool, Meta(description="Meterbook's own: run on, and bill the period's usage.")
    ] = False


class Resumption(Body):
    resume_behavior: Literal["", "continue_existing_billing_period", "start_new_billing_period"] | None = None


class Pausing(Body):
    reason: Ignored = None


class SubscriptionChanges(Body):
    default_payment_method: Annotated[str, text(255)] | None = None
    metadata: Metadata | None = None
    id: Ignored = None
    status: (
        Annotated[str, Meta(description="Only the one that it has. Use /pause, /resume or /cancel.")] | None
    ) = None


class SubscriptionAnswer(Answer):
    id: str
    status: str
    order_id: str
    customer: CustomerAnswer
    currency: str
    billing_interval: str
    billing_interval_qty: int
    payment_method_id: str | None
    start_date: Timestamp
    current_period_start: Timestamp
    current_period_end: Timestamp
    renews_at: Timestamp | None
    trial_ends_at: Timestamp | None
    cancel_at: Timestamp | None
    cancelled_at: Timestamp | None
    retries: int
    next_retry: Timestamp | None
    forgone_amount: Annotated[int, Meta(description="Meterbook's own: what its end left unbilled.")] = 0
    metadata: dict[str, str]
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
    field_names = {"payment_method": "default_payment_method"}

    def subscription(self, subscription_id: str) -> Subscription:
        return self.find(subscriptions_in_full(), subscription_id)


class Subscriptions(GetPaidHqView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, query: ListQuery) -> Listing[SubscriptionAnswer]:
        """List subscriptions"""
        return listing(subscriptions_in_full().filter(store=self.store), query, present_subscription)


class SubscriptionDetail(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_READ)
    def get(self, subscription_id: str) -> SubscriptionAnswer:
        """Read a subscription"""
        return present_subscription(self.subscription(subscription_id))

    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def patch(self, subscription_id: str, body: SubscriptionChanges) -> SubscriptionAnswer:
        """Change a subscription's card or metadata"""
        subscription, now, named = (
            self.subscription(subscription_id),
            self.store.now(),
            body.default_payment_method,
        )
        if body.status and body.status != present_subscription(subscription).status:
            raise Invalid("cannot be set; use /pause, /resume or /cancel", "status")
        card = card_named(subscription.customer, named, now) if named else None
        with transaction.atomic():
            if body.metadata is not None:
                lifecycle.update_subscription(subscription, now, metadata=body.metadata)
            if card:
                change_card(subscription, card, now)
        return present_subscription(self.subscription(subscription_id))


class Cancel(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: Cancellation) -> SubscriptionAnswer:
        """Cancel now

        The open period's usage is not billed.
        """
        subscription, now = self.subscription(subscription_id), self.store.now()
        unpaid = body.outstanding_invoice or "keep"
        if not body.at_period_end:
            lifecycle.cancel_now(subscription, now, UNPAID[unpaid])
        elif unpaid == "keep":
            lifecycle.cancel_at_period_end(subscription, now)
        else:
            raise Invalid("must be keep when cancelling at the period's end", "outstanding_invoice")
        return present_subscription(self.subscription(subscription_id))


class Pause(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: Pausing) -> SubscriptionAnswer:
        """Pause"""
        lifecycle.pause(self.subscription(subscription_id), self.store.now())
        return present_subscription(self.subscription(subscription_id))


class Resume(SubscriptionView):
    @endpoint(Scope.SUBSCRIPTIONS_WRITE, calls_gateway=True)
    def put(self, subscription_id: str, body: Resumption) -> SubscriptionAnswer:
        """Resume"""
        anew = body.resume_behavior == "start_new_billing_period"
        lifecycle.resume(self.subscription(subscription_id), self.store.now(), new_period=anew)
        return present_subscription(self.subscription(subscription_id))
