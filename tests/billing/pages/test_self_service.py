"""What a store can let its customers do in the portal."""

import html
import re

import pytest

from catalog.stores.models import Allowed
from tests.billing.pages.test_portal import signed_in

pytestmark = pytest.mark.ci

BERLIN = {"name": "Sample Buyer", "line1": "2 Sample St", "city": "Berlin", "country": "DE"}


@pytest.fixture
def shop(open_shop):
    shop = open_shop(on="2027-06-01")
    shop.patch("", {"portalAllows": Allowed.values})
    return shop


def submit(sub, page, **fields):
    visitor = signed_in(sub)
    return html.unescape(visitor.submit(visitor.home + page.format(sub.id), fields).text)


def change_plan(sub, product, quantity=1):
    """Returns the preview."""
    choice = {"product": product["id"], "quantity": quantity}
    shown = submit(sub, "{}/plan", **choice)
    submit(sub, "{}/plan", **choice, previewed=re.search(r'name="previewed" value="([^"]+)"', shown)[1])
    return shown


def test_only_what_the_store_allows_can_be_done(shop):
    sub = shop.subscribe()
    shop.patch("", {"portalAllows": []})
    visitor = signed_in(sub)
    pages = ["details", *(f"{sub.id}/{each}" for each in ("limits", "plan", "usage.csv", "cancel", "keep"))]
    assert not any(each in visitor.get(visitor.home).text for each in pages[1:])
    assert [visitor.submit(visitor.home + each).status_code for each in pages] == [403] * 6


def test_another_customers_subscription_is_out_of_reach(shop):
    visitor, theirs = signed_in(shop.subscribe()), shop.subscribe()
    pages = [f"{visitor.home}{theirs.id}/{each}" for each in ("limits", "plan", "usage.csv")]
    assert [visitor.get(each).status_code for each in pages] == [404] * 3


def test_a_new_address_sets_the_next_invoices_tax(shop):
    shop.put("/tax-rates/DE", {"rate": "0.19"})
    sub = shop.subscribe()
    assert "Your details are saved" in submit(sub, "details", **BERLIN, tax_id="DE136695976")
    shop.advance_to("2027-07-01")
    assert sub.charges == [1000, 1190]


def test_a_customer_can_lower_the_stores_cap_and_never_lift_it(shop):
    sub = shop.subscribe()
    shop.put(f"{sub.path}/limits", {"spendCap": 800, "alertAt": [700]})
    sub.report(300)
    assert "cannot be above the $8.00" in submit(sub, "{}/limits", spend_cap="8.01")
    assert "cannot be below the $3.00" in submit(sub, "{}/limits", spend_cap="2.99")
    submit(sub, "{}/limits", spend_cap="5", alert_at="4")
    assert "cap" in sub.reason(201)
    sub.report(100)
    assert "$4.00" in shop.emails[-1]["text"]

    shop.put(f"{sub.path}/limits", {"spendCap": 450, "alertAt": [700]})
    assert sub.read()["spendCap"] == 450
    submit(sub, "{}/limits", spend_cap="")
    assert (sub.read()["spendCap"], sub.read()["alertAt"], "cap" in sub.reason(51)) == (450, [700], True)


def test_more_seats_start_at_once_and_fewer_at_the_terms_end(shop):
    sub = shop.subscribe(quantity=2)
    shop.advance_to("2027-06-16")
    assert "$15.00" in change_plan(sub, sub.product, 5)
    assert "from 1 Jul 2027" in change_plan(sub, sub.product, 1)
    shop.advance_to("2027-07-01")
    assert sub.charges == [2000, 1500, 1000]


def test_only_a_plan_that_is_on_offer_can_be_chosen(shop):
    sub, private, pro = shop.subscribe(), shop.product(1), shop.product(3000, inPortal=True)
    sub.report(5)
    assert "Select a valid choice" in submit(sub, "{}/plan", product=private["id"], quantity=1)
    assert "does not have units" in change_plan(sub, pro)
    assert sub.charges == [1000, 2005]


def test_a_change_of_plan_gives_no_fresh_cap(shop):
    sub, pro = shop.subscribe(), shop.product(3000, [{}], inPortal=True)
    shop.put(f"{sub.path}/limits", {"spendCap": 100})
    sub.report(100)
    change_plan(sub, pro)
    assert ("cap" in sub.reason(), sub.charges) == (True, [1000])


def test_usage_downloads_by_period(shop):
    sub = shop.subscribe()
    sub.report(7, external_id="=june")
    shop.advance_to("2027-07-01")
    sub.report(9, external_id="july")
    visitor = signed_in(sub)
    now, then = (visitor.get(f"{visitor.home}{sub.id}/usage.csv?period={n}").text for n in ("", 1))
    assert ("july" in now, "june" in now, "july" in then, "'=june" in then) == (True, False, False, True)


def test_a_change_that_is_declined_shows_what_is_left_to_pay(shop):
    sub = shop.subscribe()
    sub.grant(300)
    sub.card_declines()
    assert "credit balance of $3.00" in change_plan(sub, sub.product, 2)
    visitor = signed_in(sub)
    assert (
        "$7.00 of invoice INV-000002 is unpaid. The payment failed, and your change"
        in visitor.get(visitor.home).text
    )
