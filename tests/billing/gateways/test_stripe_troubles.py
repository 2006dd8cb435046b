"""Errors that are not the card's fault, and payments that stay unknown."""

import typing
from datetime import timedelta

import pytest
import stripe as sdk
from django.utils import timezone

from billing.gateways.selection import stripe_gateway
from billing.gateways.stripe.errors import ERRORS_BY_FAULT
from billing.models import Attempt, StripeAccount
from billing.renewals.due_work import run_due
from catalog.foundation.refusals import WrongState
from catalog.stores.models import AuditEntry
from tests.billing.gateways.rig import Renewal, attention, mail, metric, open_stripes_page, set_key
from tests.support.admin import logged_in, make_operator
from tests.support.fake_stripe import OTHER_ACCOUNTS_KEY, SECRET_KEY
from tests.support.stripe_account import Refused
from tests.support.visitor import Visitor, link_in

pytestmark = pytest.mark.ci

MERCHANTS = {
    "may not charge": Refused(400, "testmode_charges_only"),
    "no code": Refused(400, None, message="Your account cannot make charges."),
    "a code of tomorrow": Refused(400, "something_new"),
    "402 that is no card error": Refused(402, "account_closed"),
    "402 with no code": Refused(402, None),
    "404": Refused(404, "resource_missing"),
    "401": 401,
    "403": 403,
}


def test_every_sorted_code_is_one_that_stripe_documents():
    hint = sdk.PaymentIntent.LastPaymentError.__annotations__
    documented = {
        word
        for field in ("code", "type")
        for each in typing.get_args(hint[field])
        for word in (typing.get_args(each) or [each])
    }
    signs = [sign for signs in ERRORS_BY_FAULT.values() for sign in signs]
    assert len(signs) == len(set(signs))
    assert {sign for sign in signs if isinstance(sign, str)} - documented == {""}


@pytest.mark.parametrize("step", ["create_intent", "confirm"])
@pytest.mark.parametrize("error", MERCHANTS.values(), ids=MERCHANTS)
def test_the_merchants_error_duns_nobody_and_tells_the_operators_once(live, stripe, step, error):
    live.patch("", {"retryHours": []})
    live.listen()
    renewal = Renewal(live, stripe)
    told = len(mail(live, to_operators=False))
    stripe.on_call = lambda *now: now == (step, "before") and stripe.faults.update({step: error})
    for days in (0, 1, 6):
        renewal.run(days=days)

    assert (renewal.sub.status, renewal.sub.read()["retryCount"]) == ("ACTIVE", 0)
    assert (len(mail(live, to_operators=False)), live.events_fired("PAYMENT_FAILED")) == (told, [])
    (warning,) = mail(live, to_operators=True)
    assert "Stripe answered 40" in warning.text
    assert "Stripe will not charge saved cards. Stripe" in attention(live)
    assert "sk_test" not in warning.text + attention(live)
    assert metric("gateway_troubles") >= 1

    stripe.on_call = lambda *_: None
    renewal.run(days=7)
    assert (stripe.charges, renewal.sub.bills[1:]) == ([1000, 1500], [("PAID", 1500)])
    assert (attention(live), live.get("/gateways/stripe")["troubles"]) == ("", [])


def test_with_another_accounts_key_billing_goes_on_and_is_collected_when_the_key_is_mended(live, stripe):
    live.patch("", {"retryHours": []})
    first, second = Renewal(live, stripe), Renewal(live, stripe)
    set_key(live, OTHER_ACCOUNTS_KEY)
    second.run()
    assert "Invoices that wait for Stripe: 2" in attention(live)
    with pytest.raises(WrongState, match="does not have this store's saved cards"):
        stripe_gateway(live.store).test_connection()
    second.run(days=32)
    assert first.sub.bills == [("PAID", 1000), ("OPEN", 1500), ("OPEN", 1000)]

    set_key(live, SECRET_KEY)
    run_due(live.store.pk, timezone.now())
    assert sorted(stripe.charges) == [1000] * 4 + [1500] * 2
    assert (len(mail(live, to_operators=True)), attention(live)) == (1, "")


def test_blocked_charges_are_tried_less_and_less_often_and_one_that_passes_brings_the_rest(live, stripe):
    first, second = Renewal(live, stripe), Renewal(live, stripe)
    stripe.charges_enabled = False
    for minutes in range(8):
        second.run(minutes=minutes)
    assert first.sub.row.attempts.filter(status="BLOCKED").count() == 4  # After 0, 1, 3 and 7 minutes.
    stripe.charges_enabled = True
    live.post(f"/invoices/{first.sub.invoices[1]['id']}/retry")
    second.run(minutes=8)
    assert stripe.charges == [1000, 1000, 1500, 1500]


def test_a_blocked_retry_keeps_its_place_in_the_schedule(live, stripe):
    live.patch("", {"retryHours": [24]})
    renewal = Renewal(live, stripe, "declined")
    renewal.run()
    stripe.charges_enabled = False
    renewal.run(days=1)
    renewal.run(days=5)
    assert (renewal.sub.status, renewal.sub.read()["retryCount"]) == ("PAST_DUE", 1)
    stripe.charges_enabled = True
    renewal.run(days=6)
    assert renewal.sub.status == "CANCELLED"


def test_a_blocked_change_is_not_undone_and_a_blocked_invoice_outlives_a_cancellation(live, stripe):
    live.patch("", {"retryHours": []})
    changed, cancelled = Renewal(live, stripe), Renewal(live, stripe)
    stripe.charges_enabled = False
    changed.sub.change(quantity=3)
    cancelled.run()
    cancelled.sub.do("cancel", immediate=True)
    stripe.charges_enabled = True
    cancelled.run(days=1)
    assert {status for status, _ in changed.sub.bills} == {"PAID"}
    assert (changed.sub.bills[-1], cancelled.sub.bills[-1]) == (("PAID", 3500), ("PAID", 1500))


def test_a_store_whose_keys_are_gone_duns_nobody(live, stripe):
    renewal = Renewal(live, stripe)
    StripeAccount.objects.filter(store=live.store).delete()
    renewal.run()
    assert (renewal.sub.status, len(mail(live, to_operators=True))) == ("ACTIVE", 1)


def test_the_connection_test_names_an_account_that_may_not_charge(live, stripe):
    assert stripe_gateway(live.store).test_connection() == "Stripe accepts the key, in test mode."
    renewal = Renewal(live, stripe)
    stripe.charges_enabled = False
    renewal.run()
    answer = logged_in(make_operator(live)).post(f"/admin/stores/store/{live.store.pk}/do/test/").text
    assert ("may not take live charges" in answer, "testmode_charges_only" in answer) == (True, True)


def test_with_no_support_address_the_managers_are_mailed(live, stripe):
    live.patch("", {"supportEmail": ""})
    for role in ("MANAGER", "VIEWER"):
        user = make_operator(live, role)
        user.email = f"{role}@store.example"
        user.save()
    renewal = Renewal(live, stripe)
    stripe.charges_enabled = False
    renewal.run()
    warned = [each.to for each in mail(live, to_operators=False) if "refusing" in each.subject]
    assert warned == ["manager@store.example"]


@pytest.mark.parametrize("trial", [{}, {"trialDays": 7}])
def test_a_page_opens_on_an_account_with_managed_payments(live, stripe, trial):
    stripe.managed_payments = True
    assert stripe.pay_page(open_stripes_page(live.checkout(live.product(**trial))["checkout_url"]))


def test_why_a_page_was_refused_is_for_the_operator_alone(live, stripe):
    url = live.checkout(live.product())["checkout_url"]
    stripe.charges_enabled = False
    shown = Visitor().submit(url).text
    assert ("could not open its page" in shown, "testmode" in shown) == (True, False)
    assert "testmode_charges_only" in Attempt.objects.get(store=live.store).message
    assert "will not open its payment page" in attention(live)
    stripe.charges_enabled = True
    open_stripes_page(url)
    assert attention(live) == ""


@pytest.mark.parametrize("card", ["declined", "stolen"])
@pytest.mark.parametrize("lost", ["cancel", "confirm", "confirm, and staff cancel"])
def test_a_lost_reply_loses_nothing_of_a_decline(live, stripe, card, lost):
    renewal = Renewal(live, stripe, card)
    stripe.faults[lost.partition(",")[0]] = "drop"
    renewal.run()
    if "staff" in lost:
        stripe.cancel({}, stripe.all("payment_intent")[-1])
    renewal.run(minutes=1)
    attempt = renewal.sub.row.attempts.latest("pk")
    assert (attempt.status, attempt.code, attempt.card.declined_for_good) == (
        "DECLINED",
        {"declined": "insufficient_funds", "stolen": "stolen_card"}[card],
        card == "stolen",
    )
    assert "Your card was declined." in renewal.last_email


def test_an_intent_that_staff_cancel_before_the_card_is_tried_is_no_decline(live, stripe):
    renewal = Renewal(live, stripe)
    stripe.faults["confirm"] = 429
    renewal.run()
    stripe.cancel({}, stripe.all("payment_intent")[-1])
    renewal.run(minutes=1)
    assert (renewal.sub.status, mail(live, to_operators=True)) == ("ACTIVE", [])
    renewal.run(minutes=2)
    assert stripe.charges == [1000, 1500]


@pytest.mark.parametrize("heard", [True, False], ids=["by webhook", "at the charge"])
@pytest.mark.parametrize("removal", ["delete_customer", "detach"])
def test_a_customer_whose_card_was_removed_is_asked_for_another(live, stripe, removal, heard):
    renewal = Renewal(live, stripe)
    getattr(stripe, removal)(renewal.card)
    if heard:
        assert stripe.deliver(live.webhook_url) == {200}
    renewal.run()
    assert (renewal.sub.status, mail(live, to_operators=True)) == ("PAST_DUE", [])
    assert stripe.calls.count("create_intent") == (0 if heard else 1)

    link = link_in(renewal.last_email)
    stripe.pay_page(open_stripes_page(link))
    Visitor().get(link)
    renewal.run(days=32)
    row = renewal.sub.row
    assert (stripe.charges, row.customer.default_card) == ([1000, 1500, 1000], row.card)


def test_a_customer_deleted_after_a_decline_can_change_their_card(live, stripe):
    renewal, customer = Renewal(live, stripe, "declined"), Visitor()
    renewal.run()
    stripe.delete_customer(renewal.card)
    portal = customer.get(live.post(f"/customers/{renewal.sub.customer_id}/portal-sessions")["url"]).url
    stripe.pay_page(open_stripes_page(f"{portal}{renewal.sub.id}/card", customer))
    customer.get(f"{portal}{renewal.sub.id}/card")
    row = renewal.sub.row
    assert (row.status, stripe.charges, row.customer.default_card) == ("ACTIVE", [1000, 1500], row.card)


def test_a_new_secret_key_keeps_the_webhook_secret(live, stripe):
    Renewal(live, stripe)
    set_key(live, SECRET_KEY)
    logged_in(make_operator(live)).post(
        f"/admin/stores/store/{live.store.pk}/do/stripe/", {"secret_key": SECRET_KEY}
    )
    assert stripe.deliver(live.webhook_url) == {200}


def stuck(live, stripe, fault):
    """A renewal whose confirm got no answer, after which the store was given another account's key."""
    renewal = Renewal(live, stripe)
    stripe.faults["confirm"] = fault
    renewal.run()
    set_key(live, OTHER_ACCOUNTS_KEY)
    renewal.run(days=3)
    renewal.attempt = renewal.sub.row.attempts.latest("pk")
    assert (renewal.attempt.status, renewal.sub.bills[-1]) == ("UNKNOWN", ("OPEN", 1500))
    return renewal


def test_an_operator_settles_an_unknown_payment_as_paid(live, stripe):
    renewal = stuck(live, stripe, "drop")
    page, operator = f"/admin/billing/attempt/{renewal.attempt.pk}/do/paid/", logged_in(make_operator(live))
    assert "required" in operator.post(page, {"reason": " "}).text
    assert logged_in(make_operator(live, "VIEWER")).post(page, {"reason": "x"}).status_code == 403
    operator.post(page, {"reason": "Seen in the old account"})
    assert renewal.sub.bills[-1] == ("PAID", 1500)
    assert AuditEntry.objects.filter(store=live.store).latest("pk").details == {
        "reason": "Seen in the old account"
    }

    set_key(live, SECRET_KEY)
    assert renewal.sub.refund(1)["status"] == "COMPLETED"
    assert stripe.charges == [1000, 1500]


def test_a_payment_settled_as_not_paid_is_charged_again_with_no_retry_used(live, stripe):
    renewal = stuck(live, stripe, 429)
    path, verdict = f"/payments/{renewal.attempt.public_id}/settle", {"paid": False, "reason": "Not there"}
    assert live.post(path, verdict)["status"] == "CANCELLED"
    assert AuditEntry.objects.filter(store=live.store).latest("pk").details["reason"] == "Not there"
    assert "only one whose outcome is unknown" in live.refused("POST", path, verdict)[1]
    set_key(live, SECRET_KEY)
    renewal.run(days=4)
    assert (stripe.charges, renewal.sub.read()["retryCount"]) == ([1000, 1500], 0)


def test_stripes_own_word_comes_before_the_operators(live, stripe):
    renewal = Renewal(live, stripe)
    stripe.faults["confirm"] = "drop"
    renewal.run()
    path = f"/payments/{renewal.sub.row.attempts.latest('pk').public_id}/settle"
    assert "is SUCCEEDED" in live.refused("POST", path, {"paid": False, "reason": "A guess"})[1]
    assert stripe.charges == [1000, 1500]


def test_a_checkout_settled_as_paid_starts_its_subscription(live, stripe):
    url = live.checkout(live.product())["checkout_url"]
    stripe.pay_page(open_stripes_page(url))
    set_key(live, OTHER_ACCOUNTS_KEY)
    run_due(live.store.pk, timezone.now() + timedelta(hours=1))
    live.post(
        f"/payments/{Attempt.objects.get(store=live.store).public_id}/settle",
        {"paid": True, "reason": "Seen"},
    )
    assert [(each["status"], each["total"]) for each in live.listed("/invoices")] == [("PAID", 1000)]
