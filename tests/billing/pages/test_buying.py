"""A product's lasting link, the checkout's page, and the store's brand."""

import base64
import html
import io
import re

import pytest
from PIL import Image
from pypdf import PdfReader

from billing.models import Checkout
from catalog.stores.brand import DARK_PAGE, LIGHT_PAGE, Brand, contrast
from tests.factories import CouponFactory
from tests.support.visitor import Visitor

BUYER = {
    "name": "Sample Buyer",
    "email": "a@example.com",
    "line1": "1 Sample St",
    "city": "X",
    "country": "FR",
}
CARD = {"card": "pm_card_ok"}


def test_the_lasting_link_sells_again_and_again_until_the_product_goes(shop):
    product = shop.product(1000)
    link = f"{product['checkoutUrl']}?quantity=3"
    assert (Visitor().get(link).status_code, Checkout.objects.filter(store=shop.store).count()) == (200, 0)
    for day, email in (("2027-03-01", "a@example.com"), ("2027-03-20", "b@example.com")):
        shop.advance_to(day)
        visitor = Visitor()
        checkout = visitor.submit(link, BUYER | {"email": email}).url
        assert "You are subscribed" in visitor.submit(checkout, CARD).text
    assert [each["amount"] for each in shop.listed("/sandbox/charges")] == [3000, 3000]
    shop.patch(f"/products/{product['id']}", {"status": "DRAFT"})
    assert Visitor().get(link).status_code == 410


def test_a_buyer_corrects_their_details_and_enters_a_coupon(shop):
    shop.patch("", {"country": "DE", "taxId": "DE136695976", "reverseCharge": True})
    shop.put("/tax-rates/FR", {"rate": "0.2"})
    coupon, visitor = CouponFactory(store=shop.store, value=10), Visitor()
    first = visitor.submit(shop.product(1000)["checkoutUrl"], BUYER)
    assert "Pay $12.00" in first.text

    def then(**fields):
        return html.unescape(visitor.submit(first.url, fields).text)

    assert "Pay $12.00" in then(coupon="unknown")
    assert "Pay $10.80" in then(coupon=coupon.code)
    assert "not a well-formed VAT number" in then(**BUYER, tax_id="FR00303265045")
    assert "Pay $9.00" in then(**BUYER, company="Example SARL", tax_id="FR40303265045")
    assert "changed meanwhile" in then(**CARD, step=re.search(r'name="step" value="(\d+)"', first.text)[1])
    then(**CARD)
    (invoice,), (customer,) = shop.listed("/invoices"), shop.listed("/customers")
    assert (invoice["total"], invoice["taxTreatment"], customer["company"]) == (
        900,
        "REVERSE_CHARGE",
        "Example SARL",
    )


def picture(kind):
    Image.new("RGB", (900, 300), "teal").save(saved := io.BytesIO(), kind)
    return base64.b64encode(saved.getvalue()).decode()


def test_the_logo_and_colour_reach_pages_emails_and_pdfs(shop):
    logo = shop.patch("", {"color": "#0f766e", "logo": picture("JPEG")})["logoUrl"]
    sub, visitor = shop.subscribe(), Visitor()
    portal = visitor.get(shop.post(f"/customers/{sub.customer_id}/portal-sessions")["url"]).text
    for shown in (portal, visitor.get(sub.product["checkoutUrl"]).text, shop.emails[-1]["html"]):
        assert ("#0f766e" in shown, logo.removeprefix(shop.site) in shown) == (True, True)
    assert Image.open(io.BytesIO(visitor.get(logo).content)).size == (480, 160)
    pdf = shop.send("GET", f"/invoices/{sub.invoices[0]['id']}/pdf").content
    assert len(PdfReader(io.BytesIO(pdf)).pages[0].images) == 1


@pytest.mark.parametrize(
    ("field", "value"),
    [("color", "red;x"), ("logo", picture("GIF")), ("logo", base64.b64encode(b"<svg/>").decode())],
    ids=["colour", "gif", "svg"],
)
def test_a_brand_that_is_not_one_is_refused(shop, field, value):
    assert shop.refused("PATCH", "", {field: value})[1].startswith(field)


@pytest.mark.parametrize("color", ["#ffffff", "#000000", "#ffe600", "#777777"])
def test_any_colour_gives_readable_text(color):
    brand = Brand(color)
    pairs = (brand.on_color, color), (brand.on_light, LIGHT_PAGE), (brand.on_dark, DARK_PAGE)
    assert (contrast("#000000", "#ffffff"), min(contrast(*pair) for pair in pairs) >= 4.5) == (21, True)
