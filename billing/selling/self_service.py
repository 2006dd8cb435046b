"""What a customer may do to their own subscription, and on which terms."""

from datetime import datetime
from fractions import Fraction

from django.db import transaction
from django.db.models import QuerySet

from billing.invoicing.plans import present_offer
from billing.models import Invoice
from billing.notices.announcements import announce
from billing.selling.lifecycle import RUNNING
from catalog.foundation.refusals import Forbidden, WrongState
from catalog.models import Product
from catalog.products import listed_products
from catalog.stores.models import Allowed, Store
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.offers import Offer
from subscriptions.states import Status, note, require
from subscriptions.webhooks.models import EventType
from usage.limits import set_customer_limits

# Only to compare two plans' fees and terms.
DAYS = {
    "DAILY": Fraction(1),
    "WEEKLY": Fraction(7),
    "MONTHLY": Fraction(1461, 48),
    "YEARLY": Fraction(1461, 4),
}


def require_allowed(store: Store, what: Allowed) -> None:
    if what not in store.portal_allows:
        raise Forbidden(f"{store} does not offer that here; please ask them")


@transaction.atomic
def set_own_limits(
    subscription: Subscription, spend_cap: int | None, alert_at: list[int], now: datetime
) -> None:
    subscription = lock_subscription(subscription.pk)
    require(subscription, RUNNING, "set limits on")
    unpaid = subscription.invoices.filter(status__in=[Invoice.Status.OPEN, Invoice.Status.HELD])
    # An unpaid change of plan is undone, and its usage would then come under the new cap.
    if (
        spend_cap not in (None, subscription.customer_cap)
        and unpaid.filter(kind=Invoice.Kind.PLAN_CHANGE).exists()
    ):
        raise WrongState("a cap can be set once the invoice for your change of plan is paid")
    subscription = set_customer_limits(subscription, spend_cap, alert_at, now)
    note(subscription, now, "The customer set their own cap and alerts")
    announce(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def can_change_plan(subscription: Subscription) -> bool:
    running = subscription.status in (Status.ACTIVE, Status.TRIALING) and not subscription.ends_at
    return running and present_offer(subscription) is not None


def products_open_to(subscription: Subscription) -> QuerySet[Product]:
    """Its own, the one that it is moving to, and those that the store offers."""
    theirs = Product.objects.filter(pk__in=[subscription.product_id, subscription.next_product_id or 0])
    if Allowed.PLAN not in subscription.store.portal_allows:
        return theirs.filter(pk=subscription.product_id)
    alike = {name: getattr(subscription, name) for name in ("store", "currency", "tax_inclusive")}
    offered = (
        listed_products().filter(in_portal=True, status=Product.Status.ACTIVE, **alike).exclude(interval="")
    )
    return (theirs | offered).order_by("base_amount", "pk")


def _term(offer: Offer) -> Fraction:
    return DAYS[offer.interval] * offer.interval_count


def starts_at_once(subscription: Subscription, offer: Offer) -> bool:
    """A change that costs more does. Any other waits for the end of the term that was agreed.

    So does a move under a cap, since it would start a period with a whole new one, and a move to a lower commitment.
    """
    present = present_offer(subscription)
    assert present
    if subscription.period.is_trial:
        return True
    if offer.product_id != present.product_id and (
        subscription.spend_cap is not None or offer.commitment < present.commitment
    ):
        return False
    dearer = offer.base_amount * offer.quantity / _term(
        offer
    ) > present.base_amount * present.quantity / _term(present)
    return dearer and _term(offer) >= _term(present)
