import multiprocessing
import time

import pytest
import stripe as sdk

from billing.gateways.stripe.client import client_for
from billing.models import Dispute
from billing.renewals.after_restore import park_possibly_charged
from billing.renewals.due_work import run_due
from subscriptions.models import Email
from tests.billing.gateways.rig import Renewal
from tests.support import doomed_worker
from tests.support.visitor import Visitor, link_in

pytestmark = pytest.mark.ci


def test_a_renewal_creates_the_intent_then_confirms_it(live, stripe):
    renewal = Renewal(live, stripe)
    renewal.run()
    assert (stripe.calls, stripe.charges) == (["create_intent", "retrieve", "confirm"], [1000, 1500])


@pytest.mark.parametrize("recovery", [{"minutes": 1}, {"hours": 25}], ids=["at once", "25 hours later"])
@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize("step", ["create_intent", "retrieve", "confirm"])
def test_a_worker_killed_at_any_step_leaves_exactly_one_charge(live, stripe, step, moment, recovery):
    renewal, context = Renewal(live, stripe), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([doomed_worker.__name__])
    worker = context.Process(target=doomed_worker.work, args=(stripe.url, renewal.store.pk, renewal.at))

    def kill(*now):
        if now == (step, moment):
            stripe.on_call = lambda *_: None
            worker.kill()
            if moment == "before":
                raise ConnectionAbortedError  # The request never arrives.

    stripe.on_call = kill
    worker.start()
    worker.join()
    assert (worker.exitcode, renewal.sub.bills[-1]) == (-9, ("OPEN", 1500))

    if "hours" in recovery:
        stripe.expire_keys()
    renewal.run(**recovery)
    renewal.run(days=6)

    assert (stripe.charges, renewal.sub.bills[-1]) == ([1000, 1500], ("PAID", 1500))


@pytest.mark.parametrize("step", ["create_intent", "confirm"])
@pytest.mark.parametrize("fault", ["drop", "500", "500 after", 409, 429, 401])
def test_a_fault_is_unknown_and_uses_up_no_retry(live, stripe, step, fault):
    renewal = Renewal(live, stripe)
    stripe.faults[step] = fault
    renewal.run()
    assert (renewal.sub.status, renewal.sub.read()["retryCount"], renewal.sub.bills[-1]) == (
        "ACTIVE",
        0,
        ("OPEN", 1500),
    )
    renewal.run(minutes=1)
    assert (stripe.charges, renewal.sub.bills[-1]) == ([1000, 1500], ("PAID", 1500))


def test_processing_waits_beyond_the_first_retry(live, stripe):
    live.listen()
    renewal = Renewal(live, stripe, "processing")
    for hours in (0, 25, 26):
        renewal.run(hours=hours)
    assert (stripe.calls.count("create_intent"), live.events_fired().count("PAYMENT_PROCESSING")) == (1, 1)
    stripe.finish_processing()
    renewal.run(hours=27)
    assert (stripe.charges, renewal.sub.bills[-1]) == ([1000, 1500], ("PAID", 1500))


def test_a_declined_intent_is_cancelled_before_the_retry_makes_another(live, stripe):
    renewal = Renewal(live, stripe, "declined")
    renewal.run()
    stripe.behaviour[renewal.card] = "ok"
    stripe.expire_keys()
    renewal.run(hours=24)
    assert [intent["status"] for intent in stripe.all("payment_intent")] == [
        "succeeded",
        "canceled",
        "succeeded",
    ]


def test_a_card_declined_for_good_is_not_sent_again_and_dunning_runs_out(live, stripe):
    renewal = Renewal(live, stripe, "stolen")
    for day in range(5):
        renewal.run(days=day)
    assert (stripe.calls.count("create_intent"), renewal.sub.status, renewal.sub.bills[-1]) == (
        1,
        "CANCELLED",
        ("UNCOLLECTIBLE", 1500),
    )


def authentication_needed(live, stripe):
    """The signup's charge needs authentication, and the customer has opened Stripe's page from the email."""
    sub = live.sign_up(live.customer(card=stripe.add_card("3ds")), live.product())
    link = link_in(Email.objects.filter(store=live.store).latest("pk").text)
    sub.page = Visitor().submit(link, follow=False).headers["Location"]
    sub.retry_at = sub.row.invoices.get().retry_at
    stripe.behaviour = dict.fromkeys(stripe.behaviour, "ok")
    return sub


def test_a_retry_never_charges_beside_a_payment_made_from_the_link(live, stripe):
    sub = authentication_needed(live, stripe)
    assert stripe.pay_page(sub.page)
    run_due(live.store.pk, sub.retry_at)
    assert (stripe.charges, sub.status, sub.row.card is not None) == ([1000], "ACTIVE", True)


def test_the_links_page_is_closed_before_a_retry_charges(live, stripe):
    sub = authentication_needed(live, stripe)
    run_due(live.store.pk, sub.retry_at)
    assert (stripe.pay_page(sub.page), stripe.charges, sub.status) == (False, [1000], "ACTIVE")


def test_a_customer_who_pays_just_as_the_page_is_closed_is_charged_once(live, stripe):
    sub = authentication_needed(live, stripe)
    stripe.on_call = lambda *now: now == ("expire", "before") and stripe.pay_page(sub.page)
    run_due(live.store.pk, sub.retry_at)
    assert (stripe.charges, stripe.calls.count("create_intent"), sub.status) == ([1000], 1, "ACTIVE")


def test_an_amount_under_stripes_own_minimum_is_carried(live, stripe):
    renewal = Renewal(live, stripe)
    stripe.minimum = 2000
    renewal.run()
    renewal.run(days=31)
    assert (renewal.sub.bills[1:], stripe.charges) == ([("CARRIED", 1500), ("PAID", 2500)], [1000, 2500])


@pytest.mark.parametrize(
    ("currency", "sent"), [("JPY", 1000), ("ISK", 100_000), ("HUF", 20_000), ("KWD", 1000)]
)
def test_currency_exponents(live, stripe, currency, sent):
    Renewal(live, stripe, base=20_000 if currency == "HUF" else 1000, currency=currency)
    assert stripe.charges == [sent]


def test_a_payment_of_another_amount_is_never_taken_as_paid(live, stripe):
    renewal = Renewal(live, stripe, "processing")
    renewal.run()
    stripe.finish_processing()
    stripe.all("payment_intent")[-1]["amount_received"] = 15
    live_answer = stripe.send_event(live.webhook_url, stripe.events[-1])
    assert (live_answer, renewal.sub.bills[-1], renewal.sub.row.attempts.latest("pk").code) == (
        200,
        ("OPEN", 1500),
        "mismatch",
    )


def test_a_refund_whose_reply_is_lost_is_made_once_even_after_its_key_expires(live, stripe):
    renewal = Renewal(live, stripe)
    stripe.faults["create_refund"] = "drop"
    refund = live.post(f"/refunds/orders/{renewal.sub.invoices[0]['id']}", {"amount": 300})
    assert (refund["status"], refund["creditNoteId"]) == ("PENDING", None)
    stripe.expire_keys()
    renewal.run(days=-20)
    assert live.get(f"/refunds/{refund['id']}")["status"] == "COMPLETED"
    assert (
        [r["amount"] for r in stripe.all("refund")],
        [n["amount"] for n in live.listed("/credit-notes")],
    ) == ([300], [300])


def test_disputes_in_any_order_end_as_stripe_has_them(live, stripe):
    live.listen()
    sub = Renewal(live, stripe).sub
    stripe.dispute("needs_response")
    stripe.send_event(live.webhook_url, stripe.events[-1])
    assert Dispute.objects.get(store=live.store).is_open
    stripe.dispute("lost")
    for event in stripe.events[::-1] * 2:
        assert stripe.send_event(live.webhook_url, event) == 200
    assert live.events_fired("PAYMENT_DISPUTE") == ["PAYMENT_DISPUTED", "PAYMENT_DISPUTE_LOST"]
    assert live.get(f"/orders/{sub.invoices[0]['orderId']}")["status"] == "CHARGEBACK"


def test_a_webhook_must_be_signed_recent_and_of_our_mode(live, stripe):
    Renewal(live, stripe)
    event, url = stripe.events[-1], live.webhook_url
    statuses = [
        stripe.send_event(url, event, secret="whsec_other"),
        stripe.send_event(url, event, timestamp=int(time.time()) - 400),
        stripe.send_event(url, event | {"livemode": True}),
        stripe.send_event(url, event),
    ]
    assert statuses == [400, 400, 400, 200]


def test_a_live_store_never_accepts_a_sandbox_card(live, stripe):
    path = f"/customers/{live.customer(card=None)['id']}/payment-methods"
    assert "sandbox card" in live.refused("POST", path, {"paymentMethod": "pm_card_ok"})[1]
    assert stripe.calls == []


def test_the_fake_refuses_a_parameter_that_the_sdk_does_not_have(live, stripe):
    with pytest.raises(sdk.InvalidRequestError, match="parameter_unknown"):
        client_for(live.store.stripe_account).v1.payment_intents.create({"payment_method_types": ["card"]})


def test_after_a_restore_an_overdue_renewal_waits_for_an_operator(live, stripe, shop):
    renewal, yearly = Renewal(live, stripe), Renewal(live, stripe, billingInterval="YEARLY")
    in_a_sandbox = shop.sign_up(shop.customer(card=None), shop.product())

    park_possibly_charged(renewal.at)
    renewal.run()

    assert stripe.charges == [1000, 1000]
    assert "restored from a backup" in renewal.sub.read()["parkedReason"]
    assert [sub.read()["parkedReason"] for sub in (yearly.sub, in_a_sandbox)] == [None, None]
    renewal.sub.do("unpark")
    renewal.run()
    assert stripe.charges == [1000, 1000, 1500]
