import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.browser.test_accessibility import log_in
from tests.factories import PASSWORD
from tests.support.admin import make_operator
from tests.support.shop import Sub

pytestmark = pytest.mark.ci

PHONE = 375
NAME = "<b>Example</b> {{ 7|add:7 }}"


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def reach(page, name):
    """Tabs to the link, button or field of that name."""
    named = """name => { const on = document.activeElement;
        return [on.lastChild?.textContent, on.ariaLabel, on.labels?.[0]?.textContent, on.value]
            .some(text => text?.trim().replace(/\\s*\\*$/, "") === name) }"""
    page.wait_for_load_state()
    for _ in range(150):
        page.keyboard.press("Tab")
        if page.evaluate(named, name):
            return
    pytest.fail(f"the keyboard does not reach '{name}' on {page.url}")


def press(page, name):
    reach(page, name)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def fill(page, name, text):
    reach(page, name)
    page.keyboard.type(text)


def test_an_operator_needs_no_mouse(shop, open_page):
    sub = shop.ready_made(customer__company="Acme Rockets")
    sub.report(500)
    page = open_page(f"{shop.site}/admin/")
    page.get_by_label("Username").focus()
    page.keyboard.type(make_operator(shop).username)
    fill(page, "Password", PASSWORD)
    press(page, "Log in")

    press(page, "Meters")
    press(page, "units")
    fill(page, "Unit price", "0.03")
    press(page, "Save")
    expect(page.get_by_text("1 of 1 subscriptions")).to_be_visible()
    press(page, "Save the change")

    fill(page, "Search everything", "INV-000001")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    press(page, "Refund")
    fill(page, "Amount", "2.50")
    press(page, "Preview")
    press(page, "Refund")
    assert (sub.credit_notes, shop.get(sub.meter_path)["unitPrice"]) == ([("REFUND", 250)], 3)


def test_from_a_new_product_to_a_cancellation_in_the_portal(shop, open_page):
    operator = open_page(f"{shop.site}/admin/")
    operator.get_by_label("Username").fill(make_operator(shop).username)
    operator.get_by_label("Password").fill(PASSWORD)
    operator.get_by_role("button", name="Log in").click()

    # An operator sets up a product and a meter.
    operator.get_by_role("link", name="Add a product").click()
    operator.get_by_label("Title").fill(NAME)
    operator.get_by_label("Base fee").fill("10")
    operator.get_by_role("button", name="Save", exact=True).click()
    operator.get_by_role("link", name="Add a meter").click()
    operator.get_by_label("Event name").fill("units")
    operator.get_by_label("Model").select_option("GRADUATED")
    operator.get_by_role("button", name="Add a row").first.click()
    for cell, text in zip(
        operator.locator("[name=tiers]").all(),
        ["100", "0", "", "200", "0.05", "", "", "0.025", ""],
        strict=True,
    ):
        cell.fill(text)
    operator.get_by_label("What would a quantity cost?").fill("300")
    expect(operator.locator("output")).to_contain_text("100 at $0.025 per unit = $7.50")
    operator.get_by_role("button", name="Save", exact=True).click()

    # A customer checks out, on a phone and by keyboard.
    customer = open_page(operator.get_by_text("/buy/prd_").inner_text(), PHONE)
    expect(customer.get_by_role("heading", level=1)).to_have_text(NAME)
    expect(customer.locator(".rates")).to_contain_text("$0.05 per unit up to 200, then $0.025 per unit")
    for text in (
        "Sample Buyer",
        "buyer@example.com",
        "",
        "1 Sample St",
        "Berlin",
        "10115",
        "Germany",
        "",
        "",
    ):
        customer.keyboard.press("Tab")
        customer.keyboard.type(text)
    customer.keyboard.press("Enter")
    expect(customer.get_by_role("button", name="Pay $10.00 and subscribe")).to_be_visible()
    assert fits(customer)
    press(customer, "Pay $10.00 and subscribe")
    expect(customer.get_by_text("You are subscribed")).to_be_visible()

    # Usage locks the meter.
    (made,) = shop.listed("/subscriptions")
    sub = Sub(shop, made["id"], made["customer"]["id"])
    sub.report(300)
    operator.get_by_role("link", name="Meters").click()
    operator.get_by_role("link", name="units").click()
    expect(operator.get_by_label("Event name")).to_be_disabled()
    operator.get_by_role("link", name="Copy this meter").click()
    expect(operator.get_by_label("Event name")).to_have_value("units_v2")

    # The clock advances, and the invoice appears.
    operator.get_by_role("link", name="Stores").click()
    operator.get_by_role("link", name="Test Store").first.click()
    operator.get_by_role("link", name="Advance the clock").click()
    operator.get_by_role("button", name="Advance the clock").click()
    operator.get_by_role("link", name="Invoices").click()
    operator.get_by_role("link", name="INV-000002").click()
    expect(operator.locator(".mb-strong")).to_contain_text("$17.50")

    # The customer cancels in the portal.
    sub.report(140)
    customer.goto(shop.post(f"/customers/{sub.customer_id}/portal-sessions")["url"])
    expect(customer.get_by_role("img")).to_have_attribute("aria-label", "units: 1 Apr, 140; ")
    expect(customer.locator(".mb-strong")).to_contain_text("$12.00")
    assert fits(customer)
    customer.get_by_role("link", name="Cancel subscription").click()
    customer.get_by_role("button", name="Cancel at period end").click()
    expect(customer.get_by_text("Ends on 1 May 2027")).to_be_visible()
    assert (sub.status, sub.charges) == ("ACTIVE", [1000, 1750])


def test_choosing_a_logo_changes_nothing_else(shop, open_page, tmp_path):
    shop.patch("", {"address": "1 Sample St\nBerlin"})
    Image.new("RGB", (40, 40)).save(logo := tmp_path / "logo.png")
    page = open_page(f"{shop.site}/admin/stores/store/{shop.store.pk}/change/")
    log_in(page, make_operator(shop))
    page.get_by_label("Logo").set_input_files(logo)
    press(page, "Save")
    assert (shop.store.name, shop.store.address) == ("Test Store", "1 Sample St\nBerlin")
    assert shop.get("")["logoUrl"]


def test_the_api_reference_works_offline(site, open_page):
    page = open_page(f"{site}/docs/")
    for name in ("Store API", "PaymentKit", "Paylera", "GetPaidHQ"):
        expect(page.get_by_role("link", name=name, exact=True)).to_be_visible(timeout=30_000)
    page.get_by_role("link", name="Paylera", exact=True).click()
    page.get_by_text("Create a customer").click()
    expect(page.get_by_text('"a@example.com"').first).to_be_visible(timeout=30_000)
