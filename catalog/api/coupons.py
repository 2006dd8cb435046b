"""The Store API's routes for coupons."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType

from catalog.coupons import create_coupon, update_coupon
from catalog.foundation.refusals import Invalid
from catalog.models import Coupon
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import (
    CamelAnswer,
    CamelBody,
    Currency,
    Moment,
    Money,
    Timestamp,
    format_timestamp,
    given,
)
from catalog.stores.tokens import Scope

Duration = Literal["ONCE", "REPEATING", "FOREVER"]
Uses = Annotated[int, Meta(ge=1, le=1_000_000_000)]


class CouponChanges(CamelBody):
    """The limits on redeeming a coupon. A field that is left out stays as it is."""

    max_uses: Uses | UnsetType | None = UNSET
    """How many times the coupon can be redeemed in all. Null means no limit, which is the default."""
    max_uses_per_customer: Uses | UnsetType | None = UNSET
    """How many times one customer can redeem the coupon, counting subscriptions that have ended. Null means
    no limit, which is the default.
    """
    expires_at: Moment | UnsetType | None = UNSET
    """The time from which the coupon cannot be redeemed. Null means never, which is the default."""
    enabled: bool | UnsetType = UNSET
    """Whether the coupon can be redeemed. The default is true."""


class NewCoupon(CouponChanges):
    """A new coupon. Its code, type, value, currency and duration cannot change later."""

    code: Annotated[str, Meta(min_length=2, max_length=64, pattern=r"^[A-Za-z0-9_-]+$")]
    """What the customer types, in any letter case. It must be unique in the store."""
    type: Coupon.Kind
    """Whether `value` is a percentage or a fixed amount."""
    value: Money
    """The discount on each invoice: from 1 to 100 for `PERCENTAGE`, or at least 1 minor unit for `FIXED`."""
    currency: Currency = "USD"
    """The currency of a `FIXED` coupon. Only subscriptions in that currency can redeem it."""
    duration: Duration = "ONCE"
    """How many invoices are discounted: one (`ONCE`), as many as `periods` (`REPEATING`), or all."""
    periods: Annotated[int, Meta(ge=1, le=1000)] | None = None
    """How many invoices a `REPEATING` coupon discounts. It is required with that duration, and refused with
    the others.
    """


class CouponAnswer(CamelAnswer):
    id: str
    code: str
    """What the customer types, in any letter case."""
    type: str
    """`PERCENTAGE` or `FIXED`."""
    value: int
    """The discount: a percentage, or minor units for a `FIXED` coupon."""
    currency: str
    """The currency of a `FIXED` coupon. It has no effect on a percentage."""
    duration: Duration
    """Whether the coupon discounts one invoice, several, or all."""
    periods: int | None
    """How many invoices the coupon discounts. Null means all."""
    max_uses: int | None
    """How many times the coupon can be redeemed in all. Null means no limit."""
    max_uses_per_customer: int | None = None
    """How many times one customer can redeem the coupon. Null means no limit."""
    times_used: int
    """How many times the coupon has been redeemed."""
    expires_at: Timestamp | None
    """The time from which the coupon cannot be redeemed. Null means never."""
    enabled: bool
    """Whether the coupon can be redeemed."""
    created_at: Timestamp
    display_name: str | None = None
    """Always null, for compatibility with Pandabase."""
    description: str | None = None
    """Always null, for compatibility with Pandabase."""
    first_purchase_only: bool = False
    """Always false, for compatibility with Pandabase."""
    minimum_purchase: int | None = None
    """Always null, for compatibility with Pandabase."""
    product_ids: list[str] = []
    """Always empty, since a coupon applies to every product."""
    starts_at: Timestamp | None = None
    """Always null, since a coupon can be redeemed as soon as it is created."""


def _duration(coupon: Coupon) -> Duration:
    if coupon.periods is None:
        return "FOREVER"
    return "ONCE" if coupon.periods == 1 else "REPEATING"


def present_coupon(coupon: Coupon) -> CouponAnswer:
    return CouponAnswer(
        id=coupon.public_id,
        code=coupon.code,
        type=coupon.kind,
        value=coupon.value,
        currency=coupon.currency,
        duration=_duration(coupon),
        periods=coupon.periods,
        max_uses=coupon.max_uses,
        max_uses_per_customer=coupon.max_uses_per_customer,
        times_used=coupon.times_used,
        expires_at=format_timestamp(coupon.expires_at),
        enabled=coupon.enabled,
        created_at=format_timestamp(coupon.created_at),
    )


class Coupons(StoreApiView):
    @endpoint(Scope.COUPONS_READ)
    def get(self, query: PageQuery) -> Page[CouponAnswer]:
        """List coupons"""
        return paginate(Coupon.objects.filter(store=self.store), query, present_coupon)

    @endpoint(Scope.COUPONS_WRITE, status=201)
    def post(self, body: NewCoupon) -> CouponAnswer:
        """Create a coupon

        Redeem it with a checkout's `coupon_code` or a subscription's `couponCode`.
        """
        fields = given(body, type="kind")
        duration = fields.pop("duration")
        if (duration == "REPEATING") != (body.periods is not None):
            raise Invalid("goes with the duration REPEATING, and only with it", "periods")
        if duration == "ONCE":
            fields["periods"] = 1
        return present_coupon(create_coupon(self.store, **fields))


class CouponDetail(StoreApiView):
    @endpoint(Scope.COUPONS_READ)
    def get(self, coupon_id: str) -> CouponAnswer:
        """Read a coupon"""
        return present_coupon(self.find(Coupon.objects, coupon_id))

    @endpoint(Scope.COUPONS_WRITE)
    def patch(self, coupon_id: str, body: CouponChanges) -> CouponAnswer:
        """Limit or disable a coupon

        Subscriptions that have already redeemed it keep their discount.
        """
        return present_coupon(update_coupon(self.find(Coupon.objects, coupon_id), **given(body)))
