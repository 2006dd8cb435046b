import pytest

from tests.support.shop import in_parallel

pytestmark = pytest.mark.ci

CLOSE = {"immediate": True, "billUsage": True}


def test_a_longer_trial_moves_the_anchor_and_the_reminder(shop):
    shop.listen()
    sub = shop.join(shop.plan(1000, 1), trialDays=7)
    sub.report(40)
    shop.advance_to("2027-06-06")
    assert shop.patch(sub.path, {"trialEnd": "2027-06-20"})["nextChargeAt"][:10] == "2027-06-20"
    shop.advance_to("2027-07-20")
    reminders = [
        hook["timestamp"][:10] for hook in shop.webhooks if hook["event"] == "SUBSCRIPTION_TRIAL_ENDING"
    ]
    assert (reminders, sub.charges, sub.period) == (
        ["2027-06-05", "2027-06-17"],
        [1040, 1000],
        ("2027-07-20", "2027-08-20"),
    )
    assert (
        "only while the subscription is in its trial"
        in shop.refused("PATCH", sub.path, {"trialEnd": "2027-09-01"})[1]
    )


def test_a_trial_can_end_now_and_a_cancellation_moves_with_it(shop):
    plan = shop.plan(1000, 1)
    sub, leaving = shop.join(plan, trialDays=7), shop.join(plan, trialDays=7)
    shop.advance_to("2027-06-03")
    sub.report(40)
    assert (
        shop.refused("PATCH", sub.path, {"trialEnd": "2027-06-02"})[1] == "trialEnd must not be in the past"
    )
    assert shop.patch(sub.path, {"trialEnd": "2027-06-03"})["status"] == "ACTIVE"
    assert (sub.charges, sub.period) == ([1040], ("2027-06-03", "2027-07-03"))
    leaving.do("cancel")
    assert shop.patch(leaving.path, {"trialEnd": "2027-06-20"})["endsAt"][:10] == "2027-06-20"


def test_a_closing_invoice_has_usage_and_a_share_of_the_commitment(shop):
    coupon = shop.coupon("PERCENTAGE", 10, duration="FOREVER")
    sub = shop.join(shop.plan(1000, 1, minimumCommitment=3000), shop.german(), couponCode=coupon)
    sub.report(400)
    sub.do("charges", description="Export", amount=100)
    shop.advance_to("2027-06-11")
    assert sub.do("cancel", **CLOSE)["status"] == "CANCELLED"
    assert sub.last_lines == [
        ("units", 400),
        ("Export", 100),
        ("Minimum commitment", 600),
        (f"Coupon {coupon}", -100),
    ]
    assert (sub.invoices[-1]["kind"], sub.charges, sub.forgone) == ("CLOSING", [1071, 1190], [])
    assert sub.void() == (1, 0)


def test_a_closing_invoice_that_fails_is_retried_and_a_held_one_stays_open(shop):
    sub = shop.join(shop.plan(1000, 1))
    sub.report(500)
    sub.card_declines()
    shop.advance_to("2027-07-01T06:00:00Z")
    sub.report(250)
    sub.do("cancel", **CLOSE)
    sub.card_works()
    shop.advance_to("2027-07-09")
    assert (sub.bills[1:], sub.forgone) == ([("OPEN", 1500), ("PAID", 250)], [])


@pytest.mark.parametrize("state", ["trial", "paused", "grace"])
def test_closing_in_other_states(shop, state):
    shop.patch("", {"graceHours": 48})
    sub = shop.join(shop.plan(1000, 1, minimumCommitment=620), trialDays=60 * (state == "trial"))
    sub.report(500)
    if state == "paused":
        sub.do("pause")
    shop.advance_to("2027-07-02")
    sub.do("cancel", **CLOSE)
    assert (
        sub.bills
        == {
            "trial": [("PAID", 0), ("PAID", 500)],
            "paused": [("PAID", 1000), ("PAID", 620)],
            "grace": [("PAID", 1000), ("PAID", 1620), ("CARRIED", 20)],
        }[state]
    )


def test_a_charge_is_taxed_and_outside_caps_commitments_and_coupons(shop):
    coupon = shop.coupon("FIXED", 9000, duration="FOREVER")
    sub = shop.join(shop.plan(1000, 1, minimumCommitment=200), shop.german(), couponCode=coupon)
    shop.put(f"{sub.path}/limits", {"spendCap": 300})
    kept, deleted = (sub.do("charges", description="Set-up", amount=5000) for _ in range(2))
    shop.call("DELETE", f"{sub.path}/charges/{deleted['id']}")
    assert (sub.current["oneOffAmount"], sub.current["projectedTotal"]) == (5000, 5000)
    shop.advance_to("2027-08-01")
    assert sub.bills == [("PAID", 0), ("PAID", 5950), ("PAID", 0)]
    assert "is INVOICED" in shop.refused("DELETE", f"{sub.path}/charges/{kept['id']}")[1]
    assert [each["invoiceId"] for each in shop.listed(f"{sub.path}/charges")] == [sub.invoices[1]["id"]]
    assert sub.refund(1, lines=[2])["amount"] == 5950


def test_a_charge_invoiced_now_is_dunned_and_the_trial_goes_on(shop):
    sub = shop.join(shop.plan(1000, 1), shop.with_credit(300), trialDays=10)
    sub.card_declines()
    assert sub.do("charges", description="Set-up", amount=5000, invoiceNow=True)["status"] == "INVOICED"
    assert sub.status == "PAST_DUE"
    sub.card_works()
    shop.advance_to("2027-06-02")
    assert (sub.status, sub.charges) == ("TRIALING", [4700])


def test_a_charge_survives_a_reissue_and_an_undone_change_and_is_forgone_by_cancelling(shop):
    sub = shop.join(shop.plan(1000, 1))
    sub.do("charges", description="Set-up", amount=5000)
    sub.card_declines()
    sub.change(shop.plan(3000, 1))
    sub.card_works()
    sub.do("charges", description="Training", amount=70, invoiceNow=True)
    shop.post(f"/invoices/{sub.invoices[1]['id']}/void")
    sub.card_declines()
    shop.advance_to("2027-07-01")
    sub.report(25)
    sub.do("charges", description="Later", amount=900)
    sub.card_works()
    shop.advance_to("2027-07-02")
    sub.do("cancel", immediate=True)
    assert (sub.charges, sub.forgone) == ([1000, 70, 6025], [900])


def test_revoking_takes_what_is_left_and_nothing_brings_it_back(shop):
    sub = shop.join(shop.plan(1000, 1))
    grant = sub.grant(50_000)
    path = f"/customers/{sub.customer_id}/credits/{grant['id']}/revoke"
    shop.advance_to("2027-07-01")
    entry = shop.post(path)
    assert (entry["kind"], entry["amount"], entry["grantId"], sub.balance) == (
        "REVOKE",
        -49_000,
        grant["id"],
        0,
    )
    assert shop.refused("POST", path)[1] == "this grant has already been revoked"
    assert shop.refused("POST", path.replace(sub.customer_id, shop.customer()["id"]))[0] == 404
    sub.refund(1)
    shop.advance_to("2027-08-01")
    assert (sub.balance, sub.charges) == (0, [1000, 1000])


def test_a_coupon_once_for_each_customer(shop):
    plan, customer = shop.plan(2000), shop.customer()
    code = shop.coupon("PERCENTAGE", 50, maxUsesPerCustomer=1)
    body = {"customerId": customer["id"], "productId": plan["id"], "couponCode": code}
    answers = in_parallel(*[lambda: shop.send("POST", "/subscriptions", body).status_code] * 3)
    assert sorted(answers) == [201, 400, 400]
    (first,) = shop.listed("/subscriptions")
    shop.patch(f"/subscriptions/{first['id']}", {"couponCode": None})
    refusal = f"couponCode '{code}' can be used only once by each customer"
    assert shop.refused("PATCH", f"/subscriptions/{first['id']}", {"couponCode": code})[1] == refusal
    assert shop.join(plan, couponCode=code).charges == [1000]
    assert shop.listed("/coupons")[0]["timesUsed"] == 2


def test_checkouts_count_by_their_email_and_a_decline_uses_nothing(shop):
    plan, code = shop.plan(2000), shop.coupon("PERCENTAGE", 50, maxUsesPerCustomer=1)
    emails = ("a@example.com", "A@example.com")
    first, second = (
        f"{shop.public}/checkouts/{shop.checkout(plan, email=e, coupon_code=code)['id']}/pay" for e in emails
    )
    shop.send("POST", first, {"payment_method": "pm_card_declined"})
    shop.post(first, {"payment_method": "pm_card_ok"})
    assert "only once" in shop.refused("POST", second, {"payment_method": "pm_card_ok"})[1]
