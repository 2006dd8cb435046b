"""axe-core finds no fault, of any weight, on any page."""

from functools import cache
from pathlib import Path

import axe_playwright_python
import pytest

from billing.notices.login_emails import password_url
from catalog.stores.models import Allowed
from tests.billing.admin.test_access import detail_pages, links_in
from tests.billing.admin.test_logins import code
from tests.factories import PASSWORD, SuperuserFactory
from tests.support.admin import furnish, logged_in, make_operator, store_pages
from tests.support.visitor import link_in

pytestmark = pytest.mark.ci

PHONE = 375
AUDIT = """async () => (await axe.run({resultTypes: ["violations"]})).violations.flatMap(
    fault => fault.nodes.map(node => `${fault.id}: ${node.html.slice(0, 120)}`))"""
TOO_WIDE = "document.documentElement.scrollWidth > innerWidth"
# The page of a running import reloads itself, which would interrupt the audit or the next page's load.
NO_RELOADING = """document.addEventListener("DOMContentLoaded", () =>
    document.querySelectorAll("[data-reload]").forEach(each => each.removeAttribute("data-reload")))"""


@cache
def axe():
    return (Path(axe_playwright_python.__file__).parent / "axe.min.js").read_text()


def faults_on(page):
    page.evaluate(axe())
    found = page.evaluate(AUDIT) + ["wider than the window"] * page.evaluate(TOO_WIDE)
    return [f"{page.url}: {fault}" for fault in found]


def faults_at(page, addresses):
    return [fault for address in addresses if page.goto(address) for fault in faults_on(page)]


def log_in(page, user):
    page.get_by_label("Username").fill(user.username)
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    page.wait_for_selector("#content")


def admin_pages(shop, user):
    """One address of each kind."""
    rows = sorted(f"{each}change/" for each in detail_pages(shop))
    found = {"/admin/", "/admin/search/?q=Zebra", "/admin/password_change/", *store_pages(), *rows}
    found |= {f"{base}add/" for base, page in store_pages().items() if page.create}
    found |= {
        f"/admin/auth/user/{rest}" for rest in ("", "add/", f"{user.pk}/change/", f"{user.pk}/password/")
    }
    found |= {f"/admin/stores/store/reports/{name}/" for name in ("revenue", "tax", "receivables", "month")}
    client = logged_in(user)
    found |= {link for each in rows for link in links_in(client.get(each)) if "pdf" not in link}
    kinds = {each.translate(dict.fromkeys(b"0123456789")).partition("=")[0]: each for each in sorted(found)}
    return [shop.site + each for each in kinds.values()]


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (PHONE, "dark")])
def test_the_admin(shop, open_page, width, scheme):
    furnish(shop, "Zebra")
    page, user = open_page(f"{shop.site}/admin/?store={shop.store.pk}", width), SuperuserFactory()
    page.emulate_media(color_scheme=scheme)
    page.add_init_script(NO_RELOADING)
    log_in(page, user)
    assert faults_at(page, admin_pages(shop, user)) == []


def test_signing_in(shop, open_page, settings):
    settings.SEND_EMAIL, user, admin = True, make_operator(shop), f"{shop.site}/admin/"
    page = open_page(admin)
    faults = faults_at(
        page, [f"{admin}password/forgot/", password_url(user), f"{admin}password/set/x/y/", admin]
    )
    log_in(page, user)
    faults += faults_at(page, [f"{admin}two-factor/"])
    key = page.locator("main code").inner_text().replace(" ", "")
    page.get_by_role("textbox").fill(code(key))
    with page.expect_navigation():
        page.keyboard.press("Enter")
    faults += faults_on(page) + faults_at(page, [f"{admin}two-factor/"])

    other = open_page(admin)
    other.get_by_label("Username").fill(user.username)
    other.get_by_label("Password").fill(PASSWORD)
    other.keyboard.press("Enter")
    other.wait_for_url("**/two-factor/code/**")
    assert faults + faults_on(other) == []


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (PHONE, "dark")])
def test_the_customers_pages(shop, open_page, width, scheme):
    shop.patch("", {"portalAllows": Allowed.values, "color": "#ffe600"})
    sub = furnish(shop, "Zebra")
    sub.card_declines()
    shop.advance_to("2027-05-01")
    unpaid, active = (
        link_in(shop.emails[-1]["text"]),
        shop.sign_up({"id": sub.customer_id}, sub.product, collection="TRANSFER"),
    )
    shop.post(f"/invoices/{active.invoices[0]['id']}/mark-paid")
    portal, checkout = f"{shop.site}/portal/{shop.id}/", shop.checkout(sub.product)
    page = open_page(f"{portal}sign-in", width)
    page.emulate_media(color_scheme=scheme)
    faults = faults_at(
        page,
        [
            f"{portal}sign-in",
            f"{shop.site}/buy/{sub.product['id']}",
            f"{shop.site}/pay/stores/{shop.id}/sids/{checkout['id']}",
            unpaid,
            shop.post(f"/customers/{sub.customer_id}/portal-sessions")["url"],
            f"{portal}?subscription={sub.id}",
            f"{portal}details",
            *(f"{portal}{sub.id}/{each}" for each in ("card", "limits")),
            *(f"{portal}{active.id}/{each}" for each in ("cancel", "plan")),
        ],
    )
    page.get_by_label("Seats").fill("2")
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Confirm the change").wait_for()
    assert faults + faults_on(page) == []
