import pytest

from billing.reports.tracing import line_events

pytestmark = pytest.mark.ci

DECIMAL = {"quantities": "DECIMAL"}
REBILL = {"lateEvents": "REBILL"}


def test_a_scheduled_change_does_not_block_the_customers_other_subscription(shop):
    customer = shop.customer()
    earlier, later = shop.join(shop.plan(1000), customer), shop.join(shop.plan(1000, 1), customer)
    earlier.change(shop.plan(500), later=True)
    assert shop.tell(customer, 340)["accepted"] == 1
    shop.advance_to("2027-07-01")
    assert (earlier.charges, later.charges) == ([1000, 500], [1000, 1340])


@pytest.mark.parametrize(("now", "then", "july"), [(1, None, [0, 20]), (None, 1, [20, 0])])
def test_a_customers_event_goes_by_the_plans_at_its_time(shop, now, then, july):
    customer = shop.customer()
    earlier, later = shop.join(shop.plan(1000, now), customer), shop.join(shop.plan(1000, 1), customer)
    earlier.change(shop.plan(1000, then), later=True)
    shop.advance_to("2027-06-30T23:45")
    shop.tell(customer, 300)
    shop.tell(customer, 20, event_at="2027-07-01T00:05:00Z")
    shop.advance_to("2027-08-01")
    assert [sub.charges[1] - 1000 for sub in (earlier, later)] == ([300, 0] if now else [0, 300])
    assert [sub.charges[2] - 1000 for sub in (earlier, later)] == july


def test_a_late_event_goes_to_the_subscription_that_had_its_meter(shop):
    customer, late = shop.customer(), {"lateEvents": "NEXT_PERIOD"}
    earlier, later = shop.join(shop.plan(1000), customer), shop.join(shop.plan(1000, 1, late), customer)
    shop.advance_to("2027-06-16")
    earlier.change(shop.plan(1000, 9, late))
    shop.tell(customer, 40, event_at="2027-06-10T00:00:00Z")
    assert (earlier.quantity, later.quantity) == (0, 40)


def test_a_late_event_passes_over_a_subscription_that_had_not_begun(shop):
    customer, late = shop.customer(), {"lateEvents": "NEXT_PERIOD", "window": "ANY"}
    earlier = shop.join(shop.plan(1000), customer)
    shop.advance_to("2027-06-16")
    earlier.change(shop.plan(1000, 9, late))
    later = shop.join(shop.plan(1000, 1, late), customer)
    shop.tell(customer, 40, event_at="2027-06-10T00:00:00Z")
    assert (earlier.quantity, later.quantity) == (40, 0)


@pytest.mark.parametrize(("replaced", "july"), [(True, 1000 + 130 * 3), (False, 1000 + 130)])
def test_an_event_sent_ahead_is_billed_once_on_the_plan_that_comes(shop, replaced, july):
    sub = shop.join(shop.plan(1000, 1))
    sub.change(shop.plan(1000, 2), later=True)
    shop.advance_to("2027-06-30T23:45")
    sub.report(130, at="2027-07-01T00:05:00Z", external_id="ahead")
    sub.change(shop.plan(1000, 3) if replaced else sub.product, later=True)
    assert sub.try_report(130, at="2027-07-01T00:05:00Z", external_id="ahead")["duplicates"] == 1
    shop.advance_to("2027-08-01")
    assert (sub.charges, [meter["quantity"] for meter in sub.usage["pastPeriods"][0]["meters"]]) == (
        [1000, 1000, july],
        [130],
    )
    assert line_events(sub.row.invoices.latest("pk").lines.last()).get().external_id == "ahead"


def test_distinct_values_on_two_plans_meters_count_once(shop):
    users = {"aggregation": "UNIQUE_COUNT", "valueKey": "user"}
    sub = shop.join(shop.plan(1000, 100, users))
    shop.advance_to("2027-06-30T23:45")
    sub.report(1, at="2027-07-01T00:05:00Z", metadata={"user": "a"})
    sub.change(shop.plan(1000, 70, users), later=True)
    shop.advance_to("2027-07-02")
    for user in "ab":
        sub.report(1, metadata={"user": user})
    shop.advance_to("2027-08-01")
    assert sub.charges == [1000, 1000, 1140]


def test_a_correction_sent_while_past_due_comes_off_the_retry(shop):
    sub = shop.join(shop.plan(2000, 1, DECIMAL))
    sub.report(6000)
    sub.card_declines()
    shop.advance_to("2027-07-01T10:00")
    sub.report(-2500)
    assert sub.current["projectedTotal"] == 5500
    sub.card_works()
    shop.advance_to("2027-07-02")
    sub.report(3000)
    shop.advance_to("2027-08-01")
    assert sub.charges == [2000, 5500, 5000]


def test_a_correction_beyond_the_held_period_carries_on(shop):
    sub = shop.join(shop.plan(2000, 1, DECIMAL))
    sub.report(600)
    sub.card_declines()
    shop.advance_to("2027-07-01T10:00")
    sub.report(-1000)
    sub.card_works()
    shop.advance_to("2027-07-02")
    sub.report(900)
    shop.advance_to("2027-08-01")
    assert sub.charges == [2000, 2000, 2500]


@pytest.mark.parametrize("way", ["now", "at the period's end", "through a plan without the meter"])
def test_a_negative_sum_outlives_a_change_of_plan(shop, way):
    sub = shop.join(shop.plan(0, 1, DECIMAL))
    sub.report(-250)
    if way.startswith("through"):
        sub.change(shop.plan(0))
    sub.change(shop.plan(0, 1, DECIMAL), later=way.startswith("at"))
    shop.advance_to("2027-07-01")
    sub.report(900)
    shop.advance_to("2027-08-01")
    assert sub.charges == [650]


@pytest.mark.parametrize("next_meter", [{"unitPrice": 8, **REBILL}, {"unitPrice": 8}, None])
def test_a_late_event_joins_the_reissue_at_that_invoices_rates(shop, next_meter):
    sub = shop.join(shop.plan(1000, 3, REBILL))
    sub.change(shop.plan(1000, meter=next_meter), later=True)
    sub.card_declines()
    shop.advance_to("2027-07-01T06:00")
    sub.report(100, at="2027-06-28T00:00:00Z")
    sub.card_works()
    shop.advance_to("2027-07-02")
    assert (sub.charges, sub.last_lines[1:]) == ([1000, 1300], [("units", 300)])


def test_a_late_event_that_misses_the_reissue_joins_the_new_plans_usage(shop):
    sub = shop.join(shop.plan(1000, 3, REBILL), collection="TRANSFER")
    sub.change(shop.plan(1000, 8, {"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 60}), later=True)
    shop.advance_to("2027-07-01T06:00")
    sub.report(100, at="2027-06-28T00:00:00Z")
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/mark-paid")
    shop.advance_to("2027-08-01")
    assert sub.last_lines[1:] == [("units", 320)]


def test_after_an_outage_events_find_the_periods_of_the_scheduled_interval(shop):
    sub = shop.join(shop.plan(1000, 1))
    sub.change(shop.plan(100, 1, billingInterval="DAILY"), later=True)
    shop.set_clock_without_billing("2027-07-02T12:00")
    sub.report(40)
    shop.advance_to("2027-07-03")
    assert sub.charges == [1000, 100, 100, 140]


def test_a_unique_count_rejects_an_event_with_nothing_to_count(shop):
    sub = shop.join(shop.plan(1000, 1, {"aggregation": "UNIQUE_COUNT"}))
    assert sub.reason() == "external_id is missing, and this meter counts its values"
    sub.report(1, external_id="a")
    assert sub.quantity == 1


def test_a_late_event_reissues_the_unpaid_invoice_of_a_change_now(shop):
    sub = shop.join(shop.plan(2000, 3, REBILL))
    shop.advance_to("2027-06-16")
    sub.card_declines()
    sub.change(shop.plan(4000, 8, REBILL))
    sub.report(100, at="2027-06-15T00:00:00Z")
    sub.card_works()
    shop.advance_to("2027-07-01")
    assert sub.charges == [2000, 1300, 4000]


@pytest.mark.parametrize("later", [False, True])
def test_a_late_event_is_billed_though_the_new_plan_lacks_its_meter(shop, later):
    customer, late = shop.customer(), {"lateEvents": "NEXT_PERIOD"}
    earlier, other = shop.join(shop.plan(0, 3, late), customer), shop.join(shop.plan(0, 8, late), customer)
    shop.advance_to("2027-06-16")
    earlier.change(shop.plan(0), later=later)
    shop.advance_to("2027-07-01" if later else "2027-06-17")
    shop.tell(customer, 100, event_at="2027-06-15T00:00:00Z")
    shop.advance_to("2027-08-01")
    assert (earlier.charges, other.charges) == ([300], [])


@pytest.mark.parametrize(("before", "after", "charge"), [(-250, 900, 1300), (900, -250, 650)])
def test_a_negative_sum_comes_off_the_trials_other_product(shop, before, after, charge):
    sub = shop.join(shop.plan(0, 1, DECIMAL), trialDays=10)
    sub.report(before)
    sub.change(shop.plan(0, 2, DECIMAL))
    sub.report(after)
    shop.advance_to("2027-06-11")
    assert (sub.charges, sub.quantity) == ([charge], 0)
