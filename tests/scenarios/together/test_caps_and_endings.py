import pytest


@pytest.mark.parametrize(("own", "charge"), [({}, 4000), ({"minimumCommitment": 0}, 900)])
def test_items_alone_take_their_products_commitment(shop, own, charge):
    product, meter = (
        shop.plan(0, minimumCommitment=4000),
        shop.post("/meters", {"eventName": "units", "aggregation": "SUM"}),
    )
    price = shop.post("/prices", {"productId": product["id"], "meterId": meter["id"], "unitPrice": 1})
    sub = shop.sign_up(prices=[price], **own)
    sub.report(900)
    shop.advance_to("2027-07-01")
    assert sub.charges == [charge]


def capped(shop, meter=None, **fields):
    sub = shop.join(shop.plan(1000, 2, meter), **fields)
    shop.put(f"{sub.path}/limits", {"spendCap": 1500})
    sub.report(600)
    return sub


def test_a_rate_rise_stops_at_the_cap(shop):
    sub = capped(shop)
    shop.patch(sub.meter_path, {"unitPrice": 4})
    assert (sub.current["usageAmount"], sub.reason()) == (1500, "spend cap reached")
    shop.advance_to("2027-07-01")
    assert (sub.charges[-1], sub.invoices[-1]["lines"][1]["detail"]) == (
        2500,
        "600 × $0.04 / unit = $24.00, held to the spend cap",
    )


def test_meters_share_the_cap_in_proportion(shop):
    sub = capped(shop)
    shop.add_meter(sub.product["id"], eventName="more", unitPrice=1)
    sub.report(300, name="more")
    shop.put(f"{sub.path}/limits", {"spendCap": 1000})
    assert [meter["amountCharged"] for meter in sub.current["meters"]] == [800, 200]


def test_a_change_of_plan_and_a_reissue_stop_at_the_cap_too(shop):
    sub = capped(shop)
    sub.card_declines()
    shop.patch(sub.meter_path, {"unitPrice": 4})
    sub.change(shop.plan(1000, 2))
    shop.put(f"{sub.path}/limits", {})
    shop.patch(sub.meter_path, {"unitPrice": 9})
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")
    assert sub.bills[1:] == [("VOID", 2500), ("OPEN", 2500)]


@pytest.mark.parametrize(("final_fee", "charge"), [(False, 450), (True, 2450)])
def test_cancelling_now_bills_a_paused_period_that_has_ended(shop, final_fee, charge):
    sub = shop.join(shop.plan(2000, 1), finalBaseFee=final_fee)
    sub.report(450)
    shop.advance_to("2027-06-16")
    sub.do("pause")
    shop.advance_to("2027-07-05")
    sub.do("cancel", immediate=True)
    assert (sub.status, sub.charges, sub.forgone) == ("CANCELLED", [2000, charge], [])


def test_cancelling_now_after_an_outage_forgoes_only_the_running_period(shop):
    sub = shop.join(shop.plan(2000, 1), finalBaseFee=False)
    shop.set_clock_without_billing("2027-08-05")
    for month, quantity in (("06", 450), ("07", 300), ("08", 70)):
        sub.report(quantity, at=f"2027-{month}-02T00:00:00Z")
    sub.do("cancel", immediate=True)
    assert (sub.charges, sub.forgone) == ([2000, 2450, 300], [70])


def test_that_invoice_stays_open_if_its_card_declines(shop):
    sub = shop.join(shop.plan(2000, 1), finalBaseFee=False)
    sub.report(450)
    sub.card_declines()
    shop.set_clock_without_billing("2027-07-05")
    sub.do("cancel", immediate=True)
    shop.advance_to("2027-08-01")
    assert (sub.status, sub.bills[-1], len(sub.declines)) == ("CANCELLED", ("OPEN", 450), 1)


def test_a_period_that_ends_with_the_last_retry_is_billed(shop):
    sub = shop.join(shop.plan(100, 1, billingInterval="DAILY", intervalCount=4), holdsFailedPeriod=False)
    sub.card_declines()
    shop.advance_to("2027-06-06")
    sub.report(450)
    shop.advance_to("2027-06-09")
    assert (sub.status, sub.bills[1:], sub.forgone) == (
        "CANCELLED",
        [("UNCOLLECTIBLE", 100), ("OPEN", 550)],
        [],
    )
