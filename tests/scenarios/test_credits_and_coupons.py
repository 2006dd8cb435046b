from functools import partial

import pytest

from tests.support.shop import in_parallel


def test_credit_pays_after_tax_and_before_the_card(shop):
    shop.put("/tax-rates/US", {"rate": "0.1"})
    sub = shop.subscribe()
    sub.grant(1500)
    sub.grant(9999, currency="EUR")
    sub.report(200)
    assert (sub.current["creditApplied"], sub.current["creditBalance"]) == (1320, 180)

    shop.advance_to("2027-04-01")
    assert (sub.charges, sub.bills[-1], sub.balance) == ([1100], ("PAID", 1320), 180)
    assert "Your credits have paid this invoice in full." in shop.emails[-1]["text"]

    shop.advance_to("2027-05-01")
    assert (sub.charges, sub.balance) == ([1100, 920], 0)


def test_the_soonest_to_expire_is_used_first_and_expired_credit_is_gone(shop):
    sub = shop.subscribe()
    sub.grant(700)
    sub.grant(600, expiresAt="2027-04-15T00:00:00Z")
    sub.grant(5000, expiresAt="2027-03-31T23:59:59Z")
    assert (sub.balance, sub.current["creditBalance"]) == (6300, 300)
    shop.advance_to("2027-05-01")
    assert sub.charges == [1000, 700]


def test_credit_moves_to_a_reissue_even_if_it_has_expired_since(shop):
    sub = shop.subscribe()
    sub.grant(400, expiresAt="2027-04-01T12:00:00Z")
    sub.card_declines()
    shop.advance_to("2027-04-01T13:00")
    sub.report(250)
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert (sub.charges, sub.balance) == ([1000, 850], 0)


def test_voiding_gives_credit_back(shop):
    sub = shop.subscribe()
    sub.grant(400)
    sub.card_declines()
    shop.advance_to("2027-04-01")
    assert sub.balance == 0
    sub.do("cancel", immediate=True)
    ledger = shop.listed(f"/customers/{sub.customer_id}/credits")
    assert (sub.balance, [(entry["kind"], entry["amount"]) for entry in ledger]) == (
        400,
        [("GRANT", 400), ("USE", -400), ("RETURN", 400)],
    )


def test_what_credit_leaves_under_the_minimum_is_carried(shop):
    sub = shop.subscribe()
    sub.grant(990)
    shop.advance_to("2027-05-01")
    assert (sub.bills[1:], sub.charges) == ([("CARRIED", 1000), ("PAID", 1010)], [1000, 1010])


def test_two_subscriptions_cannot_spend_the_same_credit(shop):
    first, second = (shop.subscribe(email="same@example.com") for _ in range(2))
    first.grant(1500)
    shop.advance_to("2027-04-01")
    assert (first.charges, second.charges) == ([1000], [1000, 500])


@pytest.mark.parametrize(
    ("coupon", "charges"),
    [
        ({"type": "PERCENTAGE", "value": 25}, [750, 1202, 1000]),
        ({"type": "PERCENTAGE", "value": 25, "duration": "REPEATING", "periods": 2}, [750, 901, 1000]),
        ({"type": "FIXED", "value": 300, "duration": "FOREVER"}, [700, 902, 700]),
        ({"type": "FIXED", "value": 5000}, [1202, 1000]),
        ({"type": "FIXED", "value": 980}, [1222, 1000]),
    ],
)
def test_coupons_through_checkout(shop, coupon, charges):
    shop.post("/coupons", {"code": "SPRING", **coupon})
    sub = shop.subscribe(coupon_code="spring")
    sub.report(202)  # A quarter of 1202 is 300.5, which rounds half up.
    shop.advance_to("2027-05-01")
    assert sub.charges == charges


def test_a_trial_does_not_use_up_a_coupon(shop):
    shop.post("/coupons", {"code": "HALF", "type": "PERCENTAGE", "value": 50})
    sub = shop.subscribe(product={"trialDays": 31}, coupon_code="HALF")
    shop.advance_to("2027-05-01")
    assert sub.charges == [500, 1000]


def test_a_coupons_last_use_goes_to_one_paying_customer(shop):
    shop.post("/coupons", {"code": "ONE", "type": "FIXED", "value": 100, "maxUses": 1})
    product = shop.product()
    paths = [
        f"{shop.public}/checkouts/{shop.checkout(product, coupon_code='ONE')['id']}/pay" for _ in range(4)
    ]
    assert shop.refused("POST", paths[0], {"payment_method": "pm_card_declined"})[0] == 402
    answers = in_parallel(
        *[partial(shop.send, "POST", path, {"payment_method": "pm_card_ok"}) for path in paths]
    )
    assert sorted(answer.status_code for answer in answers) == [200, 400, 400, 400]


def test_the_order_is_allowance_commitment_discount_tax_credit(shop):
    shop.put("/tax-rates/US", {"rate": "0.2"})
    shop.post("/coupons", {"code": "TEN", "type": "PERCENTAGE", "value": 10, "duration": "FOREVER"})
    allowance = {"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 100}
    sub = shop.subscribe(meter=allowance, product={"minimumCommitment": 500}, coupon_code="TEN")
    sub.grant(620)
    sub.report(400)
    shop.advance_to("2027-04-01")
    assert sub.last_lines == [
        ("AI Inference API (base fee)", 1000),
        ("units", 300),
        ("Minimum commitment", 200),
        ("Coupon TEN", -150),
    ]
    assert (sub.bills[-1], sub.charges) == (("PAID", 1620), [1080, 1000])

    sub.report(600)
    shop.advance_to("2027-05-01")
    assert "Minimum commitment" not in dict(sub.last_lines)


def test_rates_by_dimension_have_a_line_each(shop):
    sub = shop.subscribe(
        cents_per_unit=2,
        meter={"dimensionKey": "model", "dimensionRates": {"large": 10, "tiny": "0.5", "idle": 1}},
    )
    for quantity, metadata in (
        (7, {"model": "large"}),
        (101, {"model": "tiny"}),
        (3, {"model": "new"}),
        (4, {}),
    ):
        sub.report(quantity, metadata=metadata)
    assert [(meter["dimension"], meter["quantity"]) for meter in sub.current["meters"]] == [
        ("large", 7),
        ("tiny", 101),
        (None, 7),
    ]
    shop.advance_to("2027-04-01")
    assert sub.last_lines[1:] == [
        ("units (model: large)", 70),
        ("units (model: tiny)", 50),
        ("units (model: any other)", 14),
    ]
