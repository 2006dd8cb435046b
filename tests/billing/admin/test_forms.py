"""What an operator types means what they think it means."""

import re
from decimal import Decimal

import pytest
from django.core.exceptions import ValidationError

from catalog.forms.amounts import AmountsField, MoneyField, PercentField, RateField
from tests.billing.admin.test_work import METER
from tests.factories import ProductFactory, RateFactory
from tests.support.admin import Desk, logged_in, make_operator


@pytest.fixture
def desk(shop):
    return Desk(shop)


def cleaned(kind, text, currency="USD"):
    field = kind()
    field.currency = currency
    return field.clean(text)


@pytest.mark.parametrize(
    ("kind", "text", "currency", "minor"),
    [
        (MoneyField, "49", "USD", 4900),
        (MoneyField, "$1,234.5", "USD", 123450),
        (MoneyField, "49", "JPY", 49),
        (MoneyField, "1.500", "KWD", 1500),
        (RateField, "0.00025", "USD", 0.025),
        (AmountsField, "10,500\r\n20", "USD", [1050000, 2000]),
        (PercentField, "19", "", 0.19),
        (PercentField, "0.5%", "", 0.005),
    ],
)
def test_major_units_become_minor_ones(kind, text, currency, minor):
    assert str(cleaned(kind, text, currency)) == str(minor)


@pytest.mark.parametrize(
    ("kind", "text", "currency", "why"),
    [
        (MoneyField, "49,90", "EUR", "with a point"),
        (MoneyField, "1.500", "EUR", "too many decimals"),
        (MoneyField, "49.5", "JPY", "JPY has none"),
        (MoneyField, "1e3", "USD", "not a number"),
        (AmountsField, "10, 500", "USD", "a line of its own"),
        (PercentField, "0.19", "", "Write 19 for 19%"),
    ],
)
def test_what_could_be_misread_is_refused(kind, text, currency, why):
    with pytest.raises(ValidationError, match=why):
        cleaned(kind, text, currency)


def test_a_form_shows_what_it_takes_in_the_rows_currency(shop, desk):
    sub = shop.ready_made(product__currency="JPY")
    address = f"subscriptions/subscription/{sub.row.pk}/do/limits/"
    desk.post(address, spend_cap="20,000", alert_at="10,500")
    assert (sub.read()["spendCap"], sub.read()["alertAt"]) == (20000, [10500])
    assert all(each in desk.read(address) for each in ('value="20,000"', "10,500</textarea>", "JPY"))


def test_a_rate_below_a_cent_reads_per_a_round_number_of_units(shop, desk):
    product = shop.product(0, [{"eventName": "tokens", "unitPrice": 3, "unitQuantity": 10_000}])
    assert "$0.03 per 10,000 tokens" in desk.read(f"search/?q={product['id']}", follow=True)
    fine = RateFactory(product__store=shop.store, meter__event_name="tokens", unit_amount=Decimal("0.0003"))
    assert "$3.00 per 1,000,000 tokens" in desk.read(f"catalog/product/{fine.product_id}/change/")


def test_a_country_is_chosen_and_never_cut_to_two_letters(shop, desk):
    fields = {"store": shop.store.pk, "email": "a@example.com"}
    assert "Select a valid choice" in desk.post("subscriptions/customer/add/", country="Germany", **fields)
    assert "Select a valid choice" in desk.post(
        "subscriptions/customer/add/", country="DE", region="CA", **fields
    )
    desk.post("subscriptions/customer/add/", country="US", region="California", **fields)
    assert shop.store.customer_set.get().address.region == "CA"


def test_an_edit_of_a_rate_shows_its_effect_and_waits_for_the_next_period(shop, desk):
    used = shop.ready_made()
    shop.ready_made(product=used.row.product)
    used.report(500)
    shop.advance_to("2027-03-10")
    address = f"catalog/meter/{used.row.product.meters.get().pk}/change/"
    edit = METER | {"unit_amount": "0.03", "applies_to": "NEXT"}

    asked = desk.post(address, **edit)
    assert all(each in asked for each in ("1 of 2 subscriptions", "+$10.00", "Nothing is saved yet"))
    assert re.search(r'value="NEXT"[^>]*checked', asked)
    assert (shop.get(used.meter_path)["unitPrice"], used.current["usageAmount"]) == (1, 500)

    desk.post(address, **edit, confirmed="")
    assert "Applies to: Each subscription's next period" in desk.read("stores/auditentry/")
    shop.advance_to("2027-04-01")
    used.report(500)
    shop.advance_to("2027-05-01")
    assert used.charges == [1000, 1500, 2500]


def test_a_change_of_plan_warns_of_a_meter_that_it_drops(shop, desk):
    sub, plain = shop.ready_made(), ProductFactory(store=shop.store, base_amount=5000)
    address, change = (
        f"subscriptions/subscription/{sub.row.pk}/do/plan/",
        {"product": plain.pk, "quantity": 1},
    )
    assert "rejected" not in desk.post(address, **change)
    sub.report(1)
    assert re.search("units.*rejected", desk.post(address, **change))


def test_a_viewer_can_use_the_calculator_on_their_own_stores_prices(shop, open_shop):
    price = shop.ready_made().row.product.prices.get(meter__isnull=False)
    viewer, outsider = (logged_in(make_operator(each, "VIEWER")) for each in (shop, open_shop()))
    page = viewer.get(f"/admin/catalog/meter/{price.meter_id}/change/").text
    address, asked = (
        re.search(r'data-preview="([^"]+)"', page)[1],
        {"price": price.public_id, "quantity": "1,500"},
    )
    assert viewer.post(address, asked).json()["text"].endswith("= $15.00")
    assert outsider.post(address, asked).status_code == 404
