from billing.renewals import renewal


def lost_reply(shop):
    sub = shop.subscribe()
    sub.report(500)
    sub.card("pm_card_lost_reply")
    shop.advance_to("2027-04-01")
    return sub


def test_a_lost_reply_ends_as_exactly_one_charge(shop):
    sub = lost_reply(shop)
    assert (sub.status, sub.bills[-1]) == ("ACTIVE", ("OPEN", 1500))
    sub.report(250)

    shop.advance_to("2027-04-10")

    assert sub.charges == [1000, 1500]
    assert sub.bills == [("PAID", 1000), ("PAID", 1500)]
    assert sub.quantity == 250  # It came during the successful charge.


def test_a_lost_reply_at_checkout_starts_one_subscription(shop):
    sub = shop.subscribe(card="pm_card_lost_reply")
    shop.advance_to("2027-03-02")
    assert (sub.charges, len(shop.listed("/subscriptions"))) == ([1000], 1)


def test_nothing_touches_an_invoice_whose_payment_is_unknown(shop):
    sub = lost_reply(shop)
    for action in ("void", "reissue", "retry", "mark-paid"):
        status, error = shop.refused("POST", f"/invoices/{sub.invoices[-1]['id']}/{action}")
        assert (status, error[:24]) == (400, "a payment is in progress")


def test_cancelling_meanwhile_does_not_void_what_was_paid(shop):
    sub = lost_reply(shop)
    sub.do("cancel", immediate=True)
    shop.advance_to("2027-06-01")
    assert (sub.status, sub.bills[-1], sub.charges) == ("CANCELLED", ("PAID", 1500), [1000, 1500])


def test_a_renewal_that_raises_is_parked_and_the_others_are_billed(shop, monkeypatch):
    broken, sound = shop.subscribe(), shop.subscribe()
    broken.report(5)
    collect = renewal.collect

    def fail_for_one(subscription, *arguments):
        if subscription.public_id == broken.id:
            raise ZeroDivisionError("a bug")
        collect(subscription, *arguments)

    with monkeypatch.context() as patched:
        patched.setattr(renewal, "collect", fail_for_one)
        shop.advance_to("2027-04-02")

    assert (broken.charges, sound.charges) == ([1000], [1000, 1000])
    assert broken.read()["parkedReason"] == "it raised ZeroDivisionError: a bug"
    assert broken.do("unpark")["parkedReason"] is None
    assert broken.charges == [1000, 1005]
