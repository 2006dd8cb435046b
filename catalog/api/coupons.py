from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType

from catalog.coupons import create_coupon, update_coupon
from catalog.foundation.refusals import Invalid
from catalog.models import Coupon
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.store_api import Page, PageQuery, StoreApiView, paginate
from catalog.stores.api.types import CamelAnswer, CamelBody, Currency, Moment, Money, Timestamp, given, stamp
from catalog.stores.tokens import Scope

Duration = Literal["ONCE", "REPEATING", "FOREVER"]
Uses = Annotated[int, Meta(ge=1, le=1_000_000_000)]


class CouponChanges(CamelBody):
    max_uses: Uses | UnsetType | None = UNSET
    max_uses_per_customer: Uses | UnsetType | None = UNSET
    expires_at: Moment | UnsetType | None = UNSET
    enabled: bool | UnsetType = UNSET


class NewCoupon(CouponChanges):
    code: Annotated[str, Meta(min_length=2, max_length=64, pattern=r"^[A-Za-z0-9_-]+$")]
    type: Coupon.Kind
    value: Money
    currency: Currency = "USD"
    duration: Duration = "ONCE"
    periods: Annotated[int, Meta(ge=1, le=1000)] | None = None


class CouponAnswer(CamelAnswer):
    id: str
    code: str
    type: str
    value: int
    currency: str
    duration: Duration
    periods: int | None
    max_uses: int | None
    max_uses_per_customer: int | None = None
    times_used: int
    expires_at: Timestamp | None
    enabled: bool
    created_at: Timestamp
    # Pandabase's, for conditions that our coupons do not have.
    display_name: str | None = None
    description: str | None = None
    first_purchase_only: bool = False
    minimum_purchase: int | None = None
    product_ids: list[str] = []
    starts_at: Timestamp | None = None


def present_coupon(coupon: Coupon) -> CouponAnswer:
    return CouponAnswer(
        id=coupon.public_id,
        code=coupon.code,
        type=coupon.kind,
        value=coupon.value,
        currency=coupon.currency,
        duration="FOREVER" if coupon.periods is None else "ONCE" if coupon.periods == 1 else "REPEATING",
        periods=coupon.periods,
        max_uses=coupon.max_uses,
        max_uses_per_customer=coupon.max_uses_per_customer,
        times_used=coupon.times_used,
        expires_at=stamp(coupon.expires_at),
        enabled=coupon.enabled,
        created_at=stamp(coupon.created_at),
    )


class Coupons(StoreApiView):
    @endpoint(Scope.COUPONS_READ)
    def get(self, query: PageQuery) -> Page[CouponAnswer]:
        """List coupons"""
        return paginate(Coupon.objects.filter(store=self.store), query, present_coupon)

    @endpoint(Scope.COUPONS_WRITE, status=201)
    def post(self, body: NewCoupon) -> CouponAnswer:
        """Create a coupon

        It discounts one invoice, `periods` invoices (REPEATING), or all of them.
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

        Subscriptions that hold it keep it.
        """
        return present_coupon(update_coupon(self.find(Coupon.objects, coupon_id), **given(body)))
