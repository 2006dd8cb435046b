"""Refunds and disputes that begin or end on Stripe's side."""

from datetime import timedelta
from functools import partial

import pytest
from django.utils import timezone

from billing.models import Dispute
from billing.renewals.due_work import run_due
from tests.billing.gateways.rig import attention, mail, open_stripes_page, set_key
from tests.support.fake_stripe import OTHER_ACCOUNTS_KEY, SECRET_KEY
from tests.support.shop import in_parallel

pytestmark = pytest.mark.ci


@pytest.fixture
def sub(live, stripe):
    """With an invoice of 5000 that a card has paid."""
    live.listen()
    return live.sign_up(live.customer(card=stripe.add_card()), live.product(5000))


def sweep(live):
    run_due(live.store.pk, timezone.now() + timedelta(hours=2))


def order_status(sub):
    return sub.shop.get(f"/orders/{sub.invoices[0]['orderId']}")["status"]


def test_a_dashboard_refund_is_recorded_once(live, stripe, sub):
    stripe.refund(2000, reason="duplicate")
    sends = [partial(stripe.send_event, live.webhook_url, event) for event in stripe.events[-2:] * 2]
    assert in_parallel(*sends) == [200] * 4
    assert (sub.credit_notes, order_status(sub)) == ([("REFUND", 2000)], "REFUNDED")
    assert [each["reason"] for each in live.listed("/refunds")] == ["DUPLICATE"]
    assert live.events_fired("PAYMENT_REFUND") == ["PAYMENT_REFUNDED"]
    assert sub.refund()["amount"] == 3000


def test_a_refund_here_first_looks_for_one_that_we_have_not_heard_of(live, stripe, sub):
    stripe.refund(2000)
    assert [sub.refund(amount=2000)["status"], sub.refund()["amount"]] == ["COMPLETED", 1000]
    assert [each["amount"] for each in stripe.all("refund")] == [2000, 2000, 1000]


@pytest.mark.parametrize(
    ("end", "notes", "left"), [("succeeded", [("REFUND", 2000)], 3000), ("canceled", [], 5000)]
)
def test_a_pending_dashboard_refund_gets_its_credit_note_only_when_it_succeeds(
    live, stripe, sub, end, notes, left
):
    stripe.refunds_start = "pending"
    stripe.refund(2000)
    stripe.deliver(live.webhook_url)
    assert sub.credit_notes == []
    stripe.end_refund(end)
    sweep(live)
    assert (sub.credit_notes, sub.refund()["amount"]) == (notes, left)


def test_a_refund_that_fails_later_is_undone(live, stripe, sub):
    refund = sub.refund()
    stripe.end_refund("failed")
    for event in stripe.events[::-1] * 2:
        assert stripe.send_event(live.webhook_url, event) == 200
    failed = live.get(f"/refunds/{refund['id']}")
    assert (failed["status"], failed["failure"], order_status(sub)) == (
        "FAILED",
        "Stripe could not return the money: expired or canceled card.",
        "COMPLETED",
    )
    assert sub.credit_notes == [("REFUND", 5000), ("REVERSAL", -5000)]
    assert live.events_fired("PAYMENT_REFUND") == ["PAYMENT_REFUNDED", "PAYMENT_REFUND_FAILED"]
    assert ("Refunds that failed" in attention(live), len(mail(live, to_operators=True))) == (True, 1)
    assert (sub.refund()["amount"], attention(live)) == (5000, "")


def test_a_failed_refund_takes_back_only_its_money_with_that_moneys_tax(live, stripe):
    live.put("/tax-rates/DE", {"rate": "0.19"})
    customer = live.customer(card=stripe.add_card(), billing={"country": "DE"})
    live.post(f"/customers/{customer['id']}/credits", {"amount": 1190, "currency": "USD"})
    sub = live.sign_up(customer, live.product(5000))
    sub.refund()
    stripe.end_refund("failed")
    stripe.deliver(live.webhook_url)
    notes = [(each["amount"], each["taxAmount"]) for each in live.listed("/credit-notes")]
    assert (notes, sub.balance) == ([(5950, 950), (-4760, -760)], 1190)
    again = sub.refund()
    assert (again["amount"], again["creditAmount"]) == (4760, 0)


@pytest.mark.parametrize("edit", ["added to", "erased"])
@pytest.mark.parametrize("heard", [True, False], ids=["webhook", "sweep"])
def test_a_refund_whose_metadata_was_edited_is_paid_once(live, stripe, sub, edit, heard):
    stripe.faults["create_refund"] = "drop"
    assert sub.refund(amount=1000)["status"] == "PENDING"
    (made,) = stripe.all("refund")
    made["metadata"] = {"ticket": "7", **(made["metadata"] if edit == "added to" else {})}
    stripe.expire_keys()
    stripe.deliver(live.webhook_url) if heard else sweep(live)
    assert (len(stripe.all("refund")), sub.credit_notes) == (1, [("REFUND", 1000)])


def test_a_dashboard_refund_takes_the_place_of_ours_that_never_arrived(live, stripe, sub):
    stripe.faults["create_refund"] = 429
    ours = sub.refund()
    stripe.refund(2000)
    assert stripe.deliver(live.webhook_url) == {200}
    assert (live.get(f"/refunds/{ours['id']}")["status"], sub.credit_notes) == ("FAILED", [("REFUND", 2000)])


def test_a_refund_waits_for_the_right_key(live, stripe, sub):
    set_key(live, OTHER_ACCOUNTS_KEY)
    assert (sub.refund()["status"], "will not make refunds" in attention(live)) == ("PENDING", True)
    set_key(live, SECRET_KEY)
    run_due(live.store.pk, timezone.now())
    assert (sub.credit_notes, attention(live)) == ([("REFUND", 5000)], "")


@pytest.mark.parametrize(("paid", "notes"), [(True, [("REFUND", 5000)]), (False, [])])
def test_an_operator_settles_a_refund_that_gets_no_answer(live, stripe, sub, paid, notes):
    set_key(live, OTHER_ACCOUNTS_KEY)
    settled = live.post(f"/refunds/{sub.refund()['id']}/settle", {"paid": paid, "reason": "Looked"})
    assert (settled["status"], sub.credit_notes) == ("COMPLETED" if paid else "FAILED", notes)


def test_a_dashboard_refund_of_what_has_gone_back_as_unused_time_is_named(live, stripe, sub):
    sub.change(live.product(1000))
    ((_, unused),) = sub.credit_notes
    stripe.refund(5000)
    assert stripe.deliver(live.webhook_url) == {200}
    assert sum(amount for _, amount in sub.credit_notes) == 5000
    assert [each["amount"] for each in live.listed("/refunds")] == [5000]
    (warning,) = mail(live, to_operators=True)
    assert f"took ${unused / 100:.2f} more than was left" in warning.text
    assert "Mismatches with Stripe: 1" in attention(live)


def test_a_lost_dispute_is_money_gone_until_it_is_won_after_all(live, stripe, sub):
    told = len(mail(live, to_operators=False))
    stripe.dispute("lost")
    stripe.deliver(live.webhook_url)
    assert (sub.credit_notes, order_status(sub)) == ([("CHARGEBACK", 5000)], "CHARGEBACK")
    assert "no payment left" in live.refused("POST", f"/refunds/orders/{sub.invoices[0]['id']}", {})[1]
    preview = sub.do("change/preview", quantity=2)
    assert (preview["unusedTime"], len(mail(live, to_operators=False))) == (0, told)

    stripe.dispute("won")
    stripe.deliver(live.webhook_url)
    assert (sub.credit_notes[1:], sub.refund()["amount"]) == ([("REVERSAL", -5000)], 5000)


def test_a_refund_that_fails_after_a_lost_dispute_is_not_there_to_refund_again(live, stripe, sub):
    sub.refund(amount=2000)
    stripe.dispute("lost")
    stripe.deliver(live.webhook_url)
    assert "Mismatches with Stripe: 1" in attention(live)
    stripe.end_refund("failed")
    stripe.deliver(live.webhook_url)
    assert sub.credit_notes == [
        ("REFUND", 2000),
        ("CHARGEBACK", 3000),
        ("REVERSAL", -2000),
        ("CHARGEBACK", 2000),
    ]
    assert "Mismatches" not in attention(live)


@pytest.mark.parametrize("news", ["dispute", "refund"])
def test_word_that_comes_before_its_payments_is_not_dropped(live, stripe, news):
    live.listen()
    stripe.pay_page(open_stripes_page(live.checkout(live.product(900))["checkout_url"]))
    stripe.dispute("needs_response") if news == "dispute" else stripe.refund(900)
    assert stripe.send_event(live.webhook_url, stripe.events[-1]) == 200
    counts = Dispute.objects.filter(store=live.store, is_open=True).count(), len(live.listed("/refunds"))
    assert counts == ((1, 0) if news == "dispute" else (0, 1))
    stripe.deliver(live.webhook_url)
    assert live.events_fired("PAYMENT_DISPUTED") == ["PAYMENT_DISPUTED"] * (news == "dispute")


def test_an_event_that_cannot_be_followed_up_is_refused_so_that_stripe_sends_it_again(live, stripe, sub):
    stripe.refund(2000)
    stripe.faults["list_refunds"] = "500"
    assert [stripe.send_event(live.webhook_url, stripe.events[-1]) for _ in range(2)] == [503, 200]
