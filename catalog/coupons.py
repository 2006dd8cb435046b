"""Creating, editing and redeeming coupons."""

from datetime import datetime
from typing import Any

from django.db import transaction
from django.db.models import F

from catalog.currencies import currency_code
from catalog.entries import lock_entry, save_entry
from catalog.foundation.changes import apply_changes, refuse_duplicate
from catalog.foundation.refusals import Conflict, Invalid
from catalog.models import Coupon
from catalog.stores.models import Store

# These fields define the discount. They never change, because customers may already have the coupon.
IMMUTABLE_FIELDS = ("kind", "value", "currency", "periods")


def _save(coupon: Coupon) -> Coupon:
    coupon.currency = currency_code(coupon.currency)
    if coupon.kind == Coupon.Kind.PERCENTAGE and coupon.value > 100:
        raise Invalid("must be at most 100 for a percentage", "value")
    with refuse_duplicate("coupon_code_in_use", Conflict(f"'{coupon.code}' is already in use", "code")):
        return save_entry(coupon)


def create_coupon(store: Store, **fields: Any) -> Coupon:
    return _save(Coupon(store=store, **fields))


@transaction.atomic
def update_coupon(coupon: Coupon, **changes: Any) -> Coupon:
    coupon = lock_entry(coupon)
    refused = apply_changes(coupon, changes).intersection(IMMUTABLE_FIELDS)
    if refused:
        raise Conflict("cannot change, since customers may hold the coupon; create a new one", min(refused))
    return _save(coupon)


def usable_coupon(store: Store, code: str, currency: str, now: datetime) -> Coupon:
    """Returns the coupon with this code, or raises `Invalid` with the reason why it cannot be used now.

    It does not count a use, and does not check the limit for each customer.
    """
    coupon = Coupon.objects.filter(store=store, code__iexact=code).first()
    if coupon is None or not coupon.enabled:
        raise Invalid(f"'{code}' is not a coupon of this store", "coupon_code")
    if coupon.expires_at and coupon.expires_at <= now:
        raise Invalid(f"'{code}' has expired", "coupon_code")
    if coupon.max_uses is not None and coupon.times_used >= coupon.max_uses:
        raise Invalid(f"'{code}' has been used up", "coupon_code")
    if coupon.kind == Coupon.Kind.FIXED and coupon.currency != currency:
        raise Invalid(f"'{code}' is for {coupon.currency}, not {currency}", "coupon_code")
    return coupon


@transaction.atomic
def redeem_coupon(store: Store, code: str, currency: str, now: datetime) -> Coupon:
    """Counts one use of the coupon with this code, and returns the coupon.

    The coupon is checked again once it is locked, so that two customers cannot both take its last use.
    """
    lock_entry(usable_coupon(store, code, currency, now))
    coupon = usable_coupon(store, code, currency, now)
    Coupon.objects.filter(pk=coupon.pk).update(times_used=F("times_used") + 1)
    return coupon


def release_coupon(coupon: Coupon) -> None:
    """Undoes the use that a checkout counted, after the checkout's payment has failed."""
    Coupon.objects.filter(pk=coupon.pk).update(times_used=F("times_used") - 1)
