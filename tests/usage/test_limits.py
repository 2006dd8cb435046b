from functools import partial

import pytest

from tests.support.shop import in_parallel


def capped(shop, cap=100, **options):
    sub = shop.subscribe(**options)
    shop.put(f"{sub.path}/limits", {"spendCap": cap})
    return sub


@pytest.mark.ci
def test_400_concurrent_cents_against_a_cap_of_100_accept_exactly_100(shop):
    sub = capped(shop)
    receipts = [
        r for some in in_parallel(*[lambda: [sub.try_report(1) for _ in range(25)]] * 16) for r in some
    ]
    assert sum(receipt["accepted"] for receipt in receipts) == 100
    assert [each["reason"] for receipt in receipts for each in receipt["rejected"]] == [
        "spend cap reached"
    ] * 300
    assert sub.current["usageAmount"] == 100


def test_a_batch_is_held_to_the_cap_event_by_event_after_duplicates(shop):
    sub = capped(shop)
    sub.report(60, external_id="a")
    quantities = [(60, "a"), (50, "b"), (30, "c"), (30, "c"), (10, "b"), (1, "d"), (0, "e")]
    receipt = sub.send(
        *[{"event_name": "units", "quantity": q, "external_id": name} for q, name in quantities]
    )
    assert (receipt["accepted"], receipt["duplicates"], [each["index"] for each in receipt["rejected"]]) == (
        3,
        2,
        [1, 5],
    )


def test_the_cap_is_on_the_amount_and_not_the_quantity(shop):
    sub = capped(shop, meter={"aggregation": "MAX", "settlement": "BASE_PLUS_OVERAGE", "includedUnits": 50})
    sub.report(150)
    sub.report(149)
    assert sub.reason(151) == "spend cap reached"


def test_each_period_has_its_own_cap_but_a_held_period_has_one(shop):
    sub = capped(shop)
    sub.report(100)
    shop.advance_to("2027-03-31T23:30")
    sub.report(60, at="2027-04-01T00:00:00Z")
    assert sub.reason(41, at="2027-04-01T00:00:00Z") == "spend cap reached"
    shop.advance_to("2027-04-01")
    sub.card_declines()
    shop.advance_to("2027-05-01")
    sub.report(40)
    assert sub.reason(1) == "spend cap reached"


def test_the_allowance(shop):
    sub = shop.subscribe(meter={"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 50})
    ask = partial(shop.get, f"{sub.path}/allowance")
    sub.report(20)
    assert (ask()["allowed"], ask()["remainingAmount"], ask()["meters"][0]["remainingUnits"]) == (
        True,
        None,
        30,
    )
    shop.put(f"{sub.path}/limits", {"spendCap": 100})
    sub.report(129)
    assert (ask()["allowed"], ask()["remainingAmount"]) == (True, 1)
    sub.report(1)
    assert (ask()["allowed"], ask()["remainingAmount"]) == (False, 0)
    shop.put(f"{sub.path}/limits", {"spendCap": None})
    assert ask()["allowed"] is True
    sub.do("pause")
    assert ask()["allowed"] is False


def test_each_alert_fires_once_a_period(shop):
    shop.listen(events=["SUBSCRIPTION_USAGE_ALERT"])
    sub = shop.subscribe()
    shop.put(f"{sub.path}/limits", {"alertAt": [80, 50]})
    in_parallel(*[partial(sub.report, 10)] * 5, *[partial(sub.report, 0)] * 3)
    sub.report(110)
    shop.advance_to("2027-04-01")
    sub.report(50)

    alerts = [payload["data"]["alert"] for payload in shop.webhooks]
    assert [(alert["threshold"], alert["usageAmount"]) for alert in alerts] == [(50, 50), (80, 160), (50, 50)]
    subjects = [email["subject"] for email in shop.emails if "usage" in email["subject"]]
    assert subjects == [f"Your usage has reached ${amount}" for amount in ("0.50", "0.80", "0.50")]
