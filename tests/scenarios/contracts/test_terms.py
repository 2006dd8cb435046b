"""A yearly fee with monthly usage, and negotiated terms."""

import pytest

YEARLY = {"billingInterval": "YEARLY", "usageInterval": "MONTHLY"}


def use_monthly(shop, sub, months, units=500):
    for _ in range(months):
        sub.report(units)
        shop.advance_to(sub.read()["currentPeriodEnd"])


def test_the_fee_comes_once_a_term(shop):
    sub = shop.join(shop.plan(12_000, 1, **YEARLY))
    assert (sub.period, sub.read()["termEnd"][:10]) == (("2027-03-01", "2027-04-01"), "2028-03-01")
    use_monthly(shop, sub, 12)
    assert (sub.charges, sub.read()["termEnd"][:10]) == ([12_000, *[500] * 11, 12_500], "2029-03-01")


def test_cancelling_and_a_scheduled_change_wait_for_the_terms_end(shop):
    plan = shop.plan(3000, 1, intervalCount=3, usageInterval="MONTHLY", minimumCommitment=200)
    leaving, moving = shop.join(plan, finalBaseFee=False), shop.join(plan)
    assert leaving.do("cancel")["endsAt"][:10] == "2027-06-01"
    other = shop.plan(700, 9)
    preview = moving.do("change/preview", product_id=other["id"], proration_behavior="END_OF_PERIOD")
    assert (preview["effectiveAt"][:10], preview["total"]) == ("2027-06-01", 700)
    moving.change(other, later=True)
    shop.advance_to("2027-03-31T23:30:00Z")
    moving.report(300, "2027-04-01T00:10:00Z")
    shop.advance_to("2027-07-01")
    assert (leaving.charges, moving.charges) == ([3000, 200, 200, 200], [3000, 200, 300, 900, 700])


def test_a_change_now_prorates_the_fee_over_the_term_and_the_commitment_over_the_month(shop):
    sub = shop.join(shop.plan(36_600, 1, minimumCommitment=3000, **YEARLY))
    shop.advance_to("2027-04-11")
    sub.change(shop.plan(73_200, 2, **YEARLY))
    # 325 of 366 days are left, and 10 of April's 30 have passed.
    assert (sub.bills[-1], sub.credit_notes, sub.period) == (
        ("PAID", 66_000),
        [("UNUSED_TIME", 32_500)],
        ("2027-04-11", "2027-05-01"),
    )
    use_monthly(shop, sub, 1)
    assert (sub.charges[-1], sub.read()["termEnd"][:10]) == (1000, "2028-03-01")


def test_a_calendar_year_with_monthly_usage(shop):
    shop.advance_to("2027-11-16")
    sub = shop.join(shop.plan(36_500, 1, **YEARLY), anchor="CALENDAR")
    use_monthly(shop, sub, 2)
    assert sub.charges == [4600, 500, 37_000]


def test_a_term_cannot_be_paused_and_a_week_has_no_months(shop):
    sub = shop.join(shop.plan(12_000, 1, **YEARLY))
    assert "paid for a whole term" in shop.refused("POST", f"{sub.path}/pause")[1]
    assert (
        "usageInterval needs"
        in shop.refused("PATCH", f"/products/{sub.product['id']}", {"billingInterval": "WEEKLY"})[1]
    )


@pytest.fixture
def deal(shop):
    sub = shop.join(shop.plan(1000, 20, {"unitQuantity": 10}), amount=800)
    sub.rates = f"{sub.path}/rates/{sub.product['meters'][0]['id']}"
    return sub


def test_negotiated_terms_are_one_subscriptions_and_outlast_edits(shop, deal):
    other = shop.join(deal.product)
    assert shop.put(deal.rates, {"unitPrice": 10})["unitQuantity"] == 10
    shop.patch(deal.meter_path, {"unitPrice": 3, "unitQuantity": 1})
    shop.patch(f"/products/{deal.product['id']}", {"price": 5000})
    other.report(100)
    use_monthly(shop, deal, 1, 100)
    shop.call("DELETE", deal.rates)
    use_monthly(shop, deal, 1, 100)
    assert (deal.charges, other.charges[1], shop.get(f"{deal.path}/rates")["items"]) == (
        [800, 900, 1100],
        1300,
        [],
    )


def test_negotiated_rates_from_a_date_and_until_one(shop, deal):
    shop.put(deal.rates, {"unitPrice": 10, "includedUnits": 50, "effectiveAt": "2027-03-15"})
    shop.call("DELETE", deal.rates, effective_at="2027-05-01")
    assert [each["negotiated"] for each in shop.get(f"{deal.path}/rates")["items"]] == [True, False]
    use_monthly(shop, deal, 3, 100)
    assert deal.charges == [800, 1000, 850, 1000]
    assert "lateEvents is not a rate" in shop.refused("PUT", deal.rates, {"lateEvents": "REBILL"})[1]


def test_a_new_fee_waits_for_the_renewal_and_stays_through_a_change_of_seats(shop, deal):
    changed = shop.patch(deal.path, {"amount": 600})
    assert (changed["amount"], changed["nextAmount"]) == (800, 600)
    deal.change(quantity=2)
    deal.change(quantity=3, later=True)
    shop.advance_to("2027-05-01")
    assert (deal.charges, deal.read()["amount"]) == ([800, 800, 1800, 1800], 1800)
    shop.patch(deal.path, {"amount": 1})
    deal.change(shop.plan(900), later=True)
    shop.advance_to("2027-06-01")
    assert deal.charges[-1] == 2700
