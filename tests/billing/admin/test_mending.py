"""Putting mistakes right in the admin."""

import io
import re

import pytest
from django.core.management import call_command

from tests.billing.admin.test_work import METER
from tests.support.admin import Desk, logged_in, make_operator
from usage.models import Upload

pytestmark = pytest.mark.ci


@pytest.fixture
def desk(shop):
    return Desk(shop)


def test_a_search_leads_to_voiding_and_shows_the_effect_first(shop, desk):
    sub = shop.subscribe()
    shop.advance_to("2027-03-20")
    sub.report(100, "2027-03-02T00:00:00Z")
    sub.report(90_000, "2027-03-10T00:00:00Z")
    shop.advance_to("2027-04-02")
    search = f"usage/event/?subscription={sub.row.pk}&start=2027-03-05T00:00"
    address = re.search(r'href="/admin/([^"]+)">Void these events', desk.read(search))[1]
    assert 'value="2027-03-05T00:00"' in desk.read(address)
    fields = {"start": "2027-03-05T00:00", "reason": "<b>A bug</b>"}
    assert (
        "$900.00 with tax goes to the customer's credits" in desk.post(address, **fields),
        sub.balance,
    ) == (True, 0)
    assert logged_in(make_operator(shop, "VIEWER")).post(f"/admin/{address}", fields).status_code == 403
    desk.preview_and_confirm(address, **fields)
    assert sub.balance == 90_000
    assert "Voided on 2 Apr 2027: &lt;b&gt;A bug" in desk.client.get(f"/admin/{search}").text


def test_an_import_is_undone_and_its_corrected_twin_then_counts(shop, desk, tmp_path):
    first, second = shop.subscribe(), shop.subscribe()
    shop.post("/meters", {"eventName": "calls", "aggregation": "SUM"})
    first.report(3)

    def load(quantity):
        rows = [f"{sub.id},,units,{quantity},2027-03-01T00:00:00Z" for sub in (first, second)]
        rows.append(f",nobody,calls,{quantity},2027-03-01T00:00:00Z")
        (path := tmp_path / "usage.csv").write_text(
            "\n".join(["subscription_id,external_customer_id,event_name,quantity,event_at", *rows])
        )
        call_command("usage", "import", str(path), "--store", shop.id, stdout=io.StringIO())

    load(1500)
    address = f"usage/upload/{Upload.objects.get(store=shop.store).pk}"
    shown = desk.preview_and_confirm(f"{address}/do/void/", reason="Wrong decimal mark")
    assert re.search(r"Events\D+3\D+Change before tax\D+30\.00", re.sub("<[^>]+>", " ", shown))
    assert "Undone" in desk.read(f"{address}/change/")
    load(15)
    assert (first.quantity, second.quantity) == (18, 15)


def test_a_draft_is_shown_and_approved(shop, desk):
    shop.patch("", {"reviewAbove": 1200})
    sub = shop.subscribe()
    sub.report(500)
    shop.advance_to("2027-04-02")
    address = f"subscriptions/subscription/{sub.row.pk}"
    assert "Renewals that await review: 1" in desk.read(f"?store={shop.store.pk}")
    assert address in desk.read("subscriptions/subscription/?review=1")
    assert "Draft for 1 Mar 2027 to 1 Apr 2027" in desk.read(f"{address}/change/")
    desk.preview_and_confirm(f"{address}/do/charge/", description="Set-up", amount="0.70")
    assert "$15.70" in desk.preview_and_confirm(f"{address}/do/approve/")
    assert sub.charges == [1000, 1570]


def test_a_rate_is_changed_from_the_next_period_or_a_date(shop, desk):
    sub = shop.subscribe()
    sub.report(100)
    shop.advance_to("2027-03-20")
    address = f"catalog/meter/{sub.row.product.meters.get().pk}"
    desk.post(f"{address}/change/", **METER | {"unit_amount": "0.02", "applies_to": "NEXT", "confirmed": ""})
    dated = {"unit_amount": "0.03", "confirmed": "", "applies_to": "DATE", "effective_at": "2027-05-01"}
    assert "From 1 May 2027, 00:00 (pending)" in desk.post(f"{address}/change/", **METER | dated) + desk.read(
        f"{address}/change/"
    )
    desk.post(f"{address}/do/withdraw/", rates=shop.get(sub.meter_path)["pendingRates"][0]["id"])
    shop.advance_to("2027-05-02")
    sub.report(100)
    assert (sub.charges, sub.current["usageAmount"]) == ([1000, 1100, 1000], 200)


def test_a_customers_grant_is_revoked_and_they_are_erased(shop, desk):
    sub = shop.subscribe()
    sub.grant(500)
    customer = sub.row.customer
    address = f"subscriptions/customer/{customer.pk}/do"
    assert "$5.00 revoked" in desk.post(f"{address}/revoke/", grant=customer.ledger.get().pk)
    assert "live subscription" in desk.post(f"{address}/erase/")
    sub.report(250)
    assert "$2.50" in desk.preview_and_confirm(f"subscriptions/subscription/{sub.row.pk}/do/close/")
    assert "Erased customer" in desk.post(f"{address}/erase/")


def test_terms_are_negotiated(shop, desk):
    sub = shop.subscribe()
    address = f"subscriptions/subscription/{sub.row.pk}"
    desk.post(f"{address}/do/fee/", amount=7)
    desk.preview_and_confirm(
        f"{address}/do/rates-{sub.row.product.prices.get().pk}/", **METER | {"unit_amount": "0.04"}
    )
    assert "Negotiated rates" in desk.read(f"{address}/change/")
    sub.report(100)
    shop.advance_to("2027-04-01")
    assert sub.charges == [1000, 1100]
