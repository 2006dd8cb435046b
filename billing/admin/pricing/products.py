"""The admin page for products, with their meters, prices and checkout links."""

from collections.abc import Iterator
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Count, Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern

from billing.admin.pricing.simulation import simulation_page
from billing.gateways.selection import card_gateway
from billing.notices.links import checkout_url
from billing.selling.checkout import create_checkout, estimate_checkout
from catalog.admin.prices import describe_interval
from catalog.currencies import money
from catalog.foundation.refusals import Refusal
from catalog.meters import product_meter_prices
from catalog.models import Product
from catalog.prices import item_prices, rate_in_words
from catalog.products import create_product, delete_product, permanent_checkout_url, update_product
from catalog.stores.admin.actions import AdminAction
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.admin.display import (
    Facts,
    Notice,
    Panel,
    Table,
    anchor,
    badge,
    column,
    format_time,
    link,
    list_url,
    url_of,
)
from catalog.stores.admin.forms import ActionForm
from subscriptions.parties import Address
from subscriptions.states import ACCEPTS_USAGE

# The fields that set how a new subscription to the product is billed.
BILLING_FIELDS = (
    "pricing_model",
    "base_amount",
    "tax_inclusive",
    "interval",
    "interval_count",
    "usage_interval",
    "anchor",
    "timezone",
    "trial_days",
    "commitment",
)


class OneTimeLinkForm(ActionForm):
    quantity = forms.IntegerField(initial=1, min_value=1, max_value=999)
    coupon_code = forms.CharField(required=False)


def _checkout_link_panel(product: Product) -> Panel:
    """Returns a panel with the product's permanent checkout link, or the reason why it has none."""
    try:
        # Both calls are made only to see whether a buyer would be refused.
        card_gateway(product.store)
        estimate_checkout(product, 1, Address(), None, product.store.now())
    except Refusal as refusal:
        return Notice(f"It has no checkout link yet. {refusal.sentence()}", "info")
    url = permanent_checkout_url(product) or ""
    instructions = (
        "Put it on a pricing page. It lasts, and any number of buyers can use it. "
        "Add ?quantity=5 or ?coupon=CODE."
    )
    return Facts("Checkout link", {"Link": anchor(url, url), "Use": instructions})


@admin.register(Product)
class ProductAdmin(StoreAdmin):
    list_display = [
        "title",
        column(
            "Status", lambda product: badge("OFF_SALE" if product.deleted_at else product.status), "status"
        ),
        column("Base fee", lambda p: money(p.base_amount, p.currency) if p.interval else "—", "base_amount"),
        column("Billed", describe_interval),
        column("Subscriptions", lambda product: product.running, "running"),
    ]
    list_select_related = ["store"]
    list_filter = ["status", "pricing_model"]
    search_fields = ["title", "=public_id", "=code"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Product]:
        products: QuerySet[Product] = super().get_queryset(request)
        return products.annotate(
            running=Count("subscriptions", filter=Q(subscriptions__status__in=ACCEPTS_USAGE))
        )

    def get_fieldsets(self, request: HttpRequest, obj: Product | None = None) -> list[Any]:
        product_fields = ["title", "description", "status", "in_portal"]
        billing_fields = [*BILLING_FIELDS]
        if not obj:
            product_fields.insert(0, "store")
            billing_fields.insert(0, "currency")
        return [
            ("Product", {"fields": product_fields}),
            ("Terms for new subscriptions", {"fields": billing_fields}),
        ]

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return {"pricing_model": Product.PricingModel.USAGE_BASED, "interval": "MONTHLY"}

    def get_urls(self) -> list[URLPattern]:
        return [self.extra_url("<object_id>/simulate/", self.simulate_view, "simulate"), *super().get_urls()]

    def create(self, request: HttpRequest, fields: dict[str, Any]) -> Product:
        return create_product(**fields)

    def update(self, request: HttpRequest, product: Product, changes: dict[str, Any]) -> Product:
        return update_product(product, **changes)

    def remove(self, product: Product) -> None:
        delete_product(product)

    def explain_removal(self, row: Product) -> str:
        return f"“{row}” is taken off sale for good. Its subscriptions go on, and its invoices stay."

    def panels(self, request: HttpRequest, row: Product) -> Iterator[Panel]:
        if row.deleted_at:
            yield Notice(f"It was taken off sale on {format_time(row.deleted_at)}. Its subscriptions go on.")
        elif row.interval:
            yield _checkout_link_panel(row)
        editable = self.may_write(request, row) and not row.deleted_at
        if row.pricing_model == Product.PricingModel.USAGE_BASED:
            rows = [
                (
                    link(price.meter),
                    price.meter.get_aggregation_display(),
                    rate_in_words(price),
                    "Locked: it has events" if price.meter.used else "",
                )
                for price in product_meter_prices().filter(product=row).order_by("pk")
                if price.meter
            ]
            add_link = (
                anchor(list_url("catalog_meter", "add", store=row.store_id, product=row.pk), "Add a meter")
                if editable
                else ""
            )
            yield Table(
                "Meters",
                ["Meter", "Aggregation", "Rate", ""],
                rows,
                "No meters yet. They apply to every subscription.",
                add_link,
            )
        prices = [
            (
                link(price),
                price.plan or "—",
                link(price.meter),
                rate_in_words(price),
                describe_interval(price),
            )
            for price in item_prices().filter(product=row)
        ]
        if prices or not row.interval:
            add_link = (
                anchor(list_url("catalog_price", "add", product=row.pk), "Add a price") if editable else ""
            )
            yield Table(
                "Prices to take as items", ["Price", "Plan", "Meter", "Rate", "Billed"], prices, more=add_link
            )

    def links(self, request: HttpRequest, row: Product) -> Iterator[tuple[str, str]]:
        yield "Subscriptions", list_url("subscriptions_subscription", product=row.pk)
        yield "Simulate new prices", url_of(row, "simulate")

    def row_actions(self, request: HttpRequest, row: Product) -> Iterator[AdminAction]:
        def make_link(quantity: int, coupon_code: str) -> list[Panel]:
            checkout = create_checkout(row, quantity, None, coupon_code, row.store.now())
            url = checkout_url(checkout)
            return [
                Facts(
                    "Checkout",
                    {"Link": anchor(url, url), "Expires": f"{format_time(checkout.expires_at)} UTC"},
                )
            ]

        if row.interval and not row.deleted_at:
            explanation = (
                "The link lasts 6 hours and can be paid once. The customer enters their own details."
            )
            yield AdminAction(
                "checkout", "Create a one-time link", lambda: explanation, make_link, OneTimeLinkForm
            )

    def simulate_view(self, request: HttpRequest, object_id: str) -> HttpResponse:
        return simulation_page(request, self.get_row_or_404(request, object_id))
