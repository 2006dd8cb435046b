"""The rules for what customers may change in the portal, and for when their change of plan takes effect."""

from datetime import datetime
from fractions import Fraction

from django.db import transaction
from django.db.models import QuerySet

from billing.invoicing.plan_switching import current_offer
from billing.models import Invoice
from billing.notices.webhooks import publish_webhook
from billing.selling.lifecycle import RUNNING_STATUSES
from catalog.foundation.refusals import Forbidden, WrongState
from catalog.models import Product
from catalog.products import undeleted_products
from catalog.stores.models import Allowed, Store
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.offers import Offer
from subscriptions.states import Status, add_to_timeline, require_status
from subscriptions.webhooks.models import EventType
from usage.limits import set_customer_limits

# The average length of each interval in days. It is used only to compare two plans, and never to bill.
DAYS_PER_INTERVAL = {
    "DAILY": Fraction(1),
    "WEEKLY": Fraction(7),
    "MONTHLY": Fraction(1461, 48),
    "YEARLY": Fraction(1461, 4),
}


def require_allowed(store: Store, what: Allowed) -> None:
    """Raises Forbidden unless the store lets its customers take this action in the portal."""
    if what not in store.portal_allows:
        raise Forbidden(f"{store} does not offer that here; please ask them")


@transaction.atomic
def set_limits_from_portal(
    subscription: Subscription, spend_cap: int | None, alert_at: list[int], now: datetime
) -> None:
    """Sets the spending cap and the alerts that the customer has chosen for their own subscription."""
    subscription = lock_subscription(subscription.pk)
    require_status(subscription, RUNNING_STATUSES, "set limits on")
    unpaid = subscription.invoices.filter(status__in=[Invoice.Status.OPEN, Invoice.Status.HELD])
    # If an unpaid change of plan were undone, the usage on its invoice would come under the new cap.
    if (
        spend_cap not in (None, subscription.customer_cap)
        and unpaid.filter(kind=Invoice.Kind.PLAN_CHANGE).exists()
    ):
        raise WrongState("a cap can be set once the invoice for your change of plan is paid")
    subscription = set_customer_limits(subscription, spend_cap, alert_at, now)
    add_to_timeline(subscription, now, "The customer set their own cap and alerts")
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)


def can_change_plan(subscription: Subscription) -> bool:
    """Returns whether the subscription is active or trialing, has no end set, and has only a base fee."""
    running = subscription.status in (Status.ACTIVE, Status.TRIALING) and not subscription.ends_at
    return running and current_offer(subscription) is not None


def products_available_to(subscription: Subscription) -> QuerySet[Product]:
    """Returns the products that the customer can choose in the portal.

    Those are the current product and, if the store allows changes of plan, any product that the subscription
    is scheduled to move to and the compatible products that the portal offers.
    """
    theirs = Product.objects.filter(pk__in=[subscription.product_id, subscription.next_product_id or 0])
    if Allowed.PLAN not in subscription.store.portal_allows:
        return theirs.filter(pk=subscription.product_id)
    compatible = {name: getattr(subscription, name) for name in ("store", "currency", "tax_inclusive")}
    offered = (
        undeleted_products()
        .filter(in_portal=True, status=Product.Status.ACTIVE, **compatible)
        .exclude(interval="")
    )
    return (theirs | offered).order_by("base_amount", "pk")


def _term_days(offer: Offer) -> Fraction:
    return DAYS_PER_INTERVAL[offer.interval] * offer.interval_count


def change_applies_immediately(subscription: Subscription, offer: Offer) -> bool:
    """Returns whether a customer's own change of plan applies now, rather than at the end of the term.

    Any change in a trial applies now. Otherwise the new plan must cost more per day, and its term must be no
    shorter. Even then, a move to another product waits if it lowers the commitment, or if the subscription
    has a spending cap, since the move would start a new period with a whole new cap.
    """
    present = current_offer(subscription)
    assert present
    if subscription.period.is_trial:
        return True
    if offer.product_id != present.product_id and (
        subscription.spend_cap is not None or offer.commitment < present.commitment
    ):
        return False
    new_daily_fee = offer.base_amount * offer.quantity / _term_days(offer)
    present_daily_fee = present.base_amount * present.quantity / _term_days(present)
    return new_daily_fee > present_daily_fee and _term_days(offer) >= _term_days(present)
