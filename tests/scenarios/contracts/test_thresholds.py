from decimal import Decimal

import pytest

from billing.tasks import bill_store
from catalog.models import Price
from catalog.prices import update_price

pytestmark = pytest.mark.ci

TIERS = [{"upTo": 1000, "unitPrice": 10}, {"upTo": None, "unitPrice": 5}]


def tiered(shop, model, base=0, customer=None, **fields):
    """8000 is invoiced early, at 800 units."""
    sub = shop.join(
        shop.plan(base, meter={"model": model, "tiers": TIERS}), customer, thresholdAmount=8000, **fields
    )
    sub.report(800, external_id="first")
    return sub


def test_usage_is_invoiced_by_the_next_sweep_once_it_reaches_the_threshold(shop):
    sub = shop.join(shop.plan(1000, 1), thresholdAmount=5000)
    for units, charged in ((4999, []), (2, [5001]), (4999, [5001]), (1, [5001, 5000])):
        sub.report(units)
        bill_store(shop.store.pk)
        assert sub.charges[1:] == charged
    sub.report(30)
    assert [sub.current[name] for name in ("usageAmount", "invoicedAmount", "projectedTotal")] == [
        10_031,
        10_001,
        1030,
    ]
    shop.advance_to("2027-04-01")
    assert sub.last_lines[-1] == ("Already invoiced on INV-000002, INV-000003", -10_001)
    assert (sub.charges[-1], sub.usage["pastPeriods"][0]["totalCharged"]) == (1030, 11_031)


@pytest.mark.parametrize(
    ("model", "last", "notes"), [("GRADUATED", 3000, []), ("VOLUME", 0, [("SURPLUS", 2000)])]
)
def test_tiers_span_threshold_invoices(shop, model, last, notes):
    sub = tiered(shop, model)
    shop.advance_to("2027-03-10")
    sub.report(400)
    shop.advance_to("2027-04-01")
    assert (sub.bills[1:], sub.credit_notes, sub.balance) == (
        [("PAID", 8000), ("PAID", last)],
        notes,
        2000 * len(notes),
    )


@pytest.mark.parametrize("coupon", [("PERCENTAGE", 15), ("FIXED", 777)])
def test_with_tax_a_coupon_and_a_commitment_it_costs_what_its_twin_does(shop, coupon):
    plan, code = shop.plan(1003, 1, minimumCommitment=2500), shop.coupon(*coupon)
    twins = [shop.join(plan, shop.german(), thresholdAmount=threshold) for threshold in (None, 100)]
    for sub in twins:
        shop.patch(sub.path, {"couponCode": code})
    for day in range(2, 7):
        for sub in twins:
            sub.report(403)
        shop.advance_to(f"2027-03-0{day}")
    shop.advance_to("2027-04-01")
    total = 1194 + (3544 if coupon[0] == "PERCENTAGE" else 3244)
    assert [(sum(sub.charges), len(sub.invoices)) for sub in twins] == [(total, 2), (total, 7)]


def test_a_surplus_pays_the_renewals_fee(shop):
    sub = tiered(shop, "VOLUME", 1000, shop.german())
    shop.advance_to("2027-03-10")
    sub.report(400)
    assert sub.current["creditApplied"] == 1190
    shop.advance_to("2027-04-01")
    assert (sub.charges, sub.credit_notes, sub.balance) == ([1190, 9520], [("SURPLUS", 2380)], 1190)


def test_one_that_fails_is_dunned_and_the_period_goes_on(shop):
    sub = tiered(shop, "GRADUATED")
    sub.card_declines()
    shop.advance_to("2027-03-02T12:00:00Z")
    sub.report(100)
    assert (sub.status, len(sub.declines), sub.quantity) == ("PAST_DUE", 2, 900)
    shop.advance_to("2027-03-06")
    assert (sub.status, sub.bills[-1], sub.forgone) == ("CANCELLED", ("UNCOLLECTIBLE", 8000), [1000])


def test_an_unpaid_one_is_reissued_for_less_instead_of_credited(shop):
    sub = tiered(shop, "VOLUME", collection="TRANSFER")
    shop.advance_to("2027-03-10")
    sub.report(400)
    shop.advance_to("2027-04-01")
    assert (sub.bills[1:], sub.balance) == ([("VOID", 8000), ("OPEN", 6000), ("PAID", 0)], 0)


@pytest.mark.parametrize("when", ["open", "renewed", "cancelled"])
def test_voided_events_come_back_from_a_threshold_invoice(shop, when):
    sub = tiered(shop, "GRADUATED", 1000)
    shop.advance_to("2027-03-10")
    sub.report(30)
    if when == "renewed":
        shop.advance_to("2027-04-02")
    if when == "cancelled":
        sub.do("cancel", immediate=True)
    # What was never invoiced of a cancelled period was forgone already.
    change = -7700 if when == "cancelled" else -8000
    assert sub.void("first", refund=True) == (1, change)
    assert sum(refund["amount"] for refund in shop.listed("/refunds")) == (
        8000 if when == "renewed" else 7700
    )


def test_a_rate_edited_just_after_a_threshold_invoice_reaches_only_the_renewal(shop):
    sub = shop.join(shop.plan(0, 2), thresholdAmount=500, collection="TRANSFER")
    sub.report(300)
    bill_store(shop.store.pk)
    update_price(Price.objects.get(store=shop.store), unit_amount=Decimal(3))
    shop.advance_to("2027-04-01")
    assert [invoice["total"] for invoice in sub.invoices[-2:]] == [600, 300]


def test_a_change_of_plan_and_a_closing_invoice_take_it_off_too(shop):
    moving, leaving = tiered(shop, "GRADUATED"), tiered(shop, "GRADUATED")
    shop.advance_to("2027-03-10")
    for sub in (moving, leaving):
        sub.report(50)
    moving.change(shop.plan(0, 1))
    leaving.do("cancel", immediate=True, billUsage=True)
    assert moving.charges == leaving.charges == [8000, 500]


def test_it_keeps_to_the_limit_for_review(shop):
    shop.patch("", {"reviewAbove": 7000, "supportEmail": "billing@example.com"})
    sub = tiered(shop, "GRADUATED")
    shop.advance_to("2027-04-01")
    assert (sub.charges, sub.read()["awaitingReview"]) == ([], True)
    assert sum("$80.00 was not invoiced" in email["subject"] for email in shop.emails) == 1
    assert "must be at least 50" in shop.refused("PATCH", sub.path, {"thresholdAmount": 49})[1]


LEVEL = {"aggregation": "TIME_WEIGHTED", "unitPrice": 10}


def test_cancelling_now_gives_back_the_time_that_a_level_never_ran(shop):
    shop.advance_to("2027-04-01")
    sub = shop.join(shop.plan(0, meter=LEVEL), thresholdAmount=5000)
    sub.report(1000)
    shop.advance_to("2027-04-02")
    sub.do("cancel", immediate=True)
    assert (sub.charges, sub.credit_notes, sub.balance) == ([10_000], [("SURPLUS", 9667)], 9667)


def test_a_retry_asks_for_no_more_than_the_period_stands_at(shop):
    shop.advance_to("2027-04-01")
    sub = shop.join(shop.plan(0, meter=LEVEL), thresholdAmount=5000)
    sub.card_declines()
    sub.report(1000)
    shop.advance_to("2027-04-01T01:00:00Z")
    sub.report(0)
    shop.advance_to("2027-04-10")
    assert (sub.bills[1:], sub.status) == ([("VOID", 10_000), ("CARRIED", 13)], "ACTIVE")


def test_a_threshold_invoice_loses_the_rates_of_a_change_that_is_undone(shop):
    sub = shop.join(shop.plan(1000, 10), thresholdAmount=5000)
    shop.advance_to("2027-03-16")
    sub.card_declines()
    sub.change(shop.plan(2000, 20))
    shop.advance_to("2027-03-17")
    sub.report(400)
    shop.advance_to("2027-03-20T12:00:00Z")
    sub.card_works()
    shop.advance_to("2027-04-01")
    assert (sub.charges, sub.status) == ([1000, 4000, 1000], "ACTIVE")
