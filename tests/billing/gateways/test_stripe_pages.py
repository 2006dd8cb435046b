from datetime import timedelta
from functools import partial
from itertools import permutations

import pytest
from django.utils import timezone

from billing.renewals.due_work import run_due
from tests.billing.gateways.rig import open_stripes_page
from tests.support.shop import in_parallel
from tests.support.visitor import Visitor

pytestmark = pytest.mark.ci


@pytest.mark.parametrize(
    "order", [*permutations(range(3), 1), None], ids=["return", "webhook", "sweep", "together"]
)
def test_the_subscription_starts_once_whoever_comes_first(live, stripe, order):
    url = live.checkout(live.product())["checkout_url"]
    page = open_stripes_page(url)
    assert (open_stripes_page(url), live.listed("/subscriptions")) == (page, [])
    stripe.pay_page(page)
    arrivals = [
        partial(Visitor().get, url),
        partial(stripe.send_event, live.webhook_url, stripe.events[-1]),
        partial(run_due, live.store.pk, timezone.now() + timedelta(minutes=5)),
    ]

    in_parallel(*(arrivals if order is None else [arrivals[order[0]]]))
    assert len(live.listed("/subscriptions")) == 1
    for arrive in arrivals:
        arrive()

    assert ([each["status"] for each in live.listed("/subscriptions")], stripe.charges) == (
        ["ACTIVE"],
        [1000],
    )
    assert [invoice["status"] for invoice in live.listed("/invoices")] == ["PAID"]
    assert "You are subscribed" in Visitor().get(url).text


def test_a_trial_only_saves_the_card_which_the_renewal_then_charges(live, stripe):
    url = live.checkout(live.product(trialDays=7), return_url="https://shop.example/thanks")["checkout_url"]
    stripe.pay_page(open_stripes_page(url))
    assert Visitor().get(url, allow_redirects=False).headers["Location"] == "https://shop.example/thanks"
    assert (live.listed("/subscriptions")[0]["status"], stripe.charges) == ("TRIALING", [])
    run_due(live.store.pk, timezone.now() + timedelta(days=7))
    assert stripe.charges == [1000]


def test_an_abandoned_page_is_closed_and_gives_its_coupon_back(live, stripe):
    coupon = live.post("/coupons", {"code": "ONE", "type": "FIXED", "value": 100, "maxUses": 1})
    page = open_stripes_page(live.checkout(live.product(), coupon_code="ONE")["checkout_url"])
    run_due(live.store.pk, timezone.now() + timedelta(minutes=31))
    assert (stripe.pay_page(page), live.get(f"/coupons/{coupon['id']}")["timesUsed"]) == (False, 0)


def test_a_customer_can_try_again_when_stripe_was_down(live, stripe):
    url = live.checkout(live.product())["checkout_url"]
    stripe.on_call = lambda name, moment: stripe.faults.update(create_session="500")
    assert "could not reach the payment provider" in Visitor().submit(url).text
    stripe.on_call, stripe.faults = lambda *_: None, {}
    assert stripe.pay_page(open_stripes_page(url))


def test_changing_the_card_in_the_portal_pays_the_failed_invoice(live, stripe):
    sub, customer = live.sign_up(live.customer(card=stripe.add_card("declined")), live.product()), Visitor()
    portal = customer.get(live.post(f"/customers/{sub.customer_id}/portal-sessions")["url"]).url
    stripe.pay_page(open_stripes_page(f"{portal}{sub.id}/card", customer))
    customer.get(f"{portal}{sub.id}/card")
    assert (sub.status, stripe.charges) == ("ACTIVE", [1000])
