import pytest

FLAT = {"model": "GRADUATED", "tiers": [{"upTo": None, "unitPrice": 2, "flatFee": 700}]}


def usage_billed(sub):
    lines = [line for each in sub.invoices if each["status"] != "VOID" for line in each["lines"]]
    return [line["amount"] for line in lines if line["kind"] == "USAGE"]


@pytest.mark.parametrize("later", [False, True])
def test_a_seat_change_leaves_a_downgrade_scheduled(shop, later):
    sub, basic = shop.join(shop.plan(5000)), shop.plan(2000)
    sub.change(basic, later=True)
    assert sub.change(quantity=2, later=later)["nextProductId"] == basic["id"]
    shop.advance_to("2027-07-01")
    assert sub.charges[-1] == 4000


def test_a_scheduled_number_of_seats_outlives_a_change_now(shop):
    sub = shop.join(shop.plan(1000), quantity=5)
    sub.change(quantity=3, later=True)
    sub.change(quantity=6)
    shop.advance_to("2027-07-01")
    assert sub.charges == [5000, 1000, 3000]


@pytest.mark.parametrize("deleted", [False, True])
def test_a_product_that_is_off_sale_keeps_only_newcomers_out(shop, deleted):
    sub, other = shop.join(shop.plan(5000)), shop.join(shop.plan(100))
    sub.change(other.product, later=True)
    path = f"/products/{sub.product['id']}"
    shop.call("DELETE", path) if deleted else shop.patch(path, {"status": "DRAFT"})
    assert sub.change(quantity=2)["quantity"] == 2
    assert sub.change(sub.product)["nextProductId"] is None
    assert shop.refused("POST", f"{other.path}/change", {"product_id": sub.product["id"]})[0] in (400, 404)
    shop.advance_to("2027-07-01")
    assert sub.charges == [5000, 5000, 10_000]


def test_a_seat_that_is_not_paid_for_is_undone(shop):
    sub = shop.join(shop.plan(48_000, billingInterval="YEARLY"))
    shop.advance_to("2027-06-16")
    sub.card_declines()
    sub.change(quantity=2)
    shop.advance_to("2027-06-25")
    assert (sub.status, sub.read()["quantity"], sub.bills[-1][0], sub.balance) == ("ACTIVE", 1, "VOID", 0)
    assert (len(sub.declines), shop.emails[-1]["subject"]) == (
        5,
        "Your change of plan at Test Store has been undone",
    )
    sub.card_works()
    shop.advance_to("2028-06-01")
    assert (sub.charges, sub.refund()["amount"]) == ([48_000, 48_000], 48_000)


@pytest.mark.parametrize("interval", ["MONTHLY", "YEARLY"])
def test_an_upgrade_that_is_not_paid_for_leaves_the_period_as_it_was(shop, interval):
    sub, cheap = shop.join(shop.plan(2000, 3, minimumCommitment=600)), shop.plan(900)
    sub.change(cheap, later=True)
    shop.patch(sub.path, {"couponCode": shop.coupon("PERCENTAGE", 10)})
    sub.report(100)
    shop.advance_to("2027-06-16")
    sub.card_declines()
    sub.change(shop.plan(8000, 8, billingInterval=interval))
    sub.report(50, external_id="meanwhile")
    shop.advance_to("2027-06-25")
    assert (sub.status, sub.period, sub.quantity) == ("ACTIVE", ("2027-06-01", "2027-07-01"), 150)
    assert sub.try_report(50, external_id="meanwhile")["duplicates"] == 1
    sub.card_works()
    shop.advance_to("2027-07-01")
    assert sub.charges == [2000, 1350]  # 900 + 450 + a true-up of 150, less a tenth.


def test_an_unpaid_change_is_undone_before_the_period_renews(shop):
    sub = shop.join(shop.plan(3000))
    shop.advance_to("2027-06-29T12:00")
    sub.card_declines()
    sub.change(quantity=9)
    shop.advance_to("2027-06-30T13:00")
    sub.card_works()
    shop.advance_to("2027-07-10")
    assert (sub.status, len(sub.declines), sub.charges) == ("ACTIVE", 2, [3000, 3000])


def test_cancelling_now_leaves_nothing_owed_for_an_unpaid_change(shop):
    sub = shop.join(shop.plan(2000))
    shop.advance_to("2027-06-16")
    sub.card_declines()
    sub.change(shop.plan(48_000, billingInterval="YEARLY"))
    sub.do("cancel", immediate=True)
    assert (sub.status, sub.bills, sub.forgone) == ("CANCELLED", [("PAID", 2000), ("VOID", 48_000)], [])


def test_voiding_a_changes_invoice_undoes_it_and_forgives_no_usage(shop):
    sub = shop.join(shop.plan(2000, 1), collection="TRANSFER")
    shop.post(f"/invoices/{sub.invoices[0]['id']}/mark-paid")
    sub.report(3000)
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(8000, 2))
    shop.post(f"/invoices/{sub.invoices[1]['id']}/void")
    shop.advance_to("2027-07-01")
    assert sub.bills == [("PAID", 2000), ("VOID", 7000), ("OPEN", 5000)]


def test_a_flat_fee_is_charged_once_however_many_parts_the_period_has(shop):
    sub = shop.join(shop.plan(1000, meter=FLAT))
    shop.advance_to("2027-06-16")
    sub.change(shop.plan(1000))
    shop.advance_to("2027-06-22")
    sub.change(sub.product)
    sub.report(10)
    assert sub.current["usageAmount"] == 20
    shop.advance_to("2027-08-01")
    assert usage_billed(sub) == [700, 20, 700]


def test_a_higher_flat_fee_costs_only_the_difference(shop):
    sub = shop.join(shop.plan(1000, meter=FLAT))
    sub.change(
        shop.plan(1000, meter={"model": "VOLUME", "tiers": [{"upTo": None, "unitPrice": 0, "flatFee": 1000}]})
    )
    shop.advance_to("2027-07-01")
    assert usage_billed(sub) == [700, 300]


def test_a_flat_fee_is_charged_once_in_a_trial(shop):
    sub = shop.join(shop.plan(1000, meter=FLAT), trialDays=10)
    sub.report(30)
    sub.change(shop.plan(1000, meter=FLAT))
    shop.advance_to("2027-06-11")
    assert sum(usage_billed(sub)) == 760
