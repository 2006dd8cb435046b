"""Creating, editing and deleting products, and creating their plans."""

from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import QuerySet
from django.urls import reverse

from catalog.calendars import check_calendar_interval, check_zone
from catalog.currencies import currency_code
from catalog.entries import lock_entry, save_entry
from catalog.foundation.changes import apply_changes, refuse_duplicate
from catalog.foundation.refusals import Conflict, Invalid
from catalog.models import Interval, Plan, Product
from catalog.prices import check_interval
from catalog.stores.models import Store


def undeleted_products() -> QuerySet[Product]:
    """Returns the products that have not been deleted, drafts included."""
    return Product.objects.filter(deleted_at=None)


def _save(product: Product) -> Product:
    if product.pricing_model == Product.PricingModel.USAGE_BASED and not product.interval:
        raise Invalid("is required for a usage-based product", "interval")
    check_interval(product.interval, product.interval_count)
    check_zone(product.timezone)
    if product.anchor == Product.Anchor.CALENDAR:
        check_calendar_interval(product.interval, product.interval_count)
    if product.usage_interval and product.interval not in (Interval.MONTHLY, Interval.YEARLY):
        raise Invalid("needs a billing interval of months or years", "usage_interval")
    with refuse_duplicate("product_code_in_use", Conflict(f"'{product.code}' is already in use", "code")):
        return save_entry(product)


def create_product(store: Store, *, currency: str = "USD", **fields: Any) -> Product:
    return _save(Product(store=store, currency=currency_code(currency), **fields))


@transaction.atomic
def update_product(product: Product, **changes: Any) -> Product:
    """Edits a product. Live subscriptions keep the base fee, commitment and interval they signed up with."""
    product = lock_entry(product)
    if changes.pop("currency", product.currency).upper() != product.currency:
        raise Conflict("cannot change, since the product's prices are in it", "currency")
    changed = apply_changes(product, changes)
    if "pricing_model" in changed and product.meters.filter(plan=None).exists():
        raise Conflict("must stay USAGE_BASED while the product has meters", "pricing_model")
    return _save(product)


@transaction.atomic
def delete_product(product: Product) -> None:
    """Marks a product as deleted, which takes it off sale. Its row stays, and its subscriptions continue."""
    product = lock_entry(product)
    product.deleted_at = product.store.now()
    save_entry(product)


def create_plan(product: Product, **fields: Any) -> Plan:
    plan = Plan(store=product.store, product=product, **fields)
    with refuse_duplicate("plan_code_in_use", Conflict(f"'{plan.code}' is already in use", "code")):
        return save_entry(plan)


def permanent_checkout_url(product: Product) -> str | None:
    """Returns the product's permanent checkout link, or None if the product cannot be subscribed to.

    Each buyer who follows the link gets a checkout of their own.
    """
    path = reverse("product-checkout", args=[product.public_id])
    return f"{settings.PUBLIC_URL}{path}" if product.on_sale and product.interval else None
