"""An email address, an old link or a replayed key gives nobody what is not theirs."""

import pytest

from tests.factories import TokenFactory
from tests.support.shop import Shop, Sub
from tests.support.visitor import Visitor, link_in

pytestmark = pytest.mark.ci

EMAIL = "ops@example.com"


def with_scopes(shop, *scopes):
    return Shop(shop.site, shop.id, TokenFactory(store=shop.store, scopes=scopes).secret if scopes else "")


@pytest.fixture
def owner(shop):
    customer = shop.customer(card=None, email=EMAIL)
    shop.post(f"/customers/{customer['id']}/credits", {"amount": 9000, "currency": "USD"})
    return customer


def check_out(shop, product, *scopes, **fields):
    bought = with_scopes(shop, *scopes).buy(product, email=EMAIL.upper(), **fields)
    return Sub(shop, bought.id, bought.customer_id, product)


def confirmation_link(shop):
    (email,) = (each for each in shop.emails if "Confirm" in each["subject"])
    assert email["to"] == EMAIL
    return link_in(email["text"])


@pytest.mark.parametrize("scopes", [(), ("USAGE_WRITE",)], ids=["no token", "a reporter's token"])
def test_a_checkout_with_a_known_email_gets_neither_credit_nor_the_default_card(shop, owner, scopes):
    buyer = check_out(shop, shop.product(2500), *scopes)
    real = shop.sign_up(owner, shop.product(12000), trialDays=40)
    assert (buyer.read()["buyerUnproved"], buyer.current["creditBalance"]) == (True, 0)
    shop.advance_to("2027-04-12")
    assert (buyer.charges, real.charges, real.status) == ([2500, 2500], [], "PAST_DUE")
    assert real.invoices[-1]["creditApplied"] == 9000


def test_an_unproved_buyer_keeps_their_own_unused_time(shop):
    owner = shop.customer(email=EMAIL)
    real = shop.sign_up(owner, shop.product(700))
    buyer = check_out(shop, shop.product(5000))
    buyer.change(shop.product(1000))
    shop.advance_to("2027-04-01")
    assert (buyer.charges, real.charges, buyer.balance) == ([5000], [700, 700], 3000)


def test_the_owner_confirms_by_the_emailed_link(shop, owner):
    buyer = check_out(shop, shop.product(2500))
    link = confirmation_link(shop)
    assert "Was this you?" in Visitor().get(link).text
    assert buyer.read()["buyerUnproved"]
    assert "It is confirmed" in Visitor().submit(link).text
    shop.advance_to("2027-04-01")
    assert (buyer.charges, buyer.balance, buyer.row.customer.default_card) == ([2500], 6500, buyer.row.card)


@pytest.mark.parametrize("how", ["by email", "by id", "afterwards"])
def test_the_store_can_vouch_for_a_buyer(shop, owner, how):
    named = {"customer_id": owner["id"]} if how == "by id" else {}
    buyer = check_out(shop, shop.product(2500), *(["CUSTOMERS_WRITE"] * (how != "afterwards")), **named)
    if how == "afterwards":
        buyer.do("confirm-buyer")
    shop.advance_to("2027-04-01")
    assert (buyer.charges, buyer.balance) == ([2500], 6500)


def test_naming_a_customer_at_checkout_takes_this_stores_token(shop, owner, open_shop):
    body = {"items": [{"product_id": shop.product()["id"], "quantity": 1}], "customer_id": owner["id"]}
    callers = with_scopes(shop), open_shop(), with_scopes(shop, "USAGE_WRITE")
    assert [each.refused("POST", f"{shop.public}/checkouts", body)[0] for each in callers] == [401, 401, 403]


def test_a_change_of_email_ends_earlier_links_and_visits(shop, owner):
    path, visitor = f"/customers/{owner['id']}", Visitor()
    check_out(shop, shop.product())
    link, confirmation = shop.post(f"{path}/portal-sessions")["url"], confirmation_link(shop)
    shop.patch(path, {"company": "Renamed", "email": EMAIL.upper()})
    portal = visitor.get(link).url
    assert not portal.endswith("sign-in")
    for email in ("new@example.com", EMAIL):
        shop.patch(path, {"email": email})
        assert [Visitor().get(link).url[-7:], visitor.get(portal).url[-7:]] == ["sign-in"] * 2
        assert Visitor().get(confirmation).status_code == 404
    assert Visitor().get(shop.post(f"{path}/portal-sessions")["url"]).url == portal


def test_a_read_only_token_sees_emails_without_their_links(shop, owner):
    check_out(shop, shop.product())
    Visitor().submit(f"{shop.site}/portal/{shop.id}/sign-in", {"email": EMAIL})
    for whole, cut in zip(shop.emails, with_scopes(shop, "STORE_READ").emails, strict=True):
        token = link_in(whole["text"]).rpartition("/")[2]
        assert (token in whole["html"], token in cut["text"] + cut["html"]) == (True, False)
    assert len(shop.emails) == 3


def test_a_replay_gives_no_secret_to_a_narrower_token(shop):
    narrow, key = with_scopes(shop, "STORE_WRITE"), {"Idempotency-Key": "setup-2027"}
    roll = f"{shop.public}/tokens/{TokenFactory(store=shop.store).public_id}/roll-secret"
    for path, body in (("/tokens", {"name": "ci", "scopes": ["STORE_WRITE", "ORDERS_WRITE"]}), (roll, {})):
        answers = [each.send("POST", path, body, key) for each in (narrow, shop, narrow, shop)]
        assert [answer.ok for answer in answers] == [False, True, False, True]
        assert (answers[2].status_code, answers[3].json()) == (403, answers[1].json())


def test_a_replay_gives_no_vouched_checkout_to_a_stranger(shop, owner):
    body = {
        "items": [{"product_id": shop.product()["id"], "quantity": 1}],
        "customer": {"name": "A", "email": EMAIL},
    }
    sent = f"{shop.public}/checkouts", body, {"Idempotency-Key": "guessable"}
    assert [each.send("POST", *sent).status_code for each in (shop, with_scopes(shop))] == [201, 403]
