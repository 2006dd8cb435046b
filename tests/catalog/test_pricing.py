import json
from decimal import Decimal as D
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from catalog.currencies import money
from catalog.foundation.refusals import Invalid
from catalog.numbers import decimal_text, exact_decimal
from catalog.price_text import show_cost, show_rate
from catalog.pricing import Model, Rounding, Tariff, Tier, cost

PUBLISHED = json.loads(Path(__file__).with_name("published_amounts.json").read_text())
TIERS = (Tier(D(10), D(5), D(100)), Tier(D(20), D("2.5"), D(7)), Tier(None, D(1)))
HAIR = D("0.000000001")


@pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: f"{case['model']}-{case['quantity']}")
def test_amounts_that_other_billing_systems_publish(case):
    size, cents = case.get("package", (1, "0"))
    tiers = tuple(Tier(bound and D(bound), D(rate), D(flat)) for bound, rate, flat in case.get("tiers", ()))
    tariff = Tariff(Model(case["model"]), D(cents), size, D(case.get("free", 0)), tiers)
    assert cost(tariff, D(case["quantity"])).exact == Fraction(case["cents"])


@pytest.mark.parametrize(
    ("model", "quantity", "exact"),
    [
        (Model.GRADUATED, "0", "100"),
        (Model.GRADUATED, "10", "150"),
        (Model.GRADUATED, "10.5", "158.25"),
        (Model.GRADUATED, "21", "183"),
        (Model.GRADUATED, "-3", "100"),
        (Model.VOLUME, "10", "150"),
        (Model.VOLUME, "10.000000001", "32.0000000025"),
        (Model.VOLUME, "21", "21"),
    ],
)
def test_tier_edges(model, quantity, exact):
    assert cost(Tariff(model, tiers=TIERS), D(quantity)).exact == Fraction(exact)


@pytest.mark.parametrize(("quantity", "down", "half_up"), [(1, 0, 0), (2, 0, 1), (6, 1, 2), (10, 2, 3)])
def test_rounding(quantity, down, half_up):
    amounts = [cost(Tariff(Model.PER_UNIT, D("0.25"), rounding=way), D(quantity)).amount for way in Rounding]
    assert amounts == [down, half_up]


def test_the_widest_quantity_and_rate_lose_no_digit():
    widest = D("99999999999999999999.999999999")
    tariff = Tariff(Model.PER_UNIT, widest, included_units=HAIR)
    assert cost(tariff, widest).amount == 9_999_999_999_999_999_999_999_999_999_700_000_000_000


amounts = st.decimals(0, 1000, places=3)


@st.composite
def tier_tables(draw):
    bounds = sorted(draw(st.sets(st.decimals("0.001", 500, places=3), min_size=1, max_size=4)))
    return tuple(Tier(bound, draw(amounts), draw(amounts)) for bound in [*bounds, None])


@given(tier_tables(), st.data())
def test_a_hair_past_a_bound_enters_the_next_tier(tiers, data):
    index = data.draw(st.integers(0, len(tiers) - 2))
    bound, this, following = tiers[index].up_to, tiers[index], tiers[index + 1]
    graduated, volume = (Tariff(model, tiers=tiers) for model in (Model.GRADUATED, Model.VOLUME))

    step = cost(graduated, bound + HAIR).exact - cost(graduated, bound).exact
    assert step == Fraction(following.flat_amount + HAIR * following.unit_amount)
    assert cost(volume, bound).exact == Fraction(bound * this.unit_amount + this.flat_amount)
    assert cost(volume, bound + HAIR).exact == Fraction(
        (bound + HAIR) * following.unit_amount + following.flat_amount
    )


@given(tier_tables(), amounts, amounts)
def test_a_graduated_price_never_falls(tiers, quantity, more):
    tariff = Tariff(Model.GRADUATED, tiers=tiers)
    assert cost(tariff, quantity + more).amount >= cost(tariff, quantity).amount


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("1" * 21, "more than 20 digits before"),
        ("0.0000000001", "more than 9 digits after"),
        (D("1e999999"), "more than 20 digits before"),
        (D("1e-999999"), "more than 9 digits after"),
        (D("NaN"), "finite"),
        ("1e3", "decimal string"),
        (True, "decimal string"),
        (0.5, "decimal string"),
    ],
)
def test_a_number_is_refused_rather_than_rounded(value, cause):
    with pytest.raises(Invalid, match=cause):
        exact_decimal(value)


def test_numbers_and_money_as_text():
    assert [decimal_text(exact_decimal(text)) for text in ("12.700", "1500.000000000000", "-0.0")] == [
        "12.7",
        "1500",
        "0",
    ]
    shown = [
        money(123456, "USD"),
        money(-5, "EUR"),
        money(500, "JPY"),
        money(1500, "KWD"),
        money(D("0.03"), "USD"),
    ]
    assert shown == ["$1,234.56", "-€0.05", "¥500", "KWD 1.500", "$0.0003"]


def test_the_arithmetic_in_words():
    package = Tariff(Model.PACKAGE, D(4), 100, included_units=D(1000))
    assert show_cost(package, D(16001), "USD") == "16,001 used, 1,000 included: 151 × $0.04 / package of 100"
    assert show_rate(package, "USD") == "first 1,000 included, then $0.04 for each started 100"
    assert show_cost(Tariff(Model.GRADUATED, tiers=TIERS), D(12), "USD") == (
        "$1.00 flat + 10 × $0.05 / unit + $0.07 flat + 2 × $0.025 / unit"
    )
