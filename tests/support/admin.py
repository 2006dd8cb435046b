"""Operators, and a store with at least one row for every admin page."""

import secrets

from django.contrib import admin
from django.contrib.auth.models import User
from django.test import Client

from billing.payments.disputes import record_dispute
from catalog.stores.admin.base import StoreAdmin
from catalog.stores.models import Operator
from usage.importing.uploads import queue_upload
from usage.importing.values import Conventions

PASSWORD = "a long test password"


def make_operator(shop=None, role="MANAGER", name="operator"):
    """With no shop, a superuser."""
    user = User.objects.create_user(
        f"{name}-{secrets.token_hex(4)}", password=PASSWORD, is_staff=True, is_superuser=shop is None
    )
    if shop:
        Operator.objects.create(store=shop.store, user=user, role=role)
    return user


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
    word = "".join(filter(str.isalnum, mark))[:20] + secrets.token_hex(2)
    shop.listen(f"https://{word}.example/")
    shop.put("/tax-rates/US", {"rate": "0.1", "region": f"{mark} {word}"})
    shop.post("/coupons", {"code": word, "type": "FIXED", "value": 10})
    shop.post("/tokens", {"name": mark, "scopes": ["USAGE_READ"]})
    make_operator(shop, name=word)
    meter = {"displayName": mark, "dimensionKey": "model", "dimensionRates": {mark: 2}}
    sub = shop.subscribe(
        name=mark,
        email=f"{word}@example.com",
        product={"title": mark},
        meter=meter,
        metadata={mark[:40]: mark},
    )
    wide = shop.post("/meters", {"eventName": word, "aggregation": "SUM"})
    shop.post(
        "/prices", {"productId": sub.product["id"], "meterId": wide["id"], "name": mark, "unitPrice": 1}
    )
    shop.post(
        "/events",
        {
            "events": [
                {"event_name": word, "quantity": 1, "external_customer_id": mark, "external_id": "stray"}
            ]
        },
    )
    sub.report(5, external_id=f"billed-{word}", metadata={"model": mark})
    sub.reason(name=word, external_id="refused")
    sub.grant(5, note=mark)
    shop.advance_to(sub.read()["currentPeriodEnd"])
    sub.report(7, metadata={mark[:40]: mark})
    shop.post(f"/refunds/orders/{sub.invoices[-1]['id']}", {"amount": 10})
    record_dispute(
        sub.row.attempts.latest("pk"), word, 100, word, "needs_response", shop.store.now(), is_open=True
    )
    gone = shop.buy(sub.product, name=mark)
    gone.report(9)
    gone.do("cancel", immediate=True)
    queue_upload(shop.store, mark, b"", Conventions(), dry_run=True)
    sub.word = word
    return sub
