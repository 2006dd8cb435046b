import pytest

from tests.factories import TokenFactory
from tests.support.shop import Shop, in_parallel

pytestmark = pytest.mark.ci

VOLUME = {"model": "VOLUME", "tiers": [{"upTo": 1000, "unitPrice": 10}, {"upTo": None, "unitPrice": 5}]}


def with_false_event(shop, customer=None, **fields):
    sub = shop.join(shop.plan(1000, 1), customer, **fields)
    sub.report(100, external_id="true")
    sub.report(90_000, external_id="false")
    return sub


def test_a_voided_event_drops_out_stays_visible_and_cannot_come_back(shop):
    shop.listen()
    sub = with_false_event(shop)
    assert (sub.void("false", dry_run=True), sub.quantity) == ((1, -90_000), 90_100)
    assert (sub.void("false"), sub.void("false"), sub.quantity) == ((1, -90_000), (0, 0), 100)
    assert sub.try_report(90_000, external_id="false")["duplicates"] == 1
    listed = shop.get("/usage", subscription_id=sub.id)
    assert [(e["externalId"], e["voided"], e["voidReason"]) for e in listed["items"]] == [
        ("false", True, "a bug"),
        ("true", False, None),
    ]
    assert listed["pagination"]["total"] == 2
    assert shop.events_fired("SUBSCRIPTION_USAGE") == ["SUBSCRIPTION_USAGE_VOIDED"]
    shop.advance_to("2027-07-01")
    assert sub.charges == [1000, 1100]


@pytest.mark.parametrize(
    ("aggregation", "before", "after"),
    [("SUM", 109, 12), ("MAX", 90, 7), ("LAST", 7, 7), ("COUNT", 4, 2), ("UNIQUE_COUNT", 3, 2)],
)
def test_every_aggregation_is_counted_again_between_from_and_to(shop, aggregation, before, after):
    key = {"valueKey": "user"} if aggregation == "UNIQUE_COUNT" else {}
    sub = shop.join(shop.plan(1000, 1, {"aggregation": aggregation, **key}))
    shop.advance_to("2027-06-10")
    for day, quantity, user in ((2, 5, "a"), (3, 90, "b"), (4, 7, "c"), (5, 7, "b")):
        sub.report(quantity, f"2027-06-0{day}T00:00:00Z", metadata={"user": user})
    assert sub.quantity == before
    assert sub.void(**{"from": "2027-06-03", "to": "2027-06-05"}) == (2, after - before)
    assert sub.quantity == after
    sub.void(**{"from": "2027-06-05"})
    assert sub.quantity == (1 if "COUNT" in aggregation else 5)


def test_it_frees_the_cap_and_lets_an_alert_fire_again(shop):
    sub = shop.join(shop.plan(1000, 1))
    shop.put(f"{sub.path}/limits", {"spendCap": 500, "alertAt": [400]})
    sub.report(500, external_id="false")
    assert sub.reason(1) == "spend cap reached"
    sub.void("false")
    sub.report(450)
    assert sum("has reached" in email["subject"] for email in shop.emails) == 2


def test_the_change_counts_the_commitment_and_the_coupon(shop):
    sub = with_false_event(
        shop, minimumCommitment=5000, couponCode=shop.coupon("PERCENTAGE", 10, duration="FOREVER")
    )
    assert sub.void("false") == (1, 5400 - 81_990)


@pytest.mark.parametrize("holds", [True, False])
def test_an_unpaid_invoice_is_reissued_and_keeps_its_retries(shop, holds):
    sub = with_false_event(shop, shop.german(), holdsFailedPeriod=holds)
    sub.card_declines()
    shop.advance_to("2027-07-01T05:00:00Z")
    assert sub.void("false") == (1, -90_000)
    assert sub.bills == [("PAID", 1190), ("VOID", 108_409), ("OPEN", 1309)]
    sub.card_works()
    shop.advance_to("2027-07-02")
    assert (sub.charges, sub.status) == ([1190, 1309], "ACTIVE")


def test_what_accrued_on_a_held_period_drops_out_with_no_reissue(shop):
    sub = shop.join(shop.plan(1000, 1))
    sub.card_declines()
    shop.advance_to("2027-07-01")
    sub.report(90_000, external_id="false")
    assert (sub.void("false"), sub.bills[1:]) == ((1, -90_000), [("OPEN", 1000)])


def test_an_uncollectible_invoice_stays_so_and_no_card_is_tried(shop):
    sub = with_false_event(shop)
    sub.card_declines()
    shop.advance_to("2027-07-10")
    sub.card_works()
    sub.void("false")
    assert (sub.bills[-1], sub.charges) == (("UNCOLLECTIBLE", 1100), [1000])


def test_a_paid_invoice_is_priced_at_its_own_rates_and_tax(shop):
    sub = with_false_event(shop, shop.german())
    shop.advance_to("2027-07-02")
    shop.patch(sub.meter_path, {"unitPrice": 7})
    shop.put("/tax-rates/DE", {"rate": "0.07"})
    assert sub.void("false") == (1, -90_000)
    (note,) = sub.invoices[1]["creditNotes"]
    assert (note["reason"], note["amount"], note["taxAmount"], sub.balance) == (
        "VOIDED_EVENTS",
        107_100,
        17_100,
        107_100,
    )
    assert [line["index"] for line in note["lines"]] == [1]
    assert sub.refund(1)["amount"] == 1309


def test_a_refund_goes_to_the_card_first_and_then_to_the_grant(shop):
    sub = with_false_event(shop)
    sub.grant(50_000)
    shop.advance_to("2027-07-02")
    assert sub.void("false", refund=True) == (1, -90_000)
    (refund,) = shop.listed("/refunds")
    assert (refund["amount"], refund["creditAmount"], sub.balance) == (41_100, 48_900, 48_900)


def test_what_was_refunded_by_hand_does_not_go_back_twice(shop):
    sub = with_false_event(shop)
    shop.advance_to("2027-07-02")
    sub.refund(1, lines=[1])
    assert (sub.void("false"), sub.balance) == ((1, 0), 0)


def test_a_fixed_coupon_moves_to_the_fee(shop):
    sub = with_false_event(shop, couponCode=shop.coupon("FIXED", 2000, duration="FOREVER"))
    shop.advance_to("2027-07-02")
    assert (sub.void("false"), sub.balance) == ((1, -89_100), 89_100)


def test_a_bill_that_would_rise_is_left_and_a_later_void_starts_from_what_was_paid(shop):
    sub = shop.join(shop.plan(1000, meter=VOLUME))
    for name, quantity in (("a", 500), ("b", 300), ("c", 400)):
        sub.report(quantity, external_id=name)
    shop.advance_to("2027-07-02")
    assert (sub.void("c"), sub.charges, sub.credit_notes) == ((1, 0), [1000, 7000], [])
    assert (sub.void("b"), sub.void("a"), sub.balance) == ((1, -1000), (1, -5000), 6000)


def test_a_capped_invoice_gives_back_only_what_falls_under_its_cap(shop):
    sub = with_false_event(shop)
    sub.report(5000, external_id="also false")
    shop.put(f"{sub.path}/limits", {"spendCap": 3000})
    shop.advance_to("2027-07-02")
    shop.put(f"{sub.path}/limits", {})
    assert (sub.void("false"), sub.void("also false")) == ((1, 0), (1, -2900))


def test_one_request_reaches_both_sides_of_a_plan_change_and_a_trial(shop):
    sub = with_false_event(shop, trialDays=4)
    shop.advance_to("2027-06-20")
    sub.report(700)
    sub.change(shop.plan(1000, 3))
    sub.report(10)
    answer = shop.post(
        "/events/void", {"customer_id": sub.customer_id, "event_name": "units", "reason": "a bug"}
    )
    assert (answer, sub.balance, sub.quantity) == ({"voided": 4, "amountChange": -90_830}, 90_800, 0)


def test_a_negative_sum_that_was_carried_on_goes_with_its_event(shop):
    sub = shop.join(shop.plan(1000, 1, {"quantities": "DECIMAL"}))
    sub.report(-300, external_id="false")
    shop.advance_to("2027-07-02")
    sub.report(500)
    assert (sub.void("false"), sub.quantity) == ((1, 300), 500)


def test_an_invoice_too_small_to_charge_is_reissued(shop):
    sub = shop.join(shop.plan(0, 1))
    sub.report(30, external_id="false")
    sub.report(10)
    shop.advance_to("2027-07-02")
    assert (sub.void("false"), sub.bills[1:]) == ((1, -30), [("VOID", 40), ("CARRIED", 10)])
    assert shop.get(f"{sub.path}/upcoming-invoice")["carriedAmount"] == 10


def test_a_voided_event_is_not_taken_up(shop):
    meter = shop.post("/meters", {"eventName": "units", "aggregation": "SUM"})
    price = shop.post("/prices", {"productId": shop.plan(0)["id"], "meterId": meter["id"], "unitPrice": 1})
    customer = shop.customer()
    for name in ("true", "false"):
        shop.tell(customer, 70, external_id=name)
    shop.post("/events/void", {"customer_id": customer["id"], "external_ids": ["false"], "reason": "a bug"})
    assert shop.sign_up(customer, prices=[price]).quantity == 70


def test_nothing_is_voided_while_a_payment_is_in_flight(shop):
    sub = with_false_event(shop)
    sub.card("pm_card_lost_reply")
    shop.advance_to("2027-07-01")
    body = {"subscription_id": sub.id, "external_ids": ["false"], "reason": "a bug"}
    assert "a payment is in progress" in shop.refused("POST", "/events/void", body)[1]
    shop.advance_to("2027-07-02")
    assert sub.void("false") == (1, -90_000)


def test_racing_voids_and_reports_credit_once(shop):
    sub = with_false_event(shop)
    shop.advance_to("2027-07-02")
    *voids, _, _ = in_parallel(*[lambda: sub.void("false")] * 3, *[lambda: sub.report(5)] * 2)
    assert (sorted(voids), sub.balance, sub.quantity) == ([(0, 0), (0, 0), (1, -90_000)], 90_000, 10)


def test_what_is_refused(shop, open_shop):
    sub, other = with_false_event(shop), shop.customer()
    for body, words in (
        ({}, "subscription_id or customer_id is required"),
        ({"subscription_id": sub.id, "external_ids": []}, "external_ids"),
        ({"subscription_id": sub.id, "reason": " "}, "reason must say why"),
        ({"subscription_id": sub.id, "customer_id": other["id"]}, "is not that subscription's customer"),
        ({"subscription_id": sub.id, "from": "2027-06-02", "to": "2027-06-01"}, "to must be after the start"),
    ):
        assert words in shop.refused("POST", "/events/void", {"reason": "a bug", **body})[1]
    body = {"subscription_id": sub.id, "reason": "a bug"}
    reporter = Shop(shop.site, shop.id, TokenFactory(store=shop.store, scopes=["USAGE_WRITE"]).secret)
    assert [client.refused("POST", "/events/void", body)[0] for client in (reporter, open_shop())] == [
        403,
        404,
    ]
    reporter.close()
    assert sub.quantity == 90_100


@pytest.mark.parametrize(
    ("refunded", "lines", "credited"), [(107_100, [1], 0), (5000, [1], 102_100), (100, None, 107_100)]
)
def test_a_refund_that_named_the_line_counts_towards_the_difference(shop, refunded, lines, credited):
    sub = with_false_event(shop, shop.german())
    shop.advance_to("2027-07-02")
    sub.refund(1, amount=refunded, lines=lines)
    sub.void("false")
    assert sub.balance == credited
