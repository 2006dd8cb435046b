"""April has 30 days, so on the 11th two thirds of the period are still to run."""

import pytest


@pytest.fixture
def shop(open_shop):
    return open_shop(on="2027-04-01")


def plan(shop, base, cents_per_unit, title, **fields):
    return shop.product(base, [{"unitPrice": cents_per_unit}], title=title, **fields)


def test_an_upgrade_now_prices_past_usage_on_the_old_plan_and_prorates(shop):
    sub, pro = shop.buy(plan(shop, 3000, 5, "Basic")), plan(shop, 9000, 2, "Pro")
    sub.report(100, external_id="before")
    shop.advance_to("2027-04-11")
    preview = sub.do("change/preview", product_id=pro["id"])
    assert ([line["amount"] for line in preview["lines"]], preview["total"], preview["unusedTime"]) == (
        [6000, -2000, 500],
        4500,
        2000,
    )
    assert sub.charges == [3000]

    sub.do("change", product_id=pro["id"], proration_behavior="IMMEDIATELY")

    assert sub.last_lines == [("Pro (base fee)", 6000), ("units", 500)]
    assert (sub.credit_notes, sub.invoices[-1]["amountDue"]) == ([("UNUSED_TIME", 2000)], 4500)
    assert sub.invoices[-1]["lines"][0]["detail"] == "$90.00 for 20 of 30 days"
    assert sub.period == ("2027-04-11", "2027-05-01")
    assert sub.try_report(100, external_id="before")["duplicates"] == 1
    sub.report(100)
    shop.advance_to("2027-05-01")
    assert sub.charges == [3000, 4500, 9200]


def test_proration_is_by_the_second(shop):
    sub = shop.buy(plan(shop, 2_592_000, 0, "A cent a second"))
    shop.advance_to("2027-04-30T23:58:17Z")
    sub.do("change", quantity=3)
    assert (sub.last_lines[0][1], sub.credit_notes) == (309, [("UNUSED_TIME", 103)])
    assert sub.invoices[-1]["lines"][0]["detail"] == "$77,760.00 for 103 of 2,592,000 seconds"


def test_a_downgrades_surplus_becomes_credit_with_its_tax(shop):
    shop.put("/tax-rates/US", {"rate": "0.1"})
    sub, basic = shop.buy(plan(shop, 9000, 2, "Pro")), plan(shop, 3000, 5, "Basic")
    shop.advance_to("2027-04-11")
    sub.do("change", product_id=basic["id"])
    assert (sub.bills[-1], sub.balance) == (("PAID", 2200), 4400)
    shop.advance_to("2027-06-01")
    assert sub.charges == [9900, 2200]


def test_the_credit_is_never_more_than_was_paid(shop):
    shop.post("/coupons", {"code": "HALF", "type": "PERCENTAGE", "value": 50})
    pro, basic = plan(shop, 9000, 2, "Pro"), plan(shop, 300, 5, "Basic")
    discounted, refunded = shop.buy(pro, coupon_code="HALF"), shop.buy(pro)
    shop.post(f"/refunds/orders/{refunded.invoices[0]['orderId']}", {"amount": 8000})
    shop.advance_to("2027-04-11")
    for sub in (discounted, refunded):
        sub.do("change", product_id=basic["id"])
    assert (discounted.credit_notes[-1][1], refunded.credit_notes[-1][1]) == (3000, 1000)


def test_changing_there_and_back_costs_nothing(shop):
    basic, pro = plan(shop, 3000, 5, "Basic"), plan(shop, 9000, 2, "Pro")
    sub = shop.buy(basic)
    shop.advance_to("2027-04-11")
    for product in (pro, basic):
        sub.do("change", product_id=product["id"])
    assert (sub.charges, sub.balance) == ([3000, 4000], 4000)


def test_another_interval_starts_a_whole_period(shop):
    sub = shop.buy(plan(shop, 3000, 5, "Basic", minimumCommitment=900))
    yearly = plan(shop, 30_000, 1, "Year", billingInterval="YEARLY")
    shop.advance_to("2027-04-11")
    sub.do("change", product_id=yearly["id"])
    assert (sub.charges[-1], sub.period) == (28_300, ("2027-04-11", "2028-04-11"))


def test_a_change_at_period_end(shop):
    sub, pro = shop.buy(plan(shop, 3000, 5, "Basic")), plan(shop, 9000, 2, "Pro")
    sub.report(100)
    change = {"product_id": pro["id"], "proration_behavior": "END_OF_PERIOD"}
    assert sub.do("change/preview", **change)["total"] == 9500
    assert sub.do("change", **change)["nextProductId"] == pro["id"]
    shop.advance_to("2027-04-30T23:30")
    sub.report(10, at="2027-05-01T00:00:00Z")
    shop.advance_to("2027-06-01")
    assert (sub.charges, sub.read()["product"]["title"]) == ([3000, 9500, 9020], "Pro")


def test_a_scheduled_change_can_be_withdrawn(shop):
    sub = shop.buy(plan(shop, 3000, 5, "Basic"))
    sub.do("change", product_id=plan(shop, 9000, 2, "Pro")["id"], proration_behavior="END_OF_PERIOD")
    assert sub.do("change", product_id=sub.product["id"])["nextProductId"] is None
    shop.advance_to("2027-05-01")
    assert sub.charges == [3000, 3000]


def test_a_change_in_a_trial_charges_nothing_until_its_end(shop):
    sub = shop.buy(plan(shop, 3000, 5, "Basic", trialDays=10))
    sub.report(100)
    sub.do("change", product_id=plan(shop, 9000, 2, "Pro")["id"])
    sub.report(100)
    shop.advance_to("2027-04-11")
    assert sub.charges == [9700]


def test_a_declined_change_is_dunned_and_blocks_another(shop):
    sub, pro = shop.buy(plan(shop, 3000, 5, "Basic")), plan(shop, 9000, 2, "Pro")
    sub.card_declines()
    assert sub.do("change", product_id=pro["id"])["status"] == "PAST_DUE"
    assert shop.refused("POST", f"{sub.path}/change", {"product_id": sub.product["id"]})[0] == 400
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert (sub.status, sub.charges) == ("ACTIVE", [3000, 6000])


def test_a_change_of_quantity_keeps_one_peak_and_the_agreed_terms(shop):
    product = shop.product(3000, [{"unitPrice": 100, "aggregation": "MAX"}])
    sub = shop.buy(product)
    shop.patch(sub.path, {"minimumCommitment": 5000})
    shop.patch(f"/products/{product['id']}", {"price": 9999})
    sub.report(30)
    shop.advance_to("2027-04-11")
    assert sub.do("change/preview", quantity=2)["total"] == 2000
    sub.do("change", quantity=2)
    shop.advance_to("2027-04-21")
    sub.do("change", quantity=3)
    sub.report(30)
    assert sub.period == ("2027-04-01", "2027-05-01")
    shop.advance_to("2027-05-01")
    assert sub.charges == [3000, 2000, 1000, 14_000]
    assert [amount for _, amount in sub.last_lines] == [9000, 3000, 2000]


def test_a_reissued_change_leaves_the_rest_of_the_unused_time_as_credit(shop):
    sub, basic = shop.buy(plan(shop, 9000, 100, "Pro")), plan(shop, 3000, 5, "Basic")
    sub.report(500)
    sub.card_declines()
    shop.advance_to("2027-04-11")
    sub.do("change", product_id=basic["id"])
    shop.patch(sub.meter_path, {"unitPrice": 1})
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")
    assert (sub.bills[1:], sub.balance) == ([("VOID", 52_000), ("PAID", 2500)], 3500)


def test_a_failed_renewal_holds_no_usage_of_the_next_product(shop):
    basic, pro = (shop.product(base, [{"aggregation": "MAX"}]) for base in (3000, 9000))
    sub = shop.buy(basic)
    sub.report(30)
    sub.do("change", product_id=pro["id"], proration_behavior="END_OF_PERIOD")
    sub.card_declines()
    shop.advance_to("2027-05-01T10:00")
    sub.report(45)
    sub.card_works()
    shop.advance_to("2027-06-01")
    assert sub.charges == [3000, 9030, 9045]


def test_a_pause_does_not_undo_a_commitments_proration(shop):
    sub = shop.buy(plan(shop, 3000, 5, "Basic"))
    shop.advance_to("2027-04-11")
    sub.do("change", product_id=plan(shop, 3000, 2, "Pro", minimumCommitment=900)["id"])
    sub.do("pause")
    shop.advance_to("2027-05-10")
    sub.do("resume")
    assert sub.last_lines[-1] == ("Minimum commitment", 600)
