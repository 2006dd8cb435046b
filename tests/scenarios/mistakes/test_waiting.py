"""Renewals that wait: for late events, and for review."""

import pytest

from tests.support.shop import in_parallel


@pytest.fixture
def patient(shop):
    """500 units in June, and it is 02:00 on 1 July, with 24 hours of grace."""
    shop.patch("", {"graceHours": 24})
    sub = shop.join(shop.plan(1000, 1))
    sub.report(500)
    shop.advance_to("2027-07-01T02:00:00Z")
    return sub


@pytest.fixture
def runaway(shop):
    shop.patch("", {"reviewAbove": 10_000, "supportEmail": "billing@example.com"})
    shop.listen()
    sub = shop.join(shop.plan(1000, 1))
    sub.report(700)
    sub.report(90_000, external_id="false")
    shop.advance_to("2027-07-01")
    return sub


def test_a_straggler_joins_its_period_and_the_rest_the_new_one(shop, patient):
    patient.report(200, "2027-06-30T23:59:59Z")
    patient.report(30, "2027-07-01T00:00:00Z")
    patient.report(4)
    usage = patient.usage
    assert [
        (usage[name]["periodStart"][:10], usage[name]["projectedTotal"])
        for name in ("closingPeriod", "currentPeriod")
    ] == [
        ("2027-06-01", 1700),
        ("2027-07-01", 1034),
    ]
    assert (patient.period, patient.read()["nextChargeAt"][:13]) == (
        ("2027-07-01", "2027-08-01"),
        "2027-07-02T00",
    )
    shop.advance_to("2027-07-01T23:59:59Z")
    assert patient.charges == [1000]
    shop.advance_to("2027-07-02")
    assert "before the current period start" in patient.reason(1, "2027-06-30T23:59:59Z")
    shop.advance_to("2027-08-02")
    assert (patient.charges, patient.period) == ([1000, 1700, 1034], ("2027-08-01", "2027-09-01"))


def test_each_period_has_its_own_cap_and_alerts(shop, patient):
    shop.put(f"{patient.path}/limits", {"spendCap": 600, "alertAt": [550]})
    patient.report(600)
    assert (patient.reason(1), patient.reason(101, "2027-06-30T12:00:00Z")) == ("spend cap reached",) * 2
    assert sum("has reached" in email["subject"] for email in shop.emails) == 1
    shop.advance_to("2027-07-03")
    assert sum("has reached" in email["subject"] for email in shop.emails) == 1


def test_a_grace_longer_than_the_period(shop):
    shop.patch("", {"graceHours": 60})
    sub = shop.join(shop.plan(100, 1, billingInterval="DAILY"))
    shop.advance_to("2027-06-04T06:00:00Z")
    for day in (1, 2, 3, 4):
        sub.report(day, f"2027-06-0{day}T01:00:00Z")
    assert sub.quantity == 4
    shop.advance_to("2027-06-07T12:00:00Z")
    assert sub.charges == [100, 101, 102, 103, 104]


def test_a_shorter_grace_reaches_a_renewal_that_is_waiting(shop, patient):
    shop.patch("", {"graceHours": 3})
    shop.advance_to("2027-07-01T03:00:00Z")
    assert patient.charges == [1000, 1500]
    assert shop.refused("PATCH", "", {"graceHours": 169})[0] == 400


def test_a_change_or_a_pause_issues_the_renewal_first(shop, patient):
    patient.report(40)
    patient.change(quantity=2)
    # 742 of July's 744 hours are left: 1994 for two seats, less 997 of unused time.
    assert (patient.charges, patient.quantity) == ([1000, 1500, 997], 40)
    shop.advance_to("2027-08-01T01:00:00Z")
    assert (patient.do("pause")["status"], patient.charges[-1]) == ("PAUSED", 2040)


def test_the_running_period_is_projected_on_a_scheduled_plan(shop):
    shop.patch("", {"graceHours": 24})
    sub = shop.join(shop.plan(1000, 1))
    shop.patch(sub.path, {"couponCode": shop.coupon("PERCENTAGE", 50)})
    sub.change(shop.plan(3000, 7, minimumCommitment=100), later=True)
    shop.advance_to("2027-07-01T02:00:00Z")
    sub.report(10)
    assert sub.current["projectedTotal"] == 3100
    shop.advance_to("2027-08-02")
    assert sub.charges == [1000, 1500, 3100]


def test_the_timer_and_an_operator_issue_it_once(shop, patient):
    patient.report(200, "2027-06-30T12:00:00Z")
    patient.grant(300)
    in_parallel(
        lambda: shop.advance_to("2027-07-02"), *[lambda: shop.send("POST", f"{patient.path}/approve")] * 2
    )
    assert (patient.charges, [each["number"] for each in patient.invoices], patient.balance) == (
        [1000, 1400],
        [1, 2],
        0,
    )


def test_a_runaway_renewal_waits_for_approval(shop, runaway):
    assert (runaway.read()["awaitingReview"], runaway.bills) == (True, [("PAID", 1000)])
    assert [e["to"] for e in shop.emails if "$917.00 awaits your review" in e["subject"]] == [
        "billing@example.com"
    ]
    assert shop.events_fired("SUBSCRIPTION_AWAITING") == ["SUBSCRIPTION_AWAITING_REVIEW"]
    assert [each["id"] for each in shop.listed("/subscriptions", awaiting_review="true")] == [runaway.id]
    runaway.report(25)
    runaway.void("false")
    shop.advance_to("2027-08-05")
    runaway.report(3)
    assert (shop.get(f"{runaway.path}/upcoming-invoice")["total"], runaway.charges) == (1700, [1000])
    assert runaway.do("approve")["awaitingReview"] is False
    assert (runaway.charges, [each["number"] for each in runaway.invoices], runaway.quantity) == (
        [1000, 1700, 1025],
        [1, 2, 3],
        3,
    )
    assert "no renewal that awaits review" in shop.refused("POST", f"{runaway.path}/approve")[1]


def test_the_limit_is_on_the_total_with_tax_and_before_credits(shop):
    shop.patch("", {"reviewAbove": 1190})
    plan = shop.plan(1000, 1)
    at_it, above = shop.join(plan, shop.german()), shop.join(plan, shop.german())
    above.report(1)
    above.grant(5000)
    shop.advance_to("2027-07-01")
    assert (at_it.read()["awaitingReview"], above.read()["awaitingReview"], above.balance) == (
        False,
        True,
        5000,
    )


def test_nothing_else_issues_or_drops_the_draft(shop, runaway):
    for action, body in (
        ("cancel", {"immediate": True}),
        ("cancel", {"immediate": True, "billUsage": True}),
        ("change", {"quantity": 2}),
        ("pause", {}),
    ):
        assert "approve it first" in shop.refused("POST", f"{runaway.path}/{action}", body)[1]
    runaway.do("approve")
    assert runaway.charges == [1000, 91_700]


def test_a_retry_does_not_take_in_runaway_usage(shop):
    shop.patch("", {"reviewAbove": 10_000})
    sub = shop.join(shop.plan(1000, 1))
    sub.card_declines()
    shop.advance_to("2027-07-01")
    sub.report(90_000)
    sub.card_works()
    shop.advance_to("2027-08-01")
    assert (sub.charges, sub.read()["awaitingReview"]) == ([1000, 1000], True)


def test_the_last_retry_waits_for_a_draft(shop):
    shop.patch("", {"reviewAbove": 10_000})
    sub = shop.join(shop.plan(100, 1, billingInterval="DAILY"), holdsFailedPeriod=False)
    sub.card_declines()
    shop.advance_to("2027-06-02T01:00:00Z")
    sub.report(90_000)
    shop.advance_to("2027-06-09")
    assert (sub.status, sub.read()["awaitingReview"], sub.forgone) == ("PAST_DUE", True, [])
