import pytest

pytestmark = pytest.mark.ci

WEIGHTED = {"aggregation": "TIME_WEIGHTED"}


def usage_billed(sub):
    return [
        line["amount"] for invoice in sub.invoices for line in invoice["lines"] if line["kind"] == "USAGE"
    ]


@pytest.mark.parametrize(
    ("aggregation", "billed"), [("LAST", [2500, 2500, 1000, 1000]), ("MAX", [4000, 2500, 2500, 1000])]
)
def test_a_level_lasts_until_the_next_event(shop, aggregation, billed):
    sub = shop.join(shop.plan(1000, 500, {"aggregation": aggregation, "carriesOver": True}))
    shop.advance_to("2027-03-20")
    sub.report(5)
    sub.report(8, "2027-03-10T00:00:00Z")
    shop.advance_to("2027-05-09")
    sub.report(2)
    shop.advance_to("2027-07-01")
    assert usage_billed(sub) == billed


def test_the_level_is_carried_and_not_what_was_billed(shop):
    allowance = {"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 3}
    sub = shop.join(shop.plan(0, 1000, {"aggregation": "LAST", "carriesOver": True, **allowance}))
    sub.report(4)
    shop.advance_to("2027-05-01")
    assert usage_billed(sub) == [1000, 1000]


def test_a_mean_level_with_events_out_of_order(shop):
    shop.advance_to("2027-04-01")
    sub = shop.join(shop.plan(1000, 100, WEIGHTED))
    shop.advance_to("2027-04-25")
    sub.report(40, "2027-04-21T00:00:00Z")
    assert (sub.quantity, sub.current["usageAmount"]) == ("13.333333333", 1333)
    sub.report(10, "2027-04-01T00:00:00Z")
    assert sub.quantity == 20
    shop.advance_to("2027-06-01")
    assert usage_billed(sub) == [2000, 4000]


def test_a_period_opens_at_the_last_level_even_a_late_one(shop):
    sub = shop.join(shop.plan(0, 10, {**WEIGHTED, "lateEvents": "NEXT_PERIOD"}))
    shop.advance_to("2027-04-21")
    sub.report(300, "2027-03-20T00:00:00Z")
    sub.report(600)
    shop.advance_to("2027-06-01")
    assert usage_billed(sub) == [0, 4000, 6000]


def test_each_part_of_a_changed_period_pays_its_share(shop):
    shop.advance_to("2027-04-01")
    allowance = {**WEIGHTED, "settlement": "BASE_PLUS_OVERAGE", "includedUnits": 100}
    sub = shop.join(shop.plan(1000, 10, allowance))
    sub.report(400)
    shop.advance_to("2027-04-11")
    sub.change(shop.plan(1000, 20, allowance))
    shop.advance_to("2027-06-01")
    assert usage_billed(sub) == [1000, 4000, 6000]
    assert sub.invoices[1]["lines"][1]["detail"].endswith("for 10 of 30 days")


def test_a_held_period_keeps_its_own_levels(shop):
    sub = shop.join(shop.plan(1000, 100, {"aggregation": "MAX", "carriesOver": True}))
    sub.report(5)
    sub.card_declines()
    shop.advance_to("2027-04-01T05:00:00Z")
    sub.report(9)
    sub.card_works()
    shop.advance_to("2027-05-01")
    assert sub.charges == [1000, 1500, 1900]


def test_a_trial_that_changes_plan_bills_its_level_once(shop):
    seats = {"aggregation": "LAST", "carriesOver": True}
    sub = shop.join(shop.plan(1000, 100, seats), trialDays=10)
    sub.report(5)
    sub.change(shop.plan(1000, 300, seats))
    shop.advance_to("2027-03-11")
    assert usage_billed(sub) == [1500]


def test_the_cap_is_on_the_projection(shop):
    shop.advance_to("2027-04-01")
    sub = shop.join(shop.plan(0, 10, WEIGHTED))
    shop.put(f"{sub.path}/limits", {"spendCap": 2000})
    sub.report(100)
    shop.advance_to("2027-04-21")
    receipt = sub.send(*({"event_name": "units", "quantity": level} for level in (401, 400, 350)))
    assert ([each["index"] for each in receipt["rejected"]], sub.current["usageAmount"]) == ([0], 1833)


def test_voiding_a_level_corrects_every_period_that_it_reached(shop):
    sub = shop.join(shop.plan(1000, 100, {"aggregation": "LAST", "carriesOver": True}))
    sub.report(5)
    sub.report(50, external_id="false")
    shop.advance_to("2027-05-02")
    assert (sub.void("false"), sub.balance, sub.quantity) == ((1, -13_500), 9000, 5)


def test_what_makes_no_sense_is_refused(shop):
    path = f"/products/{shop.plan(0)['id']}/meters"
    for meter, words in (
        (
            {"aggregation": "SUM", "carriesOver": True},
            "carriesOver needs the aggregation LAST, MAX or TIME_WEIGHTED",
        ),
        ({**WEIGHTED, "carriesOver": False}, "carriesOver must be true"),
        ({**WEIGHTED, "dimensionKey": "disk"}, "dimensionKey needs"),
    ):
        assert words in shop.refused("POST", path, {"eventName": "gb", "unitPrice": 1, **meter})[1]
    sub = shop.join(shop.plan(0, 1, {"aggregation": "LAST"}))
    sub.report(1)
    assert shop.refused("PATCH", sub.meter_path, {"carriesOver": True})[0] == 409


@pytest.mark.parametrize(
    ("name", "back", "usage"),
    [("units", False, [1000, 500]), ("other", False, [0, 500]), ("units", True, [833, 333])],
)
def test_each_plan_of_a_trial_bills_its_share_of_a_time_weighted_level(shop, name, back, usage):
    shop.advance_to("2027-04-01")
    first, second = (
        shop.plan(1000, meter={"aggregation": "TIME_WEIGHTED", "unitPrice": price, "eventName": event})
        for price, event in ((10, "units"), (20, name))
    )
    sub = shop.join(first, trialDays=30)
    sub.report(100)
    shop.advance_to("2027-04-16")
    sub.change(second)
    shop.advance_to("2027-04-21")
    if back:
        sub.change(first)
    shop.advance_to("2027-05-01")
    assert [amount for _, amount in sub.last_lines] == [1000, *usage]
