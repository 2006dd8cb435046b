"""What billing relies on from any gateway."""

from functools import partial
from types import SimpleNamespace

import pytest

from billing.gateways.selection import card_gateway
from billing.models import Attempt, Refund, SandboxCharge
from catalog.foundation.refusals import Invalid
from tests.factories import AttemptFactory
from tests.support.shop import in_parallel


@pytest.fixture(params=["sandbox", "stripe"])
def rig(request):
    if request.param == "sandbox":
        shop = request.getfixturevalue("shop")
        names = {
            "ok": "pm_card_ok",
            "declined": "pm_card_declined",
            "3ds": "pm_card_authentication_required",
            "lost": "pm_card_lost_reply",
        }
        card, taken = (
            names.get,
            lambda: [
                charge.amount for charge in SandboxCharge.objects.filter(store=shop.store, succeeded=True)
            ],
        )
    else:
        shop, stripe = request.getfixturevalue("live"), request.getfixturevalue("stripe")

        def card(behaviour):
            stripe.faults = {"confirm": "drop"} if behaviour == "lost" else {}
            return stripe.add_card(behaviour)

        taken = stripe.charges.copy
    store, gateway = shop.store, card_gateway(shop.store)

    def attempt(behaviour):
        return AttemptFactory(
            card__customer__store=store, card__reference=card(behaviour), gateway=gateway.name
        )

    def pursue(made):
        return gateway.process_attempt(Attempt.objects.get(pk=made.pk), store.now())

    return SimpleNamespace(gateway=gateway, attempt=attempt, process_attempt=pursue, taken=taken, card=card)


def test_however_often_it_is_pursued_money_moves_once(rig):
    attempt = rig.attempt("ok")
    in_parallel(*[partial(rig.process_attempt, attempt)] * 4)
    assert (rig.process_attempt(attempt).status, rig.taken()) == ("SUCCEEDED", [1234])


@pytest.mark.parametrize(
    ("card", "code"), [("declined", "insufficient_funds"), ("3ds", "authentication_required")]
)
def test_a_decline_says_why_and_stays_a_decline(rig, card, code):
    attempt = rig.attempt(card)
    assert [
        (result.status, result.code)
        for result in (rig.process_attempt(attempt), rig.process_attempt(attempt))
    ] == [("DECLINED", code)] * 2
    assert rig.taken() == []


def test_a_lost_reply_is_unknown_until_it_is_asked_about(rig):
    attempt = rig.attempt("lost")
    assert [rig.process_attempt(attempt).status for _ in range(2)] == ["UNKNOWN", "SUCCEEDED"]
    assert rig.taken() == [1234]


def test_a_refund_is_safe_to_repeat(rig):
    attempt = rig.attempt("ok")
    attempt.reference = rig.process_attempt(attempt).reference
    refund = Refund(attempt=attempt, amount=1000)
    first, second = rig.gateway.refund(refund), rig.gateway.refund(refund)
    assert (first.status, first) == ("COMPLETED", second)


def test_it_describes_only_cards_that_it_holds(rig):
    assert rig.gateway.describe_card(rig.card("ok")).last_four == "4242"
    with pytest.raises(Invalid):
        rig.gateway.describe_card("pm_nothing")
