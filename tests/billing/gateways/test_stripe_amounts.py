"""Amounts that Stripe does not take."""

import pytest

from tests.billing.gateways.rig import Renewal, mail, open_stripes_page
from tests.support.visitor import Visitor

pytestmark = pytest.mark.ci


def test_odd_fils_are_carried_to_the_next_invoice(live, stripe):
    renewal = Renewal(live, stripe, base=5124, currency="KWD")
    renewal.run()
    assert stripe.charges == [5120, 5620]
    assert [(each["total"], each["carriedAmount"], each["carriedOn"]) for each in renewal.sub.invoices] == [
        (5124, 0, 4),
        (5628, 4, 8),
    ]
    assert "payment of KWD 5.620" in renewal.last_email
    assert "the last KWD 0.008" in renewal.last_email
    renewal.sub.do("cancel", immediate=True)
    assert renewal.sub.forgone == [8]


def test_ariary_are_sent_whole(live, stripe):
    renewal = Renewal(live, stripe, base=512_345, currency="MGA")
    assert (stripe.charges, renewal.sub.invoices[0]["carriedOn"]) == ([5123], 45)
    assert (renewal.sub.refund()["amount"], stripe.all("refund")[0]["amount"]) == (512_300, 5123)


def test_a_checkout_with_odd_fils_is_paid(live, stripe):
    url = live.checkout(live.product(5124, currency="KWD"))["checkout_url"]
    stripe.pay_page(open_stripes_page(url))
    Visitor().get(url)
    (invoice,) = live.listed("/invoices")
    assert (stripe.charges, invoice["status"], invoice["carriedOn"]) == ([5120], "PAID", 4)


def test_a_refund_in_fils_must_be_one_that_can_be_sent(live, stripe):
    sub = Renewal(live, stripe, base=5124, currency="KWD").sub
    path = f"/refunds/orders/{sub.invoices[0]['id']}"
    assert "must be a multiple of 10" in live.refused("POST", path, {"amount": 1001})[1]
    assert [sub.refund(amount=1000)["amount"], sub.refund()["amount"]] == [1000, 4120]


def test_odd_fils_of_a_whole_line_go_back_as_credit(live, stripe):
    renewal = Renewal(live, stripe, base=5124, currency="KWD")
    renewal.run()
    refund = renewal.sub.refund(1, lines=[0])
    assert (refund["status"], refund["amount"], refund["creditAmount"]) == ("COMPLETED", 5120, 4)


def test_less_than_one_step_is_carried_whole(live, stripe):
    assert (Renewal(live, stripe, base=7, currency="KWD").sub.bills, stripe.charges) == ([("CARRIED", 7)], [])


def test_a_checkout_under_the_converted_minimum_saves_the_card_and_carries_the_amount(live, stripe):
    live.listen()
    stripe.minimum = 700
    coupon = live.post("/coupons", {"code": "ONE", "type": "PERCENTAGE", "value": 25, "maxUses": 1})
    url = live.checkout(live.product(400, currency="KRW"), coupon_code="ONE")["checkout_url"]
    stripe.pay_page(open_stripes_page(url))
    assert "You are subscribed" in Visitor().get(url).text
    assert [(each["status"], each["total"]) for each in live.listed("/invoices")] == [("CARRIED", 300)]
    assert (live.events_fired("PAYMENT_"), live.get(f"/coupons/{coupon['id']}")["timesUsed"]) == (
        ["PAYMENT_PENDING"],
        1,
    )


@pytest.mark.parametrize("currency", ["KRW", "ARS", "COP", "IDR", "ILS", "PHP", "RUB", "ZAR"])
def test_a_sandbox_has_stripes_minimums(shop, currency):
    assert shop.sign_up(product=shop.product(30, currency=currency)).bills == [("CARRIED", 30)]


def test_an_amount_that_stripe_finds_too_large_is_held(live, stripe):
    sub = Renewal(live, stripe, base=15_000_000, currency="ISK").sub
    assert (sub.bills, sub.status, sub.read()["retryCount"]) == ([("HELD", 15_000_000)], "ACTIVE", 0)
    assert mail(live, to_operators=False) == []
    assert live.post(f"/invoices/{sub.invoices[0]['id']}/mark-paid", {})["status"] == "PAID"
