import pytest

from billing.tasks import bill_store


def period_ends(sub):
    return [invoice["periodEnd"][:10] for invoice in sub.invoices[1:]]


@pytest.mark.ci
def test_a_month_from_31_january_keeps_its_anchor_for_four_years(open_shop):
    shop = open_shop(on="2027-01-31T09:30:00Z")
    sub = shop.subscribe()
    shop.advance_to("2031-01-31T09:30:00Z")

    ends = period_ends(sub)
    assert ends[:4] == ["2027-02-28", "2027-03-31", "2027-04-30", "2027-05-31"]
    days = [28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31, 31]
    assert [int(end[-2:]) for end in ends] == [*days, 29, *days[1:], *days, *days]
    assert sub.read()["currentPeriodStart"] == "2031-01-31T09:30:00.000Z"
    assert sub.charges == [1000] * 49


def test_a_year_from_29_february_returns_to_it(open_shop):
    shop = open_shop(on="2028-02-29")
    sub = shop.subscribe(product={"billingInterval": "YEARLY"})
    shop.advance_to("2032-03-01")
    assert period_ends(sub) == ["2029-02-28", "2030-02-28", "2031-02-28", "2032-02-29"]


@pytest.mark.parametrize(
    ("interval", "count", "ends"),
    [
        ("WEEKLY", 1, ["2027-03-08", "2027-03-15", "2027-03-22"]),
        ("WEEKLY", 2, ["2027-03-15", "2027-03-29"]),
        ("DAILY", 10, ["2027-03-11", "2027-03-21"]),
        ("MONTHLY", 3, ["2027-06-01", "2027-09-01"]),
    ],
)
def test_other_intervals(shop, interval, count, ends):
    sub = shop.subscribe(product={"billingInterval": interval, "intervalCount": count})
    shop.advance_to(ends[-1])
    assert period_ends(sub) == ends


def test_periods_are_on_whole_seconds_and_take_their_own_start(open_shop):
    sub = open_shop(on=None).subscribe()
    start = sub.read()["currentPeriodStart"]
    assert start.endswith(".000Z")
    sub.report(1, at=start)


def test_an_event_at_the_periods_end_belongs_to_the_next(shop):
    sub = shop.subscribe()
    shop.advance_to("2027-03-31T23:30:00Z")
    sub.report(1, at="2027-03-31T23:59:59.999999999Z")
    sub.report(20, at="2027-04-01T00:00:00Z")
    assert sub.quantity == 1

    shop.advance_to("2027-04-01")

    assert (sub.charges, sub.quantity) == ([1000, 1001], 20)
    assert sub.reason(at="2027-03-31T23:59:59Z") == "event_at is before the current period start"


def test_after_an_outage_missed_periods_are_billed_one_by_one(shop):
    sub = shop.subscribe()
    shop.set_clock_without_billing("2027-06-10")
    for quantity, day in ((300, "05-20"), (100, "03-20"), (200, "04-20")):
        sub.report(quantity, at=f"2027-{day}T00:00:00Z")
    sub.report(7)

    bill_store(shop.store.pk)

    assert sub.charges == [1000, 1100, 1200, 1300]
    assert (sub.period, sub.quantity) == (("2027-06-01", "2027-07-01"), 7)


def test_the_clock_runs_each_thing_at_its_own_time_and_only_forward(shop):
    sub = shop.subscribe(product={"billingInterval": "WEEKLY"})
    shop.advance_to("2027-03-20")
    assert [charge["createdAt"][:10] for charge in sub.gateway_record("SUCCEEDED")] == [
        "2027-03-01",
        "2027-03-08",
        "2027-03-15",
    ]
    assert shop.refused("POST", "/sandbox/clock", {"to": "2027-03-19"}) == (
        400,
        "to must not be before the store's time, which is 2027-03-20T00:00:00.000Z",
    )
