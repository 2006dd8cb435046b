"""The dashboard's checklist, which leads from an empty store to its first reported event."""

from collections.abc import Iterator
from typing import NamedTuple

from django.conf import settings

from billing.models import StripeAccount
from catalog.models import Meter, Product
from catalog.products import undeleted_products
from catalog.stores.admin.display import list_url, url_of
from catalog.stores.models import Store
from subscriptions.models import Subscription


class ChecklistItem(NamedTuple):
    done: bool
    label: str
    # One sentence that says what the item is needed for.
    why: str
    # The page where the item is done. It is empty if there is no such page, or none yet.
    url: str
    optional: bool = False


def _items(store: Store) -> Iterator[ChecklistItem]:
    has_details = bool(store.address and store.country)
    yield ChecklistItem(
        has_details, "Give the store's address and country", "Invoices print them.", url_of(store)
    )
    if not store.sandbox:
        connected = StripeAccount.objects.filter(store=store).exists()
        yield ChecklistItem(
            connected, "Connect Stripe", "It charges the cards.", url_of(store, "act", "stripe")
        )
        yield ChecklistItem(
            settings.SEND_EMAIL, "Set EMAIL_URL on the server", "Until then, emails wait in the outbox.", ""
        )
    why_tax_rates = "Without one, no tax is added."
    yield ChecklistItem(
        store.tax_rates.exists(), "Add tax rates", why_tax_rates, list_url("billing_taxrate", "add"), True
    )

    products = undeleted_products().filter(store=store).order_by("pk")
    first_product, metered_product = (
        products.first(),
        products.filter(pricing_model=Product.PricingModel.USAGE_BASED).first(),
    )
    yield ChecklistItem(
        bool(first_product),
        "Add a product",
        "It has the base fee and the interval.",
        list_url("catalog_product", "add"),
    )
    meters = Meter.objects.filter(store=store)
    add_meter = list_url("catalog_meter", "add", product=metered_product.pk) if metered_product else ""
    yield ChecklistItem(
        meters.exists(), "Add a meter", "It says what is counted, and what that costs.", add_meter
    )
    has_token = store.tokens.filter(revoked_at=None).exists()
    yield ChecklistItem(
        has_token, "Create a token", "Your software reports usage with it.", list_url("stores_token", "add")
    )
    has_sold = Subscription.objects.filter(store=store).exists()
    how_to_sell = "Put the product's checkout link on your pricing page."
    yield ChecklistItem(
        has_sold, "Sell a subscription", how_to_sell, url_of(first_product) if first_product else ""
    )
    yield ChecklistItem(
        meters.filter(used=True).exists(), "Report an event", "The API reference shows how.", "/docs/"
    )


def setup_checklist(store: Store) -> list[ChecklistItem]:
    """Returns the store's checklist. It is empty once the store has issued an invoice and has an event."""
    has_invoiced = store.next_invoice_number > store.first_invoice_number
    if has_invoiced and Meter.objects.filter(store=store, used=True).exists():
        return []
    return list(_items(store))
