"""The admin page for prices that subscriptions take as items."""

from collections.abc import Iterator
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest

from catalog.admin.effective_dates import (
    EFFECTIVE_DATE_FIELDS,
    EffectiveDateForm,
    edit_price,
    pending_rate_actions,
    rate_history_panels,
)
from catalog.admin.rates import (
    ADVANCED_RATE_FIELDS,
    BASIC_RATE_FIELDS,
    cost_calculator_panel,
    rate_form_values,
    with_rate_fields,
)
from catalog.foundation.refusals import Invalid
from catalog.meters import store_wide_meters
from catalog.models import Price, Product
from catalog.prices import create_price, rate_in_words
from catalog.products import undeleted_products
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Facts, Panel, code, column, link


def describe_interval(row: Price | Product) -> str:
    """Returns the billing interval in words, such as "Monthly, every 3", or a dash if there is none."""
    interval = row.get_interval_display()
    if row.interval_count > 1:
        return f"{interval}, every {row.interval_count}"
    return interval or "—"


class PriceForm(with_rate_fields(EffectiveDateForm)):  # type: ignore[misc]
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        price = self.instance
        if price.pk:
            self.initial |= rate_form_values(price)
            self.always_given = EFFECTIVE_DATE_FIELDS
        else:
            for name in EFFECTIVE_DATE_FIELDS:
                del self.fields[name]
            self.fields["meter"].empty_label = "None: a fixed fee, billed in advance"
        if price.meter and price.meter.used:
            settlement = self.fields["settlement"]
            settlement.disabled = True
            settlement.help_text = "Locked, because events have been reported against its meter."


class PriceAdmin(StoreAdmin):
    """The page for prices that subscriptions take as items.

    The price of a meter that belongs to a product has no interval, and is edited on the meter's page instead.

    This class is not registered. `billing` registers a subclass, which shows how an edit of a rate would
    change customers' bills.
    """

    form = PriceForm
    change_form_after_template = "admin/widgets/preview.html"
    list_display = [
        column("Price", str),
        column("Product", lambda price: link(price.product), "product__title"),
        column("Meter", lambda price: link(price.meter)),
        column("Rate", lambda price: rate_in_words(price)),
        column("Billed", describe_interval),
    ]
    list_select_related = ["product", "meter", "plan"]
    search_fields = ["name", "=public_id", "product__title"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Price]:
        return super().get_queryset(request).exclude(interval="")

    def foreign_key_choices(self, model: Any) -> Any:
        return undeleted_products() if model is Product else store_wide_meters()

    def get_fieldsets(self, request: HttpRequest, obj: Price | None = None) -> list[Any]:
        if obj and not self.has_change_permission(request, obj):
            return [(None, {"fields": ["name", "trial_days", "rounding", "late_events"]})]
        if obj:
            creation_only = []
            cost_fields = [*BASIC_RATE_FIELDS, *EFFECTIVE_DATE_FIELDS]
        else:
            creation_only = [
                "product",
                "meter",
                "filter_field",
                "filter_value",
                "currency",
                "interval",
                "interval_count",
            ]
            cost_fields = [*BASIC_RATE_FIELDS]
        return [
            (None, {"fields": [*creation_only, "name", "trial_days"]}),
            ("What it costs", {"fields": cost_fields}),
            ("More settings", {"fields": ADVANCED_RATE_FIELDS, "classes": ["collapse"]}),
        ]

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return {"interval": "MONTHLY", "product": request.GET.get("product")}

    def panels(self, request: HttpRequest, row: Price) -> Iterator[Panel]:
        facts = {
            "Id": code(row.public_id),
            "Product": link(row.product),
            "Plan": row.plan,
            "Meter": row.meter and link(row.meter),
            "Only events with": row.slice,
        }
        yield Facts(
            "Price",
            facts | {"Billed": f"{describe_interval(row)}, in {row.currency}", "Rate": rate_in_words(row)},
        )
        yield from rate_history_panels(row)
        if not self.has_change_permission(request, row):
            yield cost_calculator_panel(row)

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Price:
        if fields["meter"] and fields["meter"].store_id != fields["product"].store_id:
            raise Invalid("belongs to another store", "meter")
        return create_price(**fields)

    def update(self, request: HttpRequest, price: Price, changes: dict[str, Any]) -> Price:
        return edit_price(price, changes)

    def row_actions(self, request: HttpRequest, row: Price) -> Iterator[AdminAction]:
        return pending_rate_actions(row)
