"""What release 0.1.0 wrote in mid-life, by `midlife.py`, must go on to bill rightly. The clock stands at 2 July."""

import json
from pathlib import Path

import pytest

from tests.support.installation import Installation
from tests.support.shop import Shop, Sub

pytestmark = pytest.mark.ci

RELEASE = Path(__file__).parent / "releases" / "0.1.0"


def test_subscriptions_in_mid_life_go_on_to_bill_rightly():
    known = json.loads((RELEASE / "midlife.json").read_text())
    with Installation() as installation:
        installation.run("restore", RELEASE / "midlife.zip")
        installation.web()
        shop = Shop(installation.site, known["store"], known["token"])
        subs = {name: Sub(shop, *ids) for name, ids in known["subscriptions"].items()}
        old_invoices = len(shop.listed("/invoices"))

        # The whole of July's 9520 went back as unused time, with no credit note.
        assert shop.refused("POST", f"/refunds/orders/{subs['downgraded'].invoices[1]['id']}")[0] == 400
        # 500 of the 2500 refunded was the fee's.
        assert subs["refunded"].refund(1, lines=[0])["amount"] == 1500
        # The card paid 6000 of July's 8000, and unused time the rest. 30 of 31 days are left: 7741 less 1935.
        subs["upgraded"].change({"id": known["plans"][0]})
        assert subs["upgraded"].balance == 5806
        subs["past due"].card_works()
        subs["negative"].report(900)
        subs["paused"].do("cancel", immediate=True)
        shop.advance_to("2027-09-01")

        assert {name: sub.charges for name, sub in subs.items()} == {
            "past due": [2000, 2755, 2000, 2000],
            "trial": [2300, 2000],
            "scheduled": [2000, 2000, 8040, 8000],
            "credits": [2000, 1000, 2000],
            "coupon": [1800, 1800, 1800, 2000],
            "negative": [2000, 2000, 2650, 2000],
            "paused": [2000, 2450],
            "refunded": [2000, 10_000, 2000, 2000],
            "downgraded": [9520, 9520],
            "upgraded": [2000, 2000, 6000],
            "flat fee": [700, 700, 700],
            "seat": [48_000],
        }
        seat = subs["seat"]
        assert (seat.status, seat.read()["quantity"], seat.refund()["amount"]) == ("ACTIVE", 1, 48_000)
        audit = json.loads(installation.run("verify", "--json").stdout)
        # The retry reissued one old invoice, and its replacement has only that one's copies too.
        assert (audit["differences"], audit["invoicesCheckedAgainstOwnCopies"]) == ([], old_invoices + 1)


def test_events_on_a_released_versions_invoices_can_be_voided():
    known = json.loads((RELEASE / "midlife.json").read_text())
    with Installation() as installation:
        installation.run("restore", RELEASE / "midlife.zip")
        installation.web()
        shop = Shop(installation.site, known["store"], known["token"])
        subs = {name: Sub(shop, *ids) for name, ids in known["subscriptions"].items()}
        # Of the 8000 of usage, 2000 had been refunded.
        assert (subs["refunded"].void()[1], subs["refunded"].balance) == (-6000, 6000)
        for sub in subs.values():
            sub.void(refund=True)
        assert subs["past due"].bills[-1] == ("OPEN", 2000)
        subs["past due"].card_works()
        shop.advance_to("2027-09-01")
        assert subs["negative"].charges == [2000] * 4
        assert json.loads(installation.run("verify", "--json").stdout)["differences"] == []
