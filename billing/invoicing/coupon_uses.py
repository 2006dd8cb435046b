"""A coupon's limit for each customer. It is exact under the coupon's lock, which redeeming takes."""

from datetime import datetime

from django.db.models import Q

from billing.models import Attempt
from catalog.coupons import redeem_coupon
from catalog.foundation.refusals import Invalid
from catalog.models import Coupon
from subscriptions.models import Customer, Redemption, Subscription


def check_uses(coupon: Coupon, customer: Customer | None, email: str) -> None:
    """A checkout that is being paid counts as a use."""
    if (most := coupon.max_uses_per_customer) is None:
        return
    # In this order, a payment that is recorded meanwhile is not missed by both.
    paying = Attempt.objects.filter(
        store=coupon.store_id, check_at__isnull=False, checkout__coupon=coupon, email__iexact=email
    ).count()
    theirs = (
        Q(subscription__customer=customer) if customer else Q(subscription__customer__email__iexact=email)
    )
    if paying + Redemption.objects.filter(theirs, coupon=coupon).count() >= most:
        times = "once" if most == 1 else f"{most} times"
        raise Invalid(f"'{coupon.code}' can be used only {times} by each customer", "coupon_code")


def record_use(subscription: Subscription, coupon: Coupon) -> None:
    Redemption.objects.create(coupon=coupon, subscription=subscription, limit=coupon.max_uses_per_customer)


def redeem_for(subscription: Subscription, code: str, now: datetime) -> Coupon:
    coupon = redeem_coupon(subscription.store, code, subscription.currency, now)
    check_uses(coupon, subscription.customer, subscription.customer.email)
    record_use(subscription, coupon)
    return coupon
