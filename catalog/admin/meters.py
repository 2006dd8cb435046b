"""The admin page for meters. A meter that belongs to a product is edited together with its price."""

from collections.abc import Iterator
from typing import Any

from django import forms
from django.db.models import QuerySet
from django.http import HttpRequest
from django.urls import URLPattern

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
    RATE_FIELDS,
    cost_calculator_panel,
    limit_to_metered_models,
    preview_cost,
    rate_form_values,
    with_rate_fields,
)
from catalog.foundation.refusals import Invalid
from catalog.meters import (
    LOCKED_FIELDS,
    add_product_meter,
    create_meter,
    delete_meter,
    update_meter,
)
from catalog.models import Meter, Price, Product
from catalog.prices import rate_in_words
from catalog.products import undeleted_products
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import Notice, Panel, Table, badge, column, link, list_url, url_of

BASIC_METER_FIELDS = ("event_name", "display_name", "aggregation", "carries_over", "is_active")
ADVANCED_METER_FIELDS = (
    "deduplication",
    "quantities",
    "window",
    "value_key",
    "customer_key",
    "dimension_key",
    "filters",
)
LOCK_REASON = "Locked, because events have been reported against this meter."


def product_meter_price(meter: Meter | None) -> Price | None:
    """Returns the one price of a meter that belongs to a product. The meter's page also edits that price.

    Returns None for an unsaved meter, a store-wide meter or a plan's meter.
    """
    if meter and meter.pk and meter.product_id and not meter.plan_id:
        return meter.prices.first()
    return None


class FiltersField(forms.CharField):
    """A meter's filters as text, with one line for each field, such as "model: small, large"."""

    widget = forms.Textarea

    def prepare_value(self, value: Any) -> str:
        if isinstance(value, list):
            return "\n".join(f"{each['field']}: {', '.join(each['values'])}" for each in value)
        text: str = value
        return text

    def to_python(self, value: Any) -> Any:
        filters = []
        for line in (self.prepare_value(value) or "").splitlines():
            if line.strip():
                field, _, values = line.partition(":")
                filters.append(
                    {"field": field.strip(), "values": [each.strip() for each in values.split(",")]}
                )
        return filters

    def has_changed(self, initial: Any, data: Any) -> bool:
        return not self.disabled and bool(self.to_python(initial) != self.to_python(data))


class MeterForm(with_rate_fields(EffectiveDateForm)):  # type: ignore[misc]
    filters = FiltersField(
        required=False,
        help_text="Each price can then bill one value. A line for each field, such as: model: small, large",
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        meter = self.instance
        limit_to_metered_models(self)
        if price := product_meter_price(meter):
            self.initial |= rate_form_values(price)
            self.always_given = EFFECTIVE_DATE_FIELDS
        else:
            for name in EFFECTIVE_DATE_FIELDS:
                del self.fields[name]
            if meter.pk:  # A new meter keeps the rate fields, because it can be created with its price.
                for name in RATE_FIELDS:
                    del self.fields[name]
        if "product" in self.fields:
            self.fields["product"].empty_label = "None: a store-wide meter, priced separately"
        if meter.used:
            for name in (*LOCKED_FIELDS, "settlement"):
                if field := self.fields.get(name):
                    field.disabled, field.help_text = True, LOCK_REASON

    def clean(self) -> None:
        """Refuses a change to a locked field, which Django would silently ignore.

        Browsers do not send disabled fields. A value for one therefore comes from a page that was opened
        before the meter's first event locked the field.
        """
        for name, field in self.fields.items():
            if not field.disabled:
                continue
            sent = self.data.get(name, self.initial[name])
            if field.to_python(sent) != field.to_python(self.initial[name]):
                self.add_error(name, LOCK_REASON)


class MeterAdmin(StoreAdmin):
    """The page for meters.

    This class is not registered. `billing` registers a subclass, which shows how an edit of a rate would
    change customers' bills.
    """

    form = MeterForm
    change_form_after_template = "admin/widgets/preview.html"
    list_display = [
        "event_name",
        column(
            "Product", lambda meter: link(meter.product) if meter.product else "Store-wide", "product__title"
        ),
        column("Aggregation", lambda meter: meter.get_aggregation_display(), "aggregation"),
        column("Status", lambda meter: badge("ACTIVE" if meter.is_active else "INACTIVE")),
        column("Locked", lambda meter: "Yes: it has events" if meter.used else "No"),
    ]
    list_select_related = ["product", "store"]
    list_filter = ["aggregation", "is_active"]
    search_fields = ["event_name", "display_name", "=public_id", "product__title"]

    def get_urls(self) -> list[URLPattern]:
        return [self.extra_url("preview/", preview_cost, "preview"), *super().get_urls()]

    def foreign_key_choices(self, model: Any) -> QuerySet[Product]:
        return undeleted_products().filter(pricing_model=Product.PricingModel.USAGE_BASED)

    def get_fieldsets(self, request: HttpRequest, obj: Meter | None = None) -> list[Any]:
        edits_rates = obj is None or (product_meter_price(obj) and self.has_change_permission(request, obj))
        basic_fields = [*BASIC_METER_FIELDS] if obj else ["store", "product", *BASIC_METER_FIELDS]
        advanced_fields = [*ADVANCED_METER_FIELDS]
        fieldsets: list[Any] = [("What is counted", {"fields": basic_fields})]
        if edits_rates:
            fieldsets.append(
                (
                    "What it costs",
                    {"fields": [*BASIC_RATE_FIELDS, *EFFECTIVE_DATE_FIELDS] if obj else [*BASIC_RATE_FIELDS]},
                )
            )
            advanced_fields += ADVANCED_RATE_FIELDS
        fieldsets.append(("More settings", {"fields": advanced_fields, "classes": ["collapse"]}))
        return fieldsets

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        """Prefills the add page. With `?copy=`, the values come from that meter and its price."""
        if original := self.get_object(request, request.GET.get("copy", "")):
            price = product_meter_price(original)
            values = {name: getattr(original, name) for name in (*BASIC_METER_FIELDS, *ADVANCED_METER_FIELDS)}
            if price:
                values |= rate_form_values(price)
            return values | {
                "store": original.store_id,
                "product": original.product_id,
                "event_name": f"{original.event_name[:61]}_v2",
            }
        return {name: request.GET[name] for name in ("store", "product") if name in request.GET}

    def panels(self, request: HttpRequest, row: Meter) -> Iterator[Panel]:
        if row.used:
            yield Notice(
                "Events have been reported against this meter, so the fields that give them their meaning are locked, "
                "and it cannot be deleted. To change one of those, copy the meter. Rates can always change.",
                "info",
            )
        prices = row.prices.select_related("product", "meter").order_by("pk")
        rows = [(link(p.product), rate_in_words(p), link(p, "Edit") if p.interval else "") for p in prices]
        yield Table("Prices", ["Product", "Rate", ""], rows, "No price charges for it yet.")
        if price := product_meter_price(row):
            yield from rate_history_panels(price)
            if not self.has_change_permission(request, row):
                yield cost_calculator_panel(price)

    def links(self, request: HttpRequest, row: Meter) -> Iterator[tuple[str, str]]:
        if self.may_write(request, row) and not row.plan_id:
            yield "Copy this meter", list_url("catalog_meter", "add", copy=row.pk)

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Meter:
        store, product = fields.pop("store"), fields.pop("product")
        price_fields = {name: fields.pop(name) for name in RATE_FIELDS}
        if fields["aggregation"] == Meter.Aggregation.TIME_WEIGHTED:
            fields["carries_over"] = True
        if product is None:
            if price_fields["unit_amount"] or price_fields["tiers"]:
                raise Invalid(
                    "is needed for a meter with a rate; a store-wide meter gets its prices afterwards",
                    "product",
                )
            return create_meter(store, **fields)
        if product.store != store:
            raise Invalid("belongs to another store", "product")
        meter = add_product_meter(product, fields, price_fields).meter
        assert meter
        return meter

    def url_after_adding(self, row: Meter) -> str:
        return url_of(row.product or row)

    def update(self, request: HttpRequest, meter: Meter, changes: dict[str, Any]) -> Meter:
        meter_changes = {
            name: value
            for name, value in changes.items()
            if name not in (*RATE_FIELDS, *EFFECTIVE_DATE_FIELDS)
        }
        meter = update_meter(meter, **meter_changes)
        if price := product_meter_price(meter):
            edit_price(price, {name: value for name, value in changes.items() if name not in meter_changes})
        return meter

    def row_actions(self, request: HttpRequest, row: Meter) -> Iterator[AdminAction]:
        if price := product_meter_price(row):
            yield from pending_rate_actions(price)

    def remove(self, meter: Meter) -> None:
        delete_meter(meter)

    def explain_removal(self, row: Meter) -> str:
        if row.used:
            return "This meter cannot be deleted, because usage events refer to it. You can make it inactive instead."
        return f"The meter “{row}” is deleted for good, with its prices."
