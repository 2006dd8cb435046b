from datetime import timedelta

from tests.support.visitor import Visitor, link_in


def signed_in(sub):
    visitor = Visitor()
    visitor.home = visitor.get(sub.shop.post(f"/customers/{sub.customer_id}/portal-sessions")["url"]).url
    return visitor


def test_signing_in_by_email_tells_nobody_who_is_a_customer(shop):
    shop.subscribe(email="known@example.com")
    visitor = Visitor()
    sign_in = visitor.get(f"{shop.site}/portal/{shop.id}/").url
    for email in ("stranger@example.com", "KNOWN@example.com"):
        assert f"If {email} belongs to a customer" in visitor.submit(sign_in, {"email": email}).text
    assert [email["to"] for email in shop.emails] == ["known@example.com"] * 2
    assert "Your next bill" in visitor.get(link_in(shop.emails[-1]["text"])).text
    visitor.submit(sign_in.replace("sign-in", "sign-out"))
    assert visitor.get(f"{shop.site}/portal/{shop.id}/").url == sign_in


def test_a_link_expires_and_cannot_be_bent(shop, monkeypatch):
    mine, theirs = shop.subscribe(), shop.subscribe()
    url = shop.post(f"/customers/{mine.customer_id}/portal-sessions")["url"]
    assert (
        "has expired or is not valid" in Visitor().get(url.replace(mine.customer_id, theirs.customer_id)).text
    )
    monkeypatch.setattr("billing.notices.links.SIGN_IN_LINK_LIFE", timedelta(seconds=-1))
    assert "has expired or is not valid" in Visitor().get(url).text


def test_a_customer_reaches_only_their_own(shop):
    mine, theirs = shop.subscribe(), shop.subscribe(product={"title": "Theirs"})
    visitor = signed_in(mine)
    assert "Theirs" not in visitor.get(visitor.home, params={"subscription": theirs.id}).text
    assert [
        visitor.submit(f"{visitor.home}{theirs.id}/{action}").status_code
        for action in ("cancel", "keep", "card")
    ] == [404] * 3


def test_cancelling_is_always_at_period_end_and_can_be_undone(shop):
    sub = shop.subscribe()
    visitor = signed_in(sub)
    visitor.submit(f"{visitor.home}{sub.id}/cancel", {"immediate": "true"})
    assert (sub.status, sub.read()["endsAt"]) == ("ACTIVE", "2027-04-01T00:00:00.000Z")
    visitor.submit(f"{visitor.home}{sub.id}/keep")
    assert sub.read()["endsAt"] is None


def test_the_emails_link_follows_a_reissue_and_pays_the_amount_shown(shop):
    sub = shop.subscribe()
    sub.card_declines()
    shop.advance_to("2027-04-01")
    link, visitor = link_in(shop.emails[-1]["text"]), Visitor()
    sub.report(250)
    shop.advance_to("2027-04-02")
    sub.report(7)

    assert "is VOID" in visitor.submit(visitor.get(link).history[0].url, {"card": "pm_card_ok"}).text
    page = visitor.get(link)
    assert "Pay $12.50" in page.text
    assert "insufficient funds" in visitor.submit(page.url, {"card": "pm_card_declined"}).text
    assert "The invoice is paid" in visitor.submit(page.url, {"card": "pm_card_ok"}).text
    assert visitor.get(f"{page.url}/pdf").content.startswith(b"%PDF")
    shop.advance_to("2027-05-01")
    assert sub.charges == [1000, 1250, 1007]
