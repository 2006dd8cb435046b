"""What the admin shows, and finds."""

import pytest

from tests import factories
from tests.support.admin import Desk, furnish, rows_of, store_pages

pytestmark = pytest.mark.ci


@pytest.fixture
def desk(shop):
    return Desk(shop)


def test_the_picker_scopes_every_list(shop, desk, open_shop):
    live = open_shop(name="Live one", sandbox=False)
    factories.OperatorFactory(store=live.store, username=desk.user.username, password="")
    furnish(shop, "Zebra")
    lists = store_pages()
    del lists["/admin/stores/store/"], lists["/admin/usage/event/"]

    assert "Sandbox: no money moves" in desk.read(f"?store={shop.store.pk}")
    assert all(desk.client.get(base).context["cl"].result_count for base in lists)
    assert "Zebra" in desk.read("usage/event/")
    assert "Sandbox: no money moves" not in desk.read(f"?store={live.store.pk}")
    assert "Zebra" not in desk.read("usage/event/")
    for base, page in lists.items():
        assert set(desk.client.get(base).context["cl"].result_list) <= set(rows_of(page, live)), base


def test_one_box_finds_anything(shop, desk):
    customer = shop.customer(email="billing@acme.example", company="Acme Rockets", externalId="crm-77")
    sub = shop.sign_up(customer, shop.product(1000, [{}]))
    sub.report(5, external_id="request-9")
    sub.refund(amount=100)
    invoice, event = sub.invoices[0], shop.listed("/usage", subscription_id=sub.id)[0]
    for text, page in {
        sub.id: "subscriptions/subscription",
        customer["id"]: "subscriptions/customer",
        invoice["id"]: "billing/invoice",
        "INV-000001": "billing/invoice",
        invoice["creditNotes"][0]["id"]: "billing/creditnote",
        sub.product["meters"][0]["id"]: "catalog/meter",
        "request-9": "usage/event",
        event["id"]: "usage/event",
    }.items():
        assert desk.client.get("/admin/search/", {"q": text}).url.startswith(f"/admin/{page}/"), text
    for text in ("BILLING@acme.example", "rockets acme", "crm-77"):
        assert "INV-000001" in desk.read(f"search/?q={text}"), text
    assert "INV-000001" in desk.read("billing/invoice/?q=rockets")
    assert "Nothing matches" in desk.read("search/?q=%25")


def test_a_refund_shows_in_the_lists_and_on_the_dashboard(shop, desk):
    shop.ready_made().refund(amount=275)
    assert all("$2.75" in desk.read(page) for page in ("", "billing/refund/", "billing/invoice/"))


def test_a_subscription_says_that_its_events_are_rejected_and_shows_its_rates(shop, desk):
    sub = shop.subscribe(meter={"dimensionKey": "model", "dimensionRates": {"large": 25}})
    address = f"subscriptions/subscription/{sub.row.pk}/change/"
    assert "being rejected" not in desk.read(address)
    reason = sub.reason(name="unist")
    assert all(each in desk.read(address) for each in (f"being rejected: {reason}", "large", "$0.25"))


def test_each_tier_has_its_own_row(shop, desk):
    tiers = [{"upTo": 100, "unitPrice": 5}, {"upTo": None, "unitPrice": 2}]
    sub = shop.subscribe(meter={"model": "GRADUATED", "tiers": tiers})
    sub.report(130)
    shop.advance_to("2027-04-01")
    page = desk.read(f"billing/invoice/{sub.row.invoices.latest('pk').pk}/change/")
    rows = [row for row in page.split("<tr") if "mb-tier" in row]
    assert [("$5.00" in row, "$0.60" in row) for row in rows] == [(True, False), (False, True)]


def test_the_audit_log_has_names_and_before_and_after(shop, desk):
    product = shop.product(1000, title="Starter")
    shop.patch(f"/products/{product['id']}", {"price": 4900})
    log = desk.read("stores/auditentry/")
    assert ("$10.00 → $49.00" in log, "Starter" in log, product["id"] in log) == (True, True, False)


def test_a_day_of_false_events_is_voided_for_every_customer(shop, desk):
    subs = [shop.ready_made(), shop.ready_made()]
    shop.advance_to("2027-03-05")
    for sub in subs:
        sub.report(10, at="2027-03-02T23:59:59Z")
        sub.report(900, at="2027-03-03T00:00:00Z")
        sub.report(20, at="2027-03-04T00:00:00Z")
    shop.advance_to("2027-04-01")
    day = {"start": "2027-03-03T00:00", "to": "2027-03-04T00:00", "reason": "a bug"}
    assert "-$18.00" in desk.preview_and_confirm(f"stores/store/{shop.store.pk}/do/void/", **day)
    assert [sub.balance for sub in subs] == [900, 900]


def test_the_checklist_goes_once_the_store_is_in_use(shop, desk):
    sub = shop.ready_made()
    assert "Report an event" in desk.read("")
    sub.report(1)
    assert "Report an event" not in desk.read("")
