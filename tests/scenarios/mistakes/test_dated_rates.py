import pytest


@pytest.fixture
def two(shop):
    """At 2 a unit: one subscription from 1 June, and one from 15 June. It is 20 June."""
    plan = shop.plan(1000, 2)
    first = shop.join(plan)
    shop.advance_to("2027-06-15")
    second = shop.join(plan)
    shop.advance_to("2027-06-20")
    for sub in (first, second):
        sub.report(1000)
    return first, second


def test_new_rates_reach_periods_that_start_from_their_time(shop, two):
    first, second = two
    edited = shop.patch(first.meter_path, {"unitPrice": 3, "effectiveAt": "2027-07-01"})
    assert (edited["unitPrice"], [each["unitPrice"] for each in edited["pendingRates"]]) == (2, [3])
    shop.advance_to("2027-07-02")
    assert [shop.get(first.meter_path)[name] for name in ("unitPrice", "pendingRates")] == [3, []]
    first.report(1000)
    shop.advance_to("2027-07-16")
    second.report(1000)
    shop.advance_to("2027-08-16")
    assert first.charges == second.charges == [1000, 3000, 4000]


def test_an_outage_changes_nothing(shop, two):
    first, _ = two
    shop.patch(first.meter_path, {"unitPrice": 3, "effectiveAt": "2027-07-01"})
    shop.set_clock_without_billing("2027-08-02")
    first.report(1000, "2027-07-10T00:00:00Z")
    shop.advance_to("2027-08-02")
    assert first.charges == [1000, 3000, 4000]


def test_pending_rates_are_listed_and_withdrawn(shop, two):
    first, _ = two
    shop.patch(first.meter_path, {"unitPrice": 3, "effectiveAt": "2027-07-01"})
    shop.patch(first.meter_path, {"unitQuantity": 10, "effectiveAt": "2027-08-01"})
    path = f"{first.meter_path}/pending-rates"
    july, august = shop.get(path)["items"]
    assert (august["unitPrice"], august["unitQuantity"]) == (3, 10)
    shop.call("DELETE", f"{path}/{july['id']}")
    assert [(each["unitPrice"], each["unitQuantity"]) for each in shop.get(path)["items"]] == [(2, 10)]
    shop.advance_to("2027-08-01")
    assert shop.refused("DELETE", f"{path}/{august['id']}")[0] == 404


def test_an_edit_with_no_date_reaches_every_running_period_with_what_it_names(shop, two):
    first, second = two
    shop.patch(first.meter_path, {"unitPrice": 3, "effectiveAt": "2027-06-10"})
    assert (first.current["usageAmount"], second.current["usageAmount"]) == (2000, 3000)
    shop.patch(first.meter_path, {"unitQuantity": 10})
    assert (first.current["usageAmount"], second.current["usageAmount"]) == (200, 300)
    shop.patch(first.meter_path, {"unitPrice": 5})
    shop.advance_to("2027-07-16")
    assert first.charges == second.charges == [1000, 1500]


def test_a_reissue_and_a_cap_keep_to_the_periods_rates(shop, two):
    first, _ = two
    shop.patch(first.meter_path, {"unitPrice": 30, "effectiveAt": "2027-06-20"})
    shop.put(f"{first.path}/limits", {"spendCap": 2200})
    first.report(100)
    first.card_declines()
    shop.advance_to("2027-07-01")
    assert shop.post(f"/invoices/{first.invoices[-1]['id']}/reissue")["total"] == 3200


def test_a_fixed_price_changes_for_those_who_subscribe_from_then(shop):
    price = shop.post("/prices", {"productId": shop.plan(0)["id"], "model": "FLAT", "unitPrice": 500})
    shop.patch(f"/prices/{price['id']}", {"unitPrice": 700, "effectiveAt": "2027-06-10"})
    assert len(shop.get(f"/prices/{price['id']}/pending-rates")["items"]) == 1
    early = shop.sign_up(prices=[price])
    shop.advance_to("2027-07-01")
    assert (early.charges, shop.sign_up(prices=[price]).charges) == ([500, 500], [700])


def test_what_cannot_be_dated(shop, two):
    path, date = two[0].meter_path, {"effectiveAt": "2027-07-01"}
    assert shop.refused("PATCH", path, date)[1] == "effectiveAt needs a rate to change"
    assert (
        "displayName is not a rate"
        in shop.refused("PATCH", path, {"displayName": "U", "unitPrice": 3, **date})[1]
    )
    assert "tiers must hold" in shop.refused("PATCH", path, {"model": "VOLUME", **date})[1]
    tiers = {"tiers": [{"upTo": None, "unitPrice": 1}]}
    shop.patch(path, {"model": "VOLUME", **tiers})
    shop.patch(path, {"tiers": [{"upTo": None, "unitPrice": 2}], **date})
    assert "withdraw those first" in shop.refused("PATCH", path, {"model": "PER_UNIT"})[1]
