"""The admin page for coupons."""

from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from catalog.coupons import IMMUTABLE_FIELDS, create_coupon, update_coupon
from catalog.currencies import money
from catalog.forms.amounts import CountField, MoneyField
from catalog.models import Coupon
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Panel, badge, column, time_column
from catalog.stores.admin.forms import RowForm


def describe_discount(coupon: Coupon) -> str:
    """Returns a coupon's discount and duration in words, such as "20% off, on 3 invoices"."""
    is_percentage = coupon.kind == Coupon.Kind.PERCENTAGE
    discount = f"{coupon.value}%" if is_percentage else money(coupon.value, coupon.currency)
    duration = {None: "forever", 1: "once"}.get(coupon.periods, f"on {coupon.periods} invoices")
    return f"{discount} off, {duration}"


class DiscountField(MoneyField):
    """A coupon's discount: a whole percentage if `percent` is set, and otherwise an amount."""

    percent = False

    def read(self, text: str) -> Any:
        return CountField().read(text.removesuffix("%").strip()) if self.percent else super().read(text)


class CouponForm(RowForm):
    value = DiscountField(label="Off")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        discount = self.fields["value"]
        assert isinstance(discount, DiscountField)
        if self.instance.pk:
            del self.fields["value"]
        elif self.data.get("kind") != Coupon.Kind.FIXED:
            discount.percent, discount.currency, discount.widget.unit = True, "", "%"


@admin.register(Coupon)
class CouponAdmin(StoreAdmin):
    form = CouponForm
    list_display = [
        "code",
        column("Terms", describe_discount),
        "times_used",
        time_column("Expires", "expires_at"),
        column("Status", lambda coupon: badge("ACTIVE" if coupon.enabled else "DISABLED")),
    ]
    list_select_related = ["store"]
    search_fields = ["code"]

    def get_fields(self, request: HttpRequest, obj: Coupon | None = None) -> list[str]:
        editable = ["max_uses", "max_uses_per_customer", "expires_at", "enabled"]
        if obj:
            return editable
        return ["store", "code", *IMMUTABLE_FIELDS, *editable]

    def panels(self, request: HttpRequest, row: Coupon) -> Iterator[Panel]:
        yield Facts(
            row.code,
            {
                "Terms": f"{describe_discount(row)}. They cannot change, since customers may hold it.",
                "Times used": row.times_used,
            },
        )

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Coupon:
        return create_coupon(**fields)

    def update(self, request: HttpRequest, coupon: Coupon, changes: dict[str, Any]) -> Coupon:
        return update_coupon(coupon, **changes)
