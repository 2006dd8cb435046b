import io
import random
from datetime import timedelta

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from billing.models import Attempt, CreditNote, Invoice, Mismatch, Refund, StripeAccount
from billing.payments.reconciliation import Reconciliation, reconcile_next_store
from billing.renewals.due_work import run_due
from tests.billing.gateways.rig import Renewal, attention, mail, open_stripes_page, set_key
from tests.support.admin import logged_in, make_operator
from tests.support.fake_stripe import OTHER_ACCOUNTS_KEY, SECRET_KEY
from tests.support.stripe_account import Refused

pytestmark = pytest.mark.ci


def reconcile(live, *options):
    """Whether it ended well, and its lines."""
    out = io.StringIO()
    try:
        call_command("reconcile", "--store", live.id, *options, stdout=out)
    except CommandError as error:
        return False, [*out.getvalue().splitlines(), str(error)]
    return True, out.getvalue().splitlines()


def strangers_payment(stripe, **fields):
    intent = stripe.new("payment_intent", "pi", amount=700, currency="usd", **fields)
    stripe.succeed(intent)
    return intent


def test_it_records_all_that_no_webhook_told_us_on_every_page(live, stripe):
    refunded, failed, disputed = (Renewal(live, stripe, base=5000).sub for _ in range(3))
    failed.refund()
    stripe.end_refund("failed")
    stripe.refund(2000)
    stripe.dispute("lost", stripe.payments[2])
    stripe.pay_page(open_stripes_page(live.checkout(live.product())["checkout_url"]))
    for _ in range(105):
        other = strangers_payment(stripe)
    for _ in range(101):
        stripe.refund(1, other)
    stripe.dispute("lost", other)

    ended_well, lines = reconcile(live)

    assert (ended_well, [line.split()[1] for line in lines[:4]]) == (
        True,
        ["payment", "refund", "refund", "dispute"],
    )
    summary = [
        "Left alone: 105 payments of others.",
        "Compared 4 payments, 2 refunds and 1 dispute: 0 unexplained.",
    ]
    assert lines[4:] == summary
    assert [sub.credit_notes for sub in (refunded, failed, disputed)] == [
        [("REFUND", 2000)],
        [("REFUND", 5000), ("REVERSAL", -5000)],
        [("CHARGEBACK", 5000)],
    ]
    assert len(live.listed("/subscriptions")) == 4


def take_unknown_to_us(stripe, sub):
    strangers_payment(stripe, metadata={"meterbook_attempt": "pmt_since_the_backup"})


def take_twice(stripe, sub):
    strangers_payment(stripe, metadata=stripe.payments[0]["metadata"])


def take_by_hand(stripe, sub):
    strangers_payment(stripe, customer=stripe.payments[0]["customer"])


def lose_refund(stripe, sub):
    sub.refund(amount=5)
    del stripe.objects[stripe.all("refund")[0]["id"]]


def change_refund(stripe, sub):
    sub.refund(amount=5)
    stripe.all("refund")[0]["amount"] = 6


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (take_unknown_to_us, "for payment pmt_since_the_backup, which is not on record here"),
        (take_twice, "was paid as pi_"),
        (take_by_hand, "for no invoice on record here"),
        (
            lambda stripe, sub: stripe.payments[0].update(amount_received=900),
            "is of $10.00, but Stripe took $9.00",
        ),
        (lambda stripe, sub: stripe.payments[0].update(status="canceled"), "but Stripe took $0.00"),
        (lambda stripe, sub: stripe.objects.pop(stripe.payments[0]["id"]), "of $10.00 is not in Stripe"),
        (lose_refund, "of $0.05 is not in Stripe"),
        (change_refund, "but of $0.06 and completed in Stripe"),
    ],
)
def test_it_names_what_it_cannot_explain(live, stripe, harm, words):
    harm(stripe, Renewal(live, stripe).sub)
    for _ in range(2):
        ended_well, (named, summary) = reconcile(live)
        assert (ended_well, words in named, summary.endswith(": 1 unexplained.")) == (False, True, True)
    assert (attention(live), len(mail(live, to_operators=True))) == ("Mismatches with Stripe: 1", 1)
    assert reconcile(live, "--since", (timezone.now() + timedelta(days=1)).date().isoformat())[0]

    logged_in(make_operator(live)).post(
        f"/admin/billing/mismatch/{Mismatch.objects.get(store=live.store).pk}/do/accept/"
    )
    assert attention(live) == ""


def test_it_names_a_payment_that_an_operator_wrongly_settled_as_not_paid(live, stripe):
    renewal = Renewal(live, stripe)
    stripe.faults["confirm"] = "drop"
    renewal.run()
    set_key(live, OTHER_ACCOUNTS_KEY)
    assert "is not known. Stripe answered 404" in reconcile(live)[1][0]
    live.post(
        f"/payments/{renewal.sub.row.attempts.latest('pk').public_id}/settle", {"paid": False, "reason": "?"}
    )
    set_key(live, SECRET_KEY)
    (named, _) = reconcile(live)[1]
    assert ("Stripe took $15.00" in named, "counts as not paid" in named) == (True, True)
    assert Mismatch.objects.filter(store=live.store).count() == 1


def test_it_says_why_it_cannot_run(live, stripe, shop, open_shop):
    assert "sandbox has no Stripe account" in reconcile(shop)[1][0]
    assert "no payment gateway" in reconcile(open_shop(sandbox=False))[1][0]
    assert "--since" in reconcile(live, "--since", "last week")[1][0]
    stripe.faults["list_disputes"] = 403
    assert "lacks a permission" in reconcile(live)[1][0]
    assert "will not list its records" in attention(live)
    assert (reconcile(live)[0], attention(live)) == (True, "")


def test_the_sweep_takes_each_store_once_a_day_and_an_hour_after_a_failure(live, stripe):
    StripeAccount.objects.exclude(store=live.store).delete()
    sub, start = Renewal(live, stripe).sub, timezone.now()
    stripe.refund(300)
    stripe.faults["list_refunds"] = "500"
    turns = [reconcile_next_store(start + timedelta(hours=hours)) for hours in (23, 24, 24.5, 25, 48, 49)]
    assert (turns, sub.credit_notes) == ([False, True, False, True, False, True], [("REFUND", 300)])


@pytest.mark.parametrize("seed", range(3))
def test_after_any_mix_of_mishaps_our_books_hold_what_stripe_does(live, stripe, seed):
    rng, currency = random.Random(seed), ["USD", "KWD", "USD"][seed]
    live.patch("", {"retryHours": [24 * day for day in range(1, 20)]})
    renewals = [
        Renewal(live, stripe, base=3333, currency=currency, billingInterval="WEEKLY") for _ in range(2)
    ]
    renewals[0].sub.grant(2500, currency=currency)
    now = timezone.now()
    for _ in range(40):
        renewal, intent, refunds = rng.choice(renewals), rng.choice(stripe.payments), stripe.all("refund")
        invoice = rng.choice(list(Invoice.objects.filter(store=live.store).order_by("pk")))
        now += timedelta(hours=rng.choice([1, 40]))
        step = rng.choice(["create_intent", "confirm", "cancel", "create_refund", "list_refunds"])
        stripe.faults[step] = rng.choice(["drop", "500 after", 401, Refused(400, "account_invalid")])
        match rng.randrange(7):
            case 0:
                live.send("POST", f"/refunds/orders/{invoice.public_id}", rng.choice([{}, {"amount": 700}]))
            case 1 if stripe.refundable(intent) >= 900 and not stripe.all("dispute"):
                stripe.refund(900, intent)
            case 2 if refunds:
                stripe.end_refund("failed", rng.choice(refunds))
            case 3 if rng.random() < 0.5:
                stripe.dispute(rng.choice(["lost", "won"]), intent)
            case 4:
                stripe.behaviour[renewal.card] = rng.choice(["ok", "ok", "declined"])
            case 5:
                stripe.deliver(live.webhook_url)
            case 6:
                stripe.delivered = len(stripe.events)
                stripe.expire_keys()
        run_due(live.store.pk, now)
    stripe.faults.clear()
    stripe.expire_keys()
    done = Reconciliation(live.store, now)
    done.run()

    assert all("back twice" in each.text for each in done.mismatches.values())
    refunded = sum(each["amount"] for each in stripe.all("refund") if each["status"] == "succeeded")
    lost = sum(each["amount"] for each in stripe.all("dispute") if each["status"] == "lost")
    refunds = Refund.objects.filter(store=live.store)
    assert refunded == sum(each.amount for each in refunds.filter(status="COMPLETED"))
    assert sum(stripe.charges) == sum(each.amount_paid for each in Invoice.objects.filter(store=live.store))
    assert not Attempt.objects.filter(store=live.store, check_at__isnull=False).exists()
    credited = CreditNote.objects.filter(store=live.store, reason__in=("REFUND", "CHARGEBACK", "REVERSAL"))
    to_credit = sum(each.credit_amount for each in refunds.exclude(credit_note=None))
    beyond = sum(
        each.uncovered for rows in (refunds.filter(status="COMPLETED"), done.disputes) for each in rows
    )
    assert sum(note.amount for note in credited) - to_credit + beyond == refunded + lost


@pytest.mark.parametrize("sent", [True, False])
def test_a_refund_settled_as_paid_is_matched_with_stripes_or_named(live, stripe, sent):
    sub = live.sign_up(live.customer(card=stripe.add_card()), live.product(5000))
    set_key(live, OTHER_ACCOUNTS_KEY)
    refund = sub.refund(amount=1000)
    live.post(f"/refunds/{refund['id']}/settle", {"paid": True, "reason": "Seen"})
    set_key(live, SECRET_KEY)
    if sent:
        stripe.refund(1000, **{"metadata[meterbook_refund]": refund["id"]})
    clean, lines = reconcile(live)
    assert (clean, "was settled by hand" in lines[0], sub.credit_notes) == (
        sent,
        not sent,
        [("REFUND", 1000)],
    )


def test_it_names_a_payment_wrongly_settled_as_paid(live, stripe):
    renewal = Renewal(live, stripe)
    stripe.faults["confirm"] = 429
    renewal.run()
    set_key(live, OTHER_ACCOUNTS_KEY)
    live.post(
        f"/payments/{renewal.sub.row.attempts.latest('pk').public_id}/settle", {"paid": True, "reason": "?"}
    )
    assert "of $15.00 is not in Stripe, and was settled by hand" in "".join(reconcile(live)[1])
