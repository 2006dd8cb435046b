"""What an operator does in the admin goes through the same actions, and the same rules, as the API."""

import re

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile

from billing.reports import dashboard
from billing.tasks import refresh_dashboards
from catalog.stores.models import AuditEntry
from tests.factories import PASSWORD, CouponFactory, ProductFactory, RateFactory
from tests.support.admin import Desk, make_operator
from tests.support.fake_stripe import SECRET_KEY
from tests.support.shop import Shop
from usage.importing.uploads import import_next_upload
from usage.models import Upload

pytestmark = pytest.mark.ci

METER = {
    "event_name": "units",
    "aggregation": "SUM",
    "is_active": "on",
    "deduplication": "METER",
    "quantities": "WHOLE",
    "window": "SUBSCRIPTION",
    "model": "PER_UNIT",
    "unit_amount": "0.01",
    "unit_quantity": "1",
    "settlement": "ARREARS",
    "rounding": "DOWN",
    "late_events": "REJECT",
    "rebill_hours": "24",
}


@pytest.fixture
def desk(shop):
    return Desk(shop)


def test_a_used_meters_locks_hold_and_say_why(shop, desk):
    sub = shop.ready_made()
    address = f"catalog/meter/{sub.row.product.meters.get().pk}"
    sub.report(1)

    assert re.search(r'name="event_name"[^>]*disabled', desk.read(f"{address}/change/"))
    assert "Please correct the error" in desk.post(
        f"{address}/change/", **METER | {"aggregation": "MAX", "unit_amount": "0.05", "confirmed": ""}
    )
    assert "cannot be deleted, because usage events refer to it" in desk.post(f"{address}/delete/")
    desk.post(f"{address}/change/", **METER | {"unit_amount": "0.07", "confirmed": ""})
    assert (shop.get(sub.meter_path)["aggregation"], shop.get(sub.meter_path)["unitPrice"]) == ("SUM", 7)
    entry = AuditEntry.objects.filter(store=shop.store).latest("pk")
    assert (entry.actor, entry.action) == (f"operator {desk.user}", "changed meter")
    assert "$0.01 → $0.07" in desk.read("stores/auditentry/")


def test_the_eleventh_meter_and_bad_tiers_are_refused_on_the_form(shop, desk):
    full, empty = ProductFactory.create_batch(2, store=shop.store)
    for number in range(10):
        RateFactory(product=full, meter__event_name=f"m{number}")

    def add(product, **fields):
        ids = {"store": shop.store.pk, "product": product.pk}
        return desk.post("catalog/meter/add/", **METER | ids | fields)

    assert "A product can have at most 10 meters." in add(full)
    assert "Tiers must end with the one tier that has no upper bound." in add(
        empty, model="VOLUME", tiers=["5", "1", ""]
    )
    assert not empty.meters.exists()


def test_cancelling_confirms_with_the_amount_at_stake(shop, desk):
    sub = shop.ready_made()
    sub.report(700)
    address = f"subscriptions/subscription/{sub.row.pk}"
    assert "$17.00 so far" in desk.read(f"{address}/do/end/")
    assert "$17.00 waits to be invoiced" in desk.read(f"{address}/do/pause/")
    assert "$7.00 of usage is never billed" in desk.read(f"{address}/do/cancel/")
    assert sub.status == "ACTIVE"
    for act, status in (
        ("pause", "PAUSED"),
        ("resume", "ACTIVE"),
        ("end", "ACTIVE"),
        ("reactivate", "ACTIVE"),
        ("cancel", "CANCELLED"),
    ):
        page = desk.post(f"{address}/do/{act}/")
        assert ("done." in page, sub.status) == (True, status)
    assert "$7.00: usage that no invoice followed" in page


def test_retrying_marking_paid_and_refunding(shop, desk):
    sub = shop.ready_made()
    sub.card_declines()
    shop.advance_to("2027-04-01")
    address = f"billing/invoice/{sub.row.invoices.latest('pk').pk}"
    assert "Subscriptions past due: 1" in desk.read("")
    assert "is charged $10.00 now" in desk.read(f"{address}/do/retry/")
    assert "The payment failed: The card was declined" in desk.post(f"{address}/do/retry/")
    desk.post(f"{address}/do/paid/", reference="wire")
    assert "$2.50" in desk.preview_and_confirm(f"{address}/do/refund/", amount="2.50", reason="DUPLICATE")
    assert (sub.status, [note["amount"] for note in sub.invoices[-1]["creditNotes"]]) == ("ACTIVE", [250])


def test_credit_limits_settings_and_a_change_of_plan(shop, desk):
    sub, pro = shop.ready_made(), ProductFactory(store=shop.store, base_amount=5000)
    address = f"subscriptions/subscription/{sub.row.pk}/do"
    desk.preview_and_confirm(
        f"subscriptions/customer/{sub.row.customer_id}/do/credit/", amount=15, currency="usd"
    )
    desk.post(f"{address}/limits/", spend_cap=9, alert_at="5\n1")
    assert "Left to pay" in desk.preview_and_confirm(
        f"{address}/plan/", product=pro.pk, quantity=1, immediately="on"
    )
    desk.post(f"{address}/settings/", by_transfer="on", days_to_pay=7, commitment=3)
    read = sub.read()
    assert (
        sub.charges,
        read["spendCap"],
        read["alertAt"],
        read["collection"],
        read["minimumCommitment"],
    ) == ([1000, 2500], 900, [100, 500], "TRANSFER", 300)


def test_why_was_this_not_billed(shop, desk):
    sub, gone = shop.ready_made(), shop.ready_made()
    sub.report(5, external_id="billed")
    gone.report(5, external_id="forgone")
    gone.do("cancel", immediate=True)
    shop.advance_to("2027-04-01")
    sub.report(5, external_id="waiting")
    sub.reason(at="2027-03-02T00:00:00Z", external_id="late")
    for external_id, answer in {
        "billed": "INV-000003: units, $0.05",
        "forgone": "Not billed, because the subscription ended",
        "waiting": "Waiting for the next invoice.",
        "late": "event_at is before the current period start",
        "never": "it may never have reached us",
    }.items():
        assert answer in desk.read(f"usage/event/?q={external_id}")
    line = re.search(
        r'href="/admin/(usage/event/\?line=\d+)"',
        desk.read(f"billing/invoice/{sub.row.invoices.latest('pk').pk}/change/"),
    )[1]
    assert (">billed</code>" in desk.read(line), ">waiting</code>" in desk.read(line)) == (True, False)


def test_the_dashboards_figures(shop, desk):
    ten = CouponFactory(store=shop.store, value=10)
    subs = [shop.ready_made(), shop.ready_made(coupon_code=ten.code, product__commitment=500)]
    subs[0].report(234)
    assert [sub.current["projectedTotal"] for sub in subs] == [1234, 1350]
    assert re.findall("<strong>(.*?)</strong><small>", desk.read("")) == ["$19.00", "—", "$25.84", "2", "1"]


def test_a_large_stores_figures_are_kept_ready_and_say_so(shop, desk, monkeypatch):
    def projected(query=""):
        page = desk.read(query)
        return re.findall("<strong>(.*?)</strong><small>", page)[2], "Work them out now" in page

    monkeypatch.setattr(dashboard, "LARGE_STORE_SUBSCRIPTIONS", 1)
    sub = shop.ready_made()
    sub.report(1)
    assert projected() == ("$10.01", False)
    shop.ready_made()
    assert projected() == ("$20.01", True)
    sub.report(10)
    assert [projected(), projected("?afresh"), projected()] == [("$20.01", True), *[("$20.11", True)] * 2]
    sub.report(100)
    monkeypatch.setattr(dashboard.Store, "objects", dashboard.Store.objects.filter(pk=shop.store.pk))
    refresh_dashboards()
    monkeypatch.undo()
    assert projected() == ("$21.11", True)
    shop.advance_to("2027-04-01")
    assert projected() == ("$20.00", False)


def test_a_token_is_shown_once_and_works(shop, desk):
    page = desk.post(
        "stores/token/add/", store=shop.store.pk, name="t", mode="BEARER", scopes=["PRODUCTS_READ"]
    )
    secret = re.search(r"sk_sandbox_\w+", page)[0]
    assert Shop(shop.site, shop.id, secret).get("/products")["items"] == []
    assert secret not in desk.read(f"stores/token/{shop.store.tokens.latest('pk').pk}/change/")


def test_adding_an_operator_never_changes_a_password(shop, desk, open_shop):
    other = make_operator(open_shop())
    fields = {"store": shop.store.pk, "role": "VIEWER"}
    assert "Username is taken" in desk.post(
        "stores/operator/add/", username=other.username, password=PASSWORD, **fields
    )
    assert "Password is too weak" in desk.post(
        "stores/operator/add/", username=f"new-{shop.id}", password="123", **fields
    )
    desk.post("stores/operator/add/", username=f"new-{shop.id}", password=PASSWORD, **fields)
    assert shop.store.operators.get(role="VIEWER").user.check_password(PASSWORD)
    assert PASSWORD not in str(list(AuditEntry.objects.filter(store=shop.store).values()))


def test_the_other_forms(shop, desk):
    store = shop.store.pk
    desk.post("billing/taxrate/add/", store=store, country="de", rate="19")
    desk.post(
        "catalog/coupon/add/",
        store=store,
        code="TEN",
        kind="PERCENTAGE",
        value=10,
        currency="USD",
        enabled="on",
    )
    assert "whsec_" in desk.post(
        "webhooks/endpoint/add/", store=store, url="https://a.example/", event_types=["PAYMENT_FAILED"]
    )
    desk.post("subscriptions/customer/add/", store=store, email="a@example.com", country="de")
    product, customer = ProductFactory(store=shop.store).pk, shop.store.customer_set.get().pk
    desk.post(
        "catalog/price/add/",
        product=product,
        currency="USD",
        interval="YEARLY",
        interval_count=1,
        trial_days=0,
        **METER,
    )
    desk.preview_and_confirm(
        f"subscriptions/customer/{customer}/do/subscribe/",
        product=product,
        quantity=1,
        by_transfer="on",
        coupon_code="ten",
    )
    assert ([invoice["total"] for invoice in shop.listed("/invoices")], len(shop.listed("/prices"))) == (
        [1071],
        1,
    )
    export = desk.client.post(f"/admin/stores/store/{store}/export/", {"what": "invoices"})
    assert b'"1071"' in export.getvalue()


def test_stripe_keys_and_testing_the_connection(open_shop, stripe):
    live = open_shop(sandbox=False)
    desk, address = Desk(live), f"stores/store/{live.store.pk}"
    desk.post(f"{address}/do/stripe/", secret_key="sk_test_wrong")
    assert "Stripe refused the store's secret key" in desk.post(f"{address}/do/test/")
    desk.post(f"{address}/do/stripe/", secret_key=SECRET_KEY)
    assert "Stripe accepts the key, in test mode." in desk.post(f"{address}/do/test/")
    assert SECRET_KEY not in desk.read(f"{address}/change/") + str(
        list(AuditEntry.objects.filter(store=live.store).values())
    )


def test_an_upload_shows_progress_and_then_its_rejected_rows(shop, desk):
    Upload.objects.update(finished=True)
    sub = shop.ready_made()
    file = SimpleUploadedFile(
        "march.csv",
        f"subscription_id;event_name;quantity;external_id\n{sub.id};units;5;a\n{sub.id};units;1,500;b\n".encode(),
    )
    assert "<progress" in desk.post("usage/upload/add/", store=shop.store.pk, file=file, timezone="UTC")
    import_next_upload()
    page = desk.read(f"usage/upload/{Upload.objects.get(store=shop.store).pk}/change/")
    assert ("<td>3</td><td>quantity '1,500' could be" in page, sub.quantity) == (True, 5)


def test_an_upload_has_its_columns_matched_and_then_goes_in_without_a_second_upload(shop, desk):
    Upload.objects.update(finished=True)
    sub = shop.ready_made()
    text = f"Vertrag;Art;Menge;Zeit;Ort\n{sub.id};units;1.500;01.03.2027;Москва\n"
    file = SimpleUploadedFile("march.csv", text.encode("cp1251"))
    desk.post("usage/upload/add/", store=shop.store.pk, file=file, timezone="UTC", dry_run="on")
    page = f"usage/upload/{Upload.objects.get(store=shop.store).pk}"

    def then(act="", **fields):
        act and desk.post(f"{page}/do/{act}/", **fields)
        import_next_upload()
        return desk.read(f"{page}/change/")

    options = {"timezone": "UTC", "encoding": "cp1251", "decimal_mark": ",", "date_order": "dmy"}
    assert "name its encoding" in then()
    assert "no header was found" in then("match", **options)
    assert "Metadata key for Ort" in desk.read(f"{page}/do/match/")
    ours = {
        f"column_{at}": name
        for at, name in enumerate(("subscription_id", "event_name", "quantity", "event_at"))
    }
    shown = then("match", **options, **ours, key_4="city")
    assert (
        "<td>1500</td><td>2027-03-01T00:00:00+00:00</td><td>From its values</td><td>city: Москва</td>"
        in shown
    )
    assert (sub.quantity, "do/import/" in then("import"), sub.quantity) == (0, False, 1500)


def test_simulation(shop, desk):
    sub = shop.ready_made()
    sub.report(500)
    shop.advance_to("2027-04-01")
    prefix = f"meter{sub.row.product.meters.get().pk}"
    proposal = {f"{prefix}-{name}": value for name, value in (METER | {"unit_amount": "0.03"}).items()}
    page = desk.post(
        f"catalog/product/{sub.row.product_id}/simulate/", start="2027-03-01", to="2027-04-01", **proposal
    )
    assert "<td>$15.00</td><td>$25.00</td><td>+$10.00</td>" in page
