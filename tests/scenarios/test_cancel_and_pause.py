import pytest

NOT_ACCEPTING = "subscription is not in a state that accepts usage events"


def test_cancelling_at_period_end_bills_the_base_fee_and_usage(shop):
    shop.listen()
    sub = shop.subscribe()
    sub.report(200)
    cancelled = sub.do("cancel")
    assert (cancelled["status"], cancelled["endsAt"]) == ("ACTIVE", "2027-04-01T00:00:00.000Z")
    shop.advance_to("2027-03-31T23:30")
    assert sub.reason(at="2027-04-01T00:00:00Z") == "event_at is at or after the subscription's end"

    shop.advance_to("2027-06-01")

    assert (sub.status, sub.charges, sub.usage["currentPeriod"]) == ("CANCELLED", [1000, 1200], None)
    assert shop.events_fired("SUBSCRIPTION")[-2:] == ["SUBSCRIPTION_RENEWED", "SUBSCRIPTION_CANCELLED"]
    assert sub.reason() == NOT_ACCEPTING


def test_a_store_can_turn_the_final_base_fee_off(shop):
    shop.patch("", {"finalBaseFee": False})
    sub = shop.subscribe()
    sub.report(200)
    sub.do("cancel", immediate=False)
    assert sub.current["projectedTotal"] == 200
    shop.advance_to("2027-04-01")
    assert sub.charges == [1000, 200]


def test_the_final_invoice_is_dunned_as_usual(shop):
    sub = shop.subscribe()
    sub.do("cancel")
    sub.card_declines()
    shop.advance_to("2027-04-01T12:00")
    assert sub.status == "PAST_DUE"
    sub.report(30, at="2027-03-30T00:00:00Z")
    sub.card_works()
    shop.advance_to("2027-06-01")
    assert (sub.status, sub.charges) == ("CANCELLED", [1000, 1030])


def test_reactivating_undoes_it(shop):
    sub = shop.subscribe()
    assert shop.refused("POST", f"{sub.path}/reactivate")[0] == 400
    sub.do("cancel")
    assert sub.do("reactivate")["endsAt"] is None
    shop.advance_to("2027-04-01")
    assert sub.status == "ACTIVE"


def test_cancelling_now_forgoes_open_usage(shop):
    sub = shop.subscribe()
    sub.report(700, external_id="once")
    assert sub.do("cancel", immediate=True)["status"] == "CANCELLED"
    shop.advance_to("2027-06-01")
    assert (sub.charges, sub.forgone) == ([1000], [700])
    assert sub.try_report(700, external_id="once")["duplicates"] == 1


def test_cancelling_now_voids_a_held_periods_invoice_and_stops_retries(shop):
    sub = shop.subscribe()
    sub.report(500)
    sub.card_declines()
    shop.advance_to("2027-04-01T10:00")
    sub.report(250)
    sub.do("cancel", immediate=True)
    shop.advance_to("2027-05-01")
    assert (sub.bills[-1], len(sub.declines), sub.forgone) == (("VOID", 1500), 1, [1500, 250])


def test_cancelling_now_leaves_other_unpaid_invoices_open(shop):
    sub = shop.sign_up(product=shop.product(), holdsFailedPeriod=False)
    sub.card_declines()
    shop.advance_to("2027-04-01T10:00")
    sub.do("cancel", immediate=True)
    shop.advance_to("2027-05-01")
    assert (sub.bills[-1], len(sub.declines)) == (("OPEN", 1000), 1)
    sub.card_works()
    assert shop.post(f"/invoices/{sub.invoices[-1]['id']}/retry")["status"] == "PAID"


def test_a_short_pause_keeps_the_period(shop):
    sub = shop.subscribe()
    sub.report(100)
    assert sub.do("pause")["nextChargeAt"] is None
    assert sub.reason() == NOT_ACCEPTING
    shop.advance_to("2027-03-20")
    assert sub.do("resume")["nextChargeAt"] == "2027-04-01T00:00:00.000Z"
    shop.advance_to("2027-04-01")
    assert sub.charges == [1000, 1100]


def test_resuming_after_the_periods_end_bills_it_and_starts_anew(shop):
    sub = shop.subscribe()
    sub.report(100)
    sub.do("pause")
    shop.advance_to("2027-07-17")
    assert sub.charges == [1000]

    sub.do("resume")

    assert (sub.charges, sub.period) == ([1000, 1100], ("2027-07-17", "2027-08-17"))
    assert sub.reason(at="2027-05-01T00:00:00Z") == "event_at is before the current period start"


def test_a_paused_subscription_that_is_set_to_end_ends(shop):
    sub = shop.subscribe()
    sub.report(100)
    sub.do("pause")
    sub.do("cancel")
    shop.advance_to("2027-04-01")
    assert (sub.status, sub.charges) == ("CANCELLED", [1000, 1100])


@pytest.mark.parametrize("action", ["pause", "resume", "cancel", "reactivate"])
def test_a_cancelled_subscription_stays_cancelled(shop, action):
    sub = shop.subscribe()
    sub.do("cancel", immediate=True)
    assert shop.refused("POST", f"{sub.path}/{action}") == (
        400,
        f"cannot {action} a subscription that is CANCELLED",
    )


def test_only_an_active_subscription_pauses(shop):
    sub = shop.subscribe(product={"trialDays": 7})
    assert shop.refused("POST", f"{sub.path}/pause") == (400, "cannot pause a subscription that is TRIALING")
