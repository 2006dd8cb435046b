"""Enforces the limit on how often one customer can use a coupon.

The count is exact while the coupon's row is locked, and redeeming a coupon takes that lock.
"""

from datetime import datetime

from django.db.models import Q

from billing.models import Attempt
from catalog.coupons import redeem_coupon
from catalog.foundation.refusals import Invalid
from catalog.models import Coupon
from subscriptions.models import Customer, Redemption, Subscription


def check_uses_per_customer(coupon: Coupon, customer: Customer | None, email: str) -> None:
    """Raises `Invalid` if the customer has used the coupon as often as it allows.

    A checkout that is being paid counts as a use. Without a `customer`, earlier uses are found by `email`.
    """
    if (limit := coupon.max_uses_per_customer) is None:
        return
    # Count payments in flight before redemptions. A payment that succeeds between the two queries becomes a
    # redemption, so in the other order both would miss it.
    paying = Attempt.objects.filter(
        store=coupon.store_id, check_at__isnull=False, checkout__coupon=coupon, email__iexact=email
    ).count()
    theirs = (
        Q(subscription__customer=customer) if customer else Q(subscription__customer__email__iexact=email)
    )
    if paying + Redemption.objects.filter(theirs, coupon=coupon).count() >= limit:
        times = "once" if limit == 1 else f"{limit} times"
        raise Invalid(f"'{coupon.code}' can be used only {times} by each customer", "coupon_code")


def record_redemption(subscription: Subscription, coupon: Coupon) -> None:
    Redemption.objects.create(coupon=coupon, subscription=subscription, limit=coupon.max_uses_per_customer)


def redeem_for_subscription(subscription: Subscription, code: str, now: datetime) -> Coupon:
    """Redeems a coupon code for the subscription's customer, and returns the coupon. The caller sets it."""
    coupon = redeem_coupon(subscription.store, code, subscription.currency, now)
    check_uses_per_customer(coupon, subscription.customer, subscription.customer.email)
    record_redemption(subscription, coupon)
    return coupon
