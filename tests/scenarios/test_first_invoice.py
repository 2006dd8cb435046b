"""From a product to a paid, itemized invoice."""

import pytest

from tests.support.shop import BILLING

TOKENS = {"eventName": "input_tokens", "unitPrice": 300, "unitQuantity": 1_000_000}


def test_a_month_of_tokens_is_projected_taxed_charged_and_emailed(shop):
    shop.put("/tax-rates/DE", {"rate": "0.19"})
    sub = shop.subscribe(base=1000, meter=TOKENS, billing={"country": "DE"}, email="buyer@example.com")
    sub.report(6_566_667, name="input_tokens")
    meter_id = sub.product["meters"][0]["id"]

    assert sub.usage["isUsageBased"] is True
    assert sub.current == {
        "periodStart": "2027-03-01T00:00:00.000Z",
        "periodEnd": "2027-04-01T00:00:00.000Z",
        "baseAmount": 1000,
        "usageAmount": 1970,
        "trueUpAmount": 0,
        "oneOffAmount": 0,
        "invoicedAmount": 0,
        "discountAmount": 0,
        "projectedTotal": 2970,
        "creditApplied": 0,
        "creditBalance": 0,
        "meters": [
            {"meterId": meter_id, "eventName": "input_tokens", "quantity": 6_566_667, "amountCharged": 1970}
        ],
    }
    upcoming = shop.get(f"{sub.path}/upcoming-invoice")
    assert (upcoming["subtotal"], upcoming["taxAmount"], upcoming["total"]) == (2970, 564, 3534)

    shop.advance_to("2027-04-01")

    assert sub.charges == [1190, 3534]
    invoice = sub.invoices[-1]
    assert (invoice["status"], invoice["subtotal"], invoice["taxAmount"], invoice["total"]) == (
        "PAID",
        2970,
        564,
        3534,
    )
    assert (invoice["periodStart"][:10], invoice["periodEnd"][:10]) == ("2027-03-01", "2027-04-01")
    (past,) = sub.usage["pastPeriods"]
    assert past["totalCharged"] == 3534
    assert past["meters"] == [{"meterId": meter_id, **TOKENS, "quantity": 6_566_667, "amountCharged": 1970}]
    assert shop.get(f"/orders/{past['orderId']}")["amount"] == 3534
    assert (sub.period, sub.quantity) == (("2027-04-01", "2027-05-01"), 0)

    email = shop.emails[-1]
    assert email["to"] == "buyer@example.com"
    assert "AI Inference API (base fee) · 1 Apr 2027 to 1 May 2027 = $10.00" in email["text"]
    assert "input_tokens · 6,566,667 × $3.00 / 1,000,000 = $19.70" in email["text"]
    assert "Tax (19%): $5.64\nTotal: $35.34" in email["text"]
    for words in ("$10.00", "6,566,667 × $3.00 / 1,000,000", "$19.70", "Tax (19%)", "$5.64", "$35.34"):
        assert words in email["html"]
    shop.assert_nothing_more_is_due()


@pytest.mark.parametrize(("aggregation", "quantity"), [("SUM", 60), ("MAX", 30), ("LAST", 20), ("COUNT", 3)])
def test_each_aggregation(shop, aggregation, quantity):
    sub = shop.subscribe(cents_per_unit=7, meter={"aggregation": aggregation})
    shop.advance_to("2027-03-10")
    assert sub.quantity == 0
    sub.report(30, at="2027-03-02T00:00:00Z")
    sub.report(20, at="2027-03-09T00:00:00Z")
    sub.report(10, at="2027-03-05T00:00:00Z")

    shop.advance_to("2027-04-01")

    assert sub.charges == [1000, {60: 1420, 30: 1210, 20: 1140, 3: 1021}[quantity]]


def test_last_goes_by_arrival_only_between_equal_times(shop):
    sub = shop.subscribe(meter={"aggregation": "LAST"})
    at = {"event_name": "units", "event_at": "2027-03-01T00:00:00Z"}
    sub.send({**at, "quantity": 9, "external_id": "z"}, {**at, "quantity": 4, "external_id": "a"})
    assert sub.quantity == 4
    sub.send({**at, "quantity": 2})
    assert sub.quantity == 2


@pytest.mark.parametrize(("used", "renewal"), [(0, 1000), (1000, 1000), (1001, 1002), (1250, 1500)])
def test_base_plus_overage_charges_only_beyond_the_allowance(shop, used, renewal):
    sub = shop.subscribe(cents_per_unit=2, meter={"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 1000})
    sub.report(used)
    shop.advance_to("2027-04-01")
    assert sub.charges == [1000, renewal]


def test_each_line_is_rounded_down_once(shop):
    third = {"unitPrice": 1, "unitQuantity": 3}
    sub = shop.buy(shop.product(meters=[{"eventName": "a", **third}, {"eventName": "b", **third}]))
    for _ in range(5):
        sub.report(1, name="a")
    sub.report(2, name="b")
    shop.advance_to("2027-04-01")
    assert sub.last_lines == [("AI Inference API (base fee)", 1000), ("a", 1), ("b", 0)]


def test_the_base_price_is_frozen_and_the_rate_is_read_at_renewal(shop):
    sub = shop.subscribe(base=1000, cents_per_unit=3)
    sub.report(100)
    shop.patch(f"/products/{sub.product['id']}", {"price": 5000, "billingInterval": "YEARLY"})
    shop.patch(sub.meter_path, {"unitPrice": 2})
    shop.add_meter(sub.product["id"], eventName="later", unitPrice=10)
    sub.report(4, name="later")
    shop.advance_to("2027-04-01")
    shop.patch(sub.meter_path, {"unitPrice": 99})

    assert sub.charges == [1000, 1240]
    assert sub.usage["pastPeriods"][0]["meters"][0]["unitPrice"] == 2
    assert sub.period == ("2027-04-01", "2027-05-01")


@pytest.mark.parametrize(
    ("billing", "total"),
    [
        ({"country": "US", "state": "ca"}, 1126),
        ({"country": "us", "state": " california"}, 1126),
        ({"country": "US", "state": "US-CA"}, 1126),
        ({"country": "US", "state": "TX"}, 1103),
        ({"country": "FR"}, 1050),
    ],
)
def test_tax_is_the_regions_else_the_countrys_else_none(shop, billing, total):
    shop.put("/tax-rates/us", {"rate": "0.05"})  # 52.5 rounds half up
    shop.put("/tax-rates/US", {"rate": "0.5", "region": "California"})
    shop.put("/tax-rates/US", {"rate": 0.0725, "region": "CA"})  # 76.125
    sub = shop.subscribe(base=1050, billing=billing)
    shop.advance_to("2027-04-01")
    assert sub.charges == [total, total]


def test_a_country_that_does_not_exist_is_refused_rather_than_left_untaxed(shop):
    refusal = (400, "country 'UK' is not an ISO 3166 code, such as US, GB or DE")
    cart = {"items": [{"product_id": shop.product()["id"], "quantity": 1}]}
    buyer = {"name": "Buyer", "email": "a@example.com", "billing": BILLING | {"country": "UK"}}
    assert shop.refused("PUT", "/tax-rates/UK", {"rate": "0.2"}) == refusal
    assert (
        shop.refused("POST", "/customers", {"email": "a@example.com", "billing": {"country": "UK"}})
        == refusal
    )
    assert shop.refused("POST", f"{shop.public}/checkouts", cart | {"customer": buyer}) == refusal
    assert shop.refused("POST", f"{shop.public}/checkouts/estimate", cart | {"country": "UK"}) == refusal
    assert shop.put("/tax-rates/XK", {"rate": "0.18"})["country"] == "XK"


def test_a_flat_subscription_is_not_usage_based(shop):
    sub = shop.buy(shop.product(1999, pricingModel="STANDARD"), quantity=3)
    shop.advance_to("2027-04-01")
    assert sub.usage["isUsageBased"] is False
    assert sub.charges == [5997, 5997]


def test_invoice_numbers_run_per_store_without_gaps(shop, open_shop):
    product = shop.product()
    shop.buy(product)
    declined = shop.checkout(product)
    shop.send("POST", f"{shop.public}/checkouts/{declined['id']}/pay", {"payment_method": "pm_card_declined"})
    other = open_shop().subscribe()
    shop.buy(product)
    shop.advance_to("2027-04-01")
    assert [invoice["number"] for invoice in shop.listed("/invoices")] == [1, 2, 3, 4]
    assert [invoice["number"] for invoice in other.invoices] == [1]
