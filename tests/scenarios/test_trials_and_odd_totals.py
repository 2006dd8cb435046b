import pytest

pytestmark = pytest.mark.ci


def test_a_trials_usage_rolls_into_the_first_charge(shop):
    shop.listen()
    sub = shop.subscribe(product={"trialDays": 14})
    assert (sub.status, sub.charges, sub.period) == ("TRIALING", [], ("2027-03-01", "2027-03-15"))
    sub.report(300)

    shop.advance_to("2027-03-15")

    assert (sub.status, sub.charges, sub.period) == ("ACTIVE", [1300], ("2027-03-15", "2027-04-15"))
    assert shop.events_fired("SUBSCRIPTION") == [
        "SUBSCRIPTION_CREATED",
        "SUBSCRIPTION_TRIAL_ENDING",
        "SUBSCRIPTION_RENEWED",
    ]


def test_a_cancelled_trial_pays_its_usage_and_no_base_fee(shop):
    sub = shop.subscribe(product={"trialDays": 14})
    sub.report(300)
    sub.do("cancel")
    shop.advance_to("2027-05-01")
    assert (sub.status, sub.charges) == ("CANCELLED", [300])


def test_a_trial_whose_first_charge_fails_is_past_due(shop):
    sub = shop.subscribe(product={"trialDays": 14})
    sub.card_declines()
    shop.advance_to("2027-03-15T01:00")
    assert sub.status == "PAST_DUE"
    sub.card_works()
    shop.advance_to("2027-03-16")
    assert (sub.status, sub.period) == ("ACTIVE", ("2027-03-15", "2027-04-15"))


def pay_as_you_go(shop, **checkout):
    return shop.subscribe(base=0, product={"trialDays": 31}, **checkout)


def test_a_zero_total_advances_in_silence(shop):
    shop.listen()
    sub = pay_as_you_go(shop)
    shop.advance_to("2027-04-01")
    assert (sub.status, sub.period, sub.charges, shop.emails) == (
        "ACTIVE",
        ("2027-04-01", "2027-05-01"),
        [],
        [],
    )
    assert sub.last_lines == [("AI Inference API (base fee)", 0), ("units", 0)]
    assert not {"SUBSCRIPTION_RENEWED", "PAYMENT_COMPLETED"} & set(shop.events_fired())


def test_a_total_under_the_minimum_is_carried_and_taxed_once(shop):
    shop.put("/tax-rates/US", {"rate": "0.1"})
    sub = pay_as_you_go(shop)
    for month in ("04", "05", "06"):
        sub.report(20)
        shop.advance_to(f"2027-{month}-01")

    assert sub.bills[1:] == [("CARRIED", 22), ("CARRIED", 44), ("PAID", 66)]
    assert (sub.charges, sub.declines) == ([66], [])
    assert "Tax (10%): $0.02\nCarried from earlier invoices: $0.44\nTotal: $0.66" in shop.emails[-1]["text"]
    assert shop.refused("POST", f"/invoices/{sub.invoices[1]['id']}/reissue")[0] == 400


def test_the_minimum_itself_is_charged(shop):
    sub = pay_as_you_go(shop)
    sub.report(50)
    shop.advance_to("2027-04-01")
    assert sub.charges == [50]


def test_a_carried_amount_with_no_next_invoice_is_written_off(shop):
    sub = pay_as_you_go(shop)
    sub.report(49)
    sub.do("cancel")
    shop.advance_to("2027-04-01")
    assert (sub.status, sub.bills[-1], sub.forgone) == ("CANCELLED", ("CARRIED", 49), [49])


def test_an_oversized_total_is_exact_and_held(shop):
    sub = shop.subscribe(cents_per_unit=100_000_000)
    for _ in range(3):
        sub.report(2**53 - 1)
    assert sub.current["usageAmount"] == 2_702_159_776_422_297_300_000_000

    shop.advance_to("2027-05-01")

    assert sub.bills == [("PAID", 1000), ("HELD", 2_702_159_776_422_297_300_001_000), ("PAID", 1000)]
    assert sub.charges == [1000, 1000]


def test_the_largest_chargeable_total_is_charged(shop):
    largest, larger = shop.subscribe(), shop.subscribe()
    largest.report(99_998_999)
    larger.report(99_999_000)
    shop.advance_to("2027-04-01")
    assert (largest.bills[-1], larger.bills[-1]) == (("PAID", 99_999_999), ("HELD", 100_000_000))


def test_a_held_invoice_is_reissued_once_its_rate_is_corrected(shop):
    sub = shop.subscribe(cents_per_unit=300)
    sub.report(6_566_667)
    shop.advance_to("2027-04-01")
    shop.patch(sub.meter_path, {"unitQuantity": 1_000_000})
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/reissue")
    assert sub.bills == [("PAID", 1000), ("VOID", 1_970_001_100), ("PAID", 2970)]
