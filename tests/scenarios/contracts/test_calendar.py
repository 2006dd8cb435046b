import pytest

from billing.reports.overview import overview

CALENDAR = {"anchor": "CALENDAR"}


def bounds(sub):
    read = sub.read()
    return read["currentPeriodStart"][:16], read["currentPeriodEnd"][:16]


def test_the_first_period_prorates_fee_and_commitment_and_not_the_allowance(shop):
    shop.advance_to("2027-03-16")
    plan = shop.plan(
        3100, 1, {"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 1000}, minimumCommitment=1001
    )
    sub = shop.join(plan, **CALENDAR)
    sub.report(1100)
    shop.advance_to("2027-05-01")
    # 16 of 31 days of 1001 is 516.6.
    assert sub.charges == [1600, 3100 + 517, 3100 + 1001]


def test_daylight_saving(shop):
    shop.advance_to("2027-03-16T23:00:00Z")
    sub = shop.join(shop.plan(7430, 1), timezone="Europe/Paris", **CALENDAR)
    assert (sub.charges, bounds(sub)) == ([3590], ("2027-03-16T23:00", "2027-03-31T22:00"))
    shop.advance_to("2027-03-31T21:45:00Z")
    sub.report(7, "2027-03-31T22:30:00Z")
    sub.report(3)
    shop.advance_to("2027-04-02")
    assert (sub.charges[1], sub.quantity, bounds(sub)[1]) == (7433, 7, "2027-04-30T22:00")
    assert "for 17 Mar 2027 to 1 Apr 2027" in shop.emails[-1]["text"]
    shown = overview(sub.row, shop.store.now())
    assert (shown.period, [(bar.label, bar.value) for bar in shown.charts[0].bars[:1]]) == (
        "1 Apr 2027 to 1 May 2027",
        [("1 Apr", "7")],
    )
    assert sub.void(**{"from": "2027-03-31T22:00:00Z"}) == (1, -7)


@pytest.mark.parametrize(
    ("interval", "count", "zone", "end"),
    [
        ("DAILY", 1, "Asia/Kolkata", "2027-05-20T18:30"),
        ("WEEKLY", 1, "America/New_York", "2027-05-24T04:00"),
        ("MONTHLY", 3, "UTC", "2027-07-01T00:00"),
        ("YEARLY", 1, "Pacific/Auckland", "2027-12-31T11:00"),
    ],
)
def test_where_periods_end(shop, interval, count, zone, end):
    shop.advance_to("2027-05-20")
    plan = shop.plan(9100, billingInterval=interval, intervalCount=count, timezone=zone, **CALENDAR)
    assert bounds(shop.join(plan))[1] == end


def test_a_change_divides_by_the_whole_period(shop):
    shop.advance_to("2027-05-20")
    sub = shop.join(shop.plan(9100, intervalCount=3), **CALENDAR)
    shop.advance_to("2027-06-01")
    sub.change(shop.plan(18_200, intervalCount=3))
    assert (sub.bills, sub.credit_notes) == ([("PAID", 4200), ("PAID", 6000)], [("UNUSED_TIME", 3000)])
    body = {"product_id": shop.plan(1, intervalCount=5)["id"]}
    assert "does not fit the calendar" in shop.refused("POST", f"{sub.path}/change", body)[1]


def test_after_a_trial_and_after_a_pause_the_period_is_short(shop):
    sub = shop.join(shop.plan(3100), trialDays=15, **CALENDAR)
    shop.advance_to("2027-03-20")
    sub.do("pause")
    shop.advance_to("2027-05-22")
    sub.do("resume")
    shop.advance_to("2027-06-01")
    assert sub.charges == [1600, 1000, 3100]


def test_a_checkout_is_priced_when_it_is_paid(shop):
    shop.advance_to("2027-03-15T21:00:00Z")
    checkout = shop.checkout(shop.plan(3100, **CALENDAR))
    shop.advance_to("2027-03-16")
    shop.post(f"{shop.public}/checkouts/{checkout['id']}/pay", {"payment_method": "pm_card_ok"})
    assert (checkout["total_amount"], [each["total"] for each in shop.listed("/invoices")]) == (1613, [1600])


def test_a_short_first_period_of_storage_pays_its_share(shop):
    shop.advance_to("2027-03-16")
    sub = shop.join(shop.plan(0, 31, {"aggregation": "TIME_WEIGHTED"}), **CALENDAR)
    sub.report(100)
    assert (sub.quantity, sub.current["usageAmount"]) == (100, 1600)


def test_what_does_not_fit_is_refused(shop):
    body = {
        "customerId": shop.customer()["id"],
        "productId": shop.plan(1, billingInterval="WEEKLY", intervalCount=2)["id"],
    }
    assert "anchor can be CALENDAR only" in shop.refused("POST", "/subscriptions", body | CALENDAR)[1]
    assert (
        "not an IANA time zone"
        in shop.refused("POST", "/subscriptions", body | {"timezone": "Mars/Olympus"})[1]
    )


def test_an_unknown_anchor_is_refused_with_the_choices(shop):
    body = {"customerId": "cus_none", "productId": "prd_none", "anchor": "calendar"}
    assert shop.refused("POST", "/subscriptions", body) == (400, "anchor must be one of START, CALENDAR")
