"""The steps from an empty store to its first usage."""

from collections.abc import Iterator
from typing import NamedTuple

from django.conf import settings

from billing.models import StripeAccount
from catalog.models import Meter, Product
from catalog.products import listed_products
from catalog.stores.admin.display import list_url, url_of
from catalog.stores.models import Store
from subscriptions.models import Subscription


class Step(NamedTuple):
    done: bool
    label: str
    why: str
    url: str
    optional: bool = False


def _steps(store: Store) -> Iterator[Step]:
    has_details = bool(store.address and store.country)
    yield Step(has_details, "Give the store's address and country", "Invoices print them.", url_of(store))
    if not store.sandbox:
        connected = StripeAccount.objects.filter(store=store).exists()
        yield Step(connected, "Connect Stripe", "It charges the cards.", url_of(store, "act", "stripe"))
        yield Step(
            settings.SEND_EMAIL, "Set EMAIL_URL on the server", "Until then, emails wait in the outbox.", ""
        )
    untaxed = "Without one, no tax is added."
    yield Step(store.tax_rates.exists(), "Add tax rates", untaxed, list_url("billing_taxrate", "add"), True)

    products = listed_products().filter(store=store).order_by("pk")
    first, metered = products.first(), products.filter(pricing_model=Product.PricingModel.USAGE_BASED).first()
    yield Step(
        bool(first),
        "Add a product",
        "It has the base fee and the interval.",
        list_url("catalog_product", "add"),
    )
    meters = Meter.objects.filter(store=store)
    add_meter = list_url("catalog_meter", "add", product=metered.pk) if metered else ""
    yield Step(meters.exists(), "Add a meter", "It says what is counted, and what that costs.", add_meter)
    has_token = store.tokens.filter(revoked_at=None).exists()
    yield Step(
        has_token, "Create a token", "Your software reports usage with it.", list_url("stores_token", "add")
    )
    sold = Subscription.objects.filter(store=store).exists()
    link = "Put the product's checkout link on your pricing page."
    yield Step(sold, "Sell a subscription", link, url_of(first) if first else "")
    yield Step(meters.filter(used=True).exists(), "Report an event", "The API reference shows how.", "/docs/")


def checklist(store: Store) -> list[Step]:
    """Empty once the store is in use."""
    if (
        store.next_invoice_number > store.first_invoice_number
        and Meter.objects.filter(store=store, used=True).exists()
    ):
        return []
    return list(_steps(store))
