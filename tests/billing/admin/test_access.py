import re

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from tests.factories import PASSWORD, SuperuserFactory
from tests.support.admin import furnish, logged_in, make_operator, rows_of, store_pages
from tests.support.shop import Shop

pytestmark = pytest.mark.ci

MARK = "Zebra<i>{{7|add:7}}"


@pytest.fixture(scope="module")
def full(site):
    shop = Shop.open(site, name=MARK)
    shop.sub = furnish(shop, MARK)
    return shop


def detail_pages(shop):
    for base, page in store_pages().items():
        rows = rows_of(page, shop).exclude(interval="") if base.endswith("/price/") else rows_of(page, shop)
        assert rows, f"the furnished store has nothing for {base}"
        yield from {f"{base}{row.pk}/" for row in (rows.first(), rows.last())}


def links_in(response):
    return set(
        re.findall(
            r'href="(/admin/[^"]*(?:/do/|\?|simulate|export|pdf|delete)[^"]*)"',
            response.text.replace("&amp;", "&"),
        )
    )


def test_every_page_is_scoped_to_stores_or_is_for_superusers(site):
    assert set(admin.site._registry) - {page.model for page in store_pages().values()} == {User}


def test_a_manager_opens_every_page_and_another_stores_operator_finds_nothing(full, open_shop):
    manager, outsider = logged_in(make_operator(full)), logged_in(make_operator(open_shop()))
    addresses = {
        "/admin/",
        *store_pages(),
        *(f"{base}add/" for base, page in store_pages().items() if page.create),
    }
    addresses |= {f"{address}change/" for address in detail_pages(full)}
    addresses.remove("/admin/stores/store/add/")
    addresses.add(f"/admin/catalog/meter/add/?copy={full.sub.row.product.meters.get().pk}")
    seen, waiting = set(), sorted(addresses)
    while waiting:
        response = manager.get(address := waiting.pop())
        assert response.status_code == 200, address
        seen.add(address)
        if "pdf" not in address:
            assert "Zebra<i>" not in response.text, address
            assert "Zebra&lt;i&gt;14" not in response.text, address
            if "/change/" in address or address == "/admin/":
                waiting += links_in(response) - seen - set(waiting)

    searches = [f"{base}?q={word}" for base in store_pages() for word in ("Zebra", "stray", "refused")]
    completions = [
        f"/admin/autocomplete/?app_label=subscriptions&model_name=subscription&field_name={f}"
        for f in ("store", "customer", "product")
    ]
    for address in [
        *seen,
        *searches,
        *completions,
        f"/admin/?store={full.store.pk}",
        "/admin/auth/user/",
        "/admin/search/?q=Zebra",
    ]:
        response = outsider.get(address)
        assert response.status_code in (200, 302, 403, 404), address
        told = response.text.replace(full.sub.id, "") if full.sub.id in address else response.text
        assert not re.search(rf"Zebra&lt;|Zebra<|{full.sub.word}|{full.id}|{full.sub.id}", told), address
        if re.search(r"/\d+/", address):
            assert (response.status_code, outsider.post(address).status_code) in [(404, 404)], address


def test_an_operator_cannot_add_to_another_store(full, open_shop):
    outsider = logged_in(make_operator(open_shop()))
    response = outsider.post(
        "/admin/stores/token/add/",
        {"store": full.store.pk, "name": "in", "mode": "BEARER", "scopes": ["USAGE_READ"]},
    )
    assert ("Select a valid choice" in response.text, full.store.tokens.filter(name="in").exists()) == (
        True,
        False,
    )


def test_a_read_only_role_sees_and_changes_nothing(full):
    viewer = logged_in(make_operator(full, "VIEWER"))
    for address in detail_pages(full):
        response = viewer.get(f"{address}change/")
        assert (response.status_code, "/do/" in response.text, "/pay/invoices/" in response.text) == (
            200,
            False,
            False,
        ), address
        assert [
            viewer.post(f"{address}{rest}").status_code for rest in ("change/", "delete/", "do/cancel/")
        ] == [403] * 3, address
    assert {viewer.get(f"{base}add/").status_code for base in store_pages()} == {403}


@pytest.mark.parametrize(
    "base",
    [
        "/admin/usage/event/",
        "/admin/billing/invoice/",
        "/admin/billing/creditnote/",
        "/admin/stores/auditentry/",
    ],
)
def test_not_even_a_superuser_edits_or_deletes_the_record(full, base):
    root, row = logged_in(SuperuserFactory()), rows_of(store_pages()[base], full).first()
    assert [
        root.post(f"{base}{rest}/").status_code for rest in (f"{row.pk}/change", f"{row.pk}/delete", "add")
    ] == [403] * 3


def test_no_pages_queries_grow_with_its_rows(shop):
    sub, manager = furnish(shop, "One"), logged_in(make_operator(shop))
    sub.report(1)
    portal = Client()
    portal.get(shop.post(f"/customers/{sub.customer_id}/portal-sessions")["url"])
    row = sub.row
    details = [
        f"subscriptions/subscription/{row.pk}",
        f"subscriptions/customer/{row.customer_id}",
        f"catalog/product/{row.product_id}",
    ]
    pages = [
        (manager, address)
        for address in ("/admin/", *store_pages(), *(f"/admin/{each}/change/" for each in details))
    ]

    def counts():
        counted = {}
        for client, address in [*pages, (portal, f"/portal/{shop.id}/")]:
            with CaptureQueriesContext(connection) as queries:
                assert client.get(address).status_code == 200
            counted[address] = len(queries)
        return counted

    shop.add_meter(sub.product["id"], eventName="other")
    before = counts()
    shop.add_meter(sub.product["id"], eventName="more")
    furnish(shop, "Two")
    sub.report(1)
    assert {
        address: (before[address], now) for address, now in counts().items() if now > before[address]
    } == {}


def test_login_is_throttled(shop):
    user, client = make_operator(shop), Client()
    tries = [
        client.post("/admin/login/", {"username": user.username, "password": p}).status_code
        for p in ["wrong"] * 5 + [PASSWORD]
    ]
    assert tries == [200, 200, 200, 200, 429, 429]
