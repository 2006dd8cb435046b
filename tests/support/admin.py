"""Operators, and a store with at least one row for every admin page."""

import html
import re
import secrets
from decimal import Decimal

from django.contrib import admin
from django.test import Client

from billing.models import Difference, Mismatch
from billing.payments.disputes import record_dispute
from catalog.stores.admin.base import StoreAdmin
from tests import factories
from usage.importing.uploads import queue_upload
from usage.importing.values import ImportOptions


def make_operator(shop, role="MANAGER"):
    return factories.OperatorFactory(store=shop.store, role=role).user


def logged_in(user):
    client = Client()
    client.force_login(user, "django.contrib.auth.backends.ModelBackend")
    return client


def store_pages():
    """Each registered page's address and its admin."""
    return {
        f"/admin/{model._meta.app_label}/{model._meta.model_name}/": page
        for model, page in admin.site._registry.items()
        if isinstance(page, StoreAdmin)
    }


def rows_of(page, shop):
    return page.model.objects.filter(**{page.store_path: shop.store.pk}).order_by("pk")


def furnish(shop, mark):
    """Every name that a user can choose contains `mark`. Returns a subscription that has been renewed."""
    store, word = shop.store, "".join(filter(str.isalnum, mark))[:20] + secrets.token_hex(2)
    shop.listen(f"https://{word}.example/")
    factories.TaxRateFactory(store=store, region=f"{mark} {word}")
    factories.CouponFactory(store=store, code=word, kind="FIXED")
    factories.TokenFactory(store=store, name=mark, scopes=["USAGE_READ"])
    factories.OperatorFactory(store=store, username=word)
    rate = factories.RateFactory(
        product__store=store,
        product__title=mark,
        meter__display_name=mark,
        meter__dimension_key="model",
        dimension_rates={mark: Decimal(2)},
    )
    product = {"id": rate.product.public_id, "meters": [{"id": rate.meter.public_id}]}
    sub = shop.buy(product, name=mark, email=f"{word}@example.com", metadata={mark[:40]: mark})
    factories.PriceFactory(
        product=rate.product, meter=factories.MeterFactory(store=store, event_name=word), name=mark
    )
    stray = {"event_name": word, "quantity": 1, "external_customer_id": mark, "external_id": "stray"}
    shop.post("/events", {"events": [stray]})
    sub.report(5, external_id=f"billed-{word}", metadata={"model": mark})
    sub.reason(name=word, external_id="refused")
    factories.GrantFactory(customer=sub.row.customer, amount=5, note=mark)
    shop.advance_to(sub.read()["currentPeriodEnd"])
    sub.report(7, metadata={mark[:40]: mark})
    shop.post(f"/refunds/orders/{sub.invoices[-1]['id']}", {"amount": 10})
    record_dispute(
        sub.row.attempts.latest("pk"), word, 100, word, "needs_response", shop.store.now(), is_open=True
    )
    gone = shop.ready_made(product=rate.product, customer__name=mark)
    gone.report(9)
    gone.do("cancel", immediate=True)
    Difference.objects.create(store=store, customer=sub.row.customer, document=mark, text=mark)
    Mismatch.objects.create(store=store, subject=word, at=store.now(), text=mark)
    queue_upload(shop.store, mark, b"", ImportOptions(), dry_run=True)
    sub.word = word
    return sub


class Desk:
    def __init__(self, shop):
        self.user = make_operator(shop)
        self.client = logged_in(self.user)

    def read(self, address, follow=False):
        return html.unescape(self.client.get(f"/admin/{address}", follow=follow).text)

    def post(self, address, **fields):
        return html.unescape(self.client.post(f"/admin/{address}", fields, follow=True).text)

    def preview_and_confirm(self, address, **fields):
        shown = self.client.post(f"/admin/{address}", fields).text
        self.post(
            address,
            previewed=html.unescape(re.search(r'name="previewed" value="([^"]+)"', shown)[1]),
            **fields,
        )
        return html.unescape(shown)
