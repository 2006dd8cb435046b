from billing.tasks import bill_store


def past_due(shop, used=500, **options):
    """The renewal of 1 April has just failed."""
    sub = shop.subscribe(base=1000, cents_per_unit=1, **options)
    sub.report(used)
    sub.card_declines()
    shop.advance_to("2027-04-01T10:00")
    return sub


def test_a_successful_retry_bills_usage_reported_while_past_due(shop):
    sub = past_due(shop)
    assert (sub.status, sub.period) == ("PAST_DUE", ("2027-03-01", "2027-04-01"))
    assert (sub.read()["retryCount"], sub.read()["nextChargeAt"]) == (1, "2027-04-02T00:00:00.000Z")
    sub.report(250)
    assert sub.current["projectedTotal"] == 1750
    sub.card_works()

    shop.advance_to("2027-04-02")

    assert sub.charges == [1000, 1750]
    assert sub.bills == [("PAID", 1000), ("VOID", 1500), ("PAID", 1750)]
    _, void, replacement = sub.invoices
    assert [(note["reason"], note["amount"]) for note in void["creditNotes"]] == [("REISSUE", 1500)]
    assert replacement["replaces"] == void["id"]
    assert (sub.status, sub.period, sub.quantity) == ("ACTIVE", ("2027-04-01", "2027-05-01"), 0)
    assert [period["totalCharged"] for period in sub.usage["pastPeriods"]] == [1750]
    shop.advance_to("2027-05-01")
    assert sub.charges == [1000, 1750, 1000]


def test_four_retries_then_cancellation(shop):
    shop.listen()
    sub = past_due(shop)
    shop.advance_to("2027-04-04T23:59:59")
    assert sub.status == "PAST_DUE"

    shop.advance_to("2027-07-01")

    assert sub.declines == [f"2027-04-0{day}T00:00" for day in (1, 2, 3, 4, 5)]
    assert sub.bills == [("PAID", 1000), ("UNCOLLECTIBLE", 1500)]
    assert (sub.status, sub.read()["cancelledAt"]) == ("CANCELLED", "2027-04-05T00:00:00.000Z")
    assert [email["subject"] for email in shop.emails[1:]] == [
        *["Your payment to Test Store failed"] * 5,
        "Your AI Inference API subscription has been cancelled",
    ]
    assert shop.events_fired("SUBSCRIPTION")[-2:] == ["SUBSCRIPTION_PAST_DUE", "SUBSCRIPTION_CANCELLED"]
    assert shop.events_fired().count("PAYMENT_FAILED") == 5


def test_the_schedule_is_a_store_setting(shop):
    shop.patch("", {"retryHours": [1, 6]})
    sub = past_due(shop)
    assert sub.declines == ["2027-04-01T00:00", "2027-04-01T01:00", "2027-04-01T06:00"]
    assert sub.status == "CANCELLED"
    assert shop.refused("PATCH", "", {"retryHours": [6, 1]}) == (
        400,
        "retryHours must rise, from 1 to at most 2160",
    )


def test_a_reissue_does_not_restart_dunning(shop):
    sub = past_due(shop)
    for day in (2, 3, 4, 5):
        sub.report(10)
        shop.advance_to(f"2027-04-0{day}")
    assert sub.bills[1:] == [
        ("VOID", 1500),
        ("VOID", 1510),
        ("VOID", 1520),
        ("VOID", 1530),
        ("UNCOLLECTIBLE", 1540),
    ]


def test_overdue_retries_do_not_fire_back_to_back(shop):
    sub = past_due(shop)
    shop.set_clock_without_billing("2027-04-10")
    bill_store(shop.store.pk)
    shop.advance_to("2027-04-20")
    assert sub.declines == [f"2027-04-{day}T00:00" for day in ("01", "10", "11", "12", "13")]


def test_a_held_period_is_one_aggregate(shop):
    sub = past_due(shop, used=30, meter={"aggregation": "MAX"})
    sub.report(45)
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert sub.charges == [1000, 1045]


def test_a_held_period_has_one_allowance_and_keeps_its_first_rates(shop):
    sub = past_due(shop, used=80, meter={"settlement": "BASE_PLUS_OVERAGE", "includedUnits": 100})
    shop.patch(sub.meter_path, {"unitPrice": 50})
    sub.report(30)
    sub.report(40, at="2027-03-01T00:00:00Z")
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert sub.charges == [1000, 1050]


def test_a_retry_never_lowers_the_invoice(shop):
    sub = past_due(shop, used=30, meter={"aggregation": "LAST"})
    sub.report(5)
    assert sub.current["projectedTotal"] == 1030
    sub.card_works()
    shop.advance_to("2027-05-01")
    assert sub.bills == [("PAID", 1000), ("PAID", 1030), ("PAID", 1000)]


def test_accrual_stops_at_the_next_boundary(shop):
    sub = shop.subscribe(product={"billingInterval": "DAILY", "intervalCount": 2})
    sub.card_declines()
    shop.advance_to("2027-03-04T12:00")
    sub.report(40)
    shop.advance_to("2027-03-05T12:00")
    sub.report(7)
    sub.card_works()
    shop.advance_to("2027-03-07")
    assert sub.charges == [1000, 1040, 1000, 1007]


def test_a_new_card_is_tried_at_once_and_a_failure_uses_no_retry(shop):
    sub = past_due(shop)
    shop.put(f"{sub.path}/payment-method", {"paymentMethod": "pm_card_authentication_required"})
    assert sub.declines == ["2027-04-01T00:00", "2027-04-01T10:00"]
    assert sub.read()["retryCount"] == 1
    assert "Your bank wants you to confirm this payment" in shop.emails[-1]["text"]

    assert shop.put(f"{sub.path}/payment-method", {"paymentMethod": "pm_card_ok"})["status"] == "ACTIVE"
    assert sub.charges == [1000, 1500]


def test_without_a_card_it_starts_and_the_email_has_a_link_to_pay(shop):
    sub = shop.sign_up(shop.customer(card=None), shop.product())
    assert sub.status == "PAST_DUE"
    assert f"Pay this invoice: {shop.site}/pay/invoices/" in shop.emails[-1]["text"]

    shop.post(f"/customers/{sub.customer_id}/payment-methods", {"paymentMethod": "pm_card_ok"})
    assert (sub.status, sub.charges) == ("ACTIVE", [1000])


def test_an_advancing_subscription_duns_each_invoice_on_its_own(shop):
    product = shop.product(meters=[{}], billingInterval="DAILY", intervalCount=2)
    sub = shop.sign_up(product=product, holdsFailedPeriod=False)
    sub.report(100)
    sub.card_declines()
    shop.advance_to("2027-03-04T12:00")
    assert (sub.status, sub.period) == ("PAST_DUE", ("2027-03-03", "2027-03-05"))
    sub.report(200)
    shop.advance_to("2027-03-05T12:00")
    assert sub.bills == [("PAID", 1000), ("OPEN", 1100), ("OPEN", 1200)]

    shop.post(f"/invoices/{sub.invoices[1]['id']}/mark-paid", {"reference": "wire 7"})
    assert sub.status == "PAST_DUE"
    sub.card_works()
    shop.advance_to("2027-03-06")
    assert (sub.status, sub.charges) == ("ACTIVE", [1000, 1200])


def test_voiding_a_held_periods_invoice_lets_the_subscription_go_on(shop):
    sub = past_due(shop)
    sub.report(5)
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/void")
    assert (sub.status, sub.period, sub.quantity) == ("ACTIVE", ("2027-04-01", "2027-05-01"), 5)
    assert shop.refused("POST", f"/invoices/{sub.invoices[0]['id']}/void")[0] == 400


def test_the_upcoming_invoice_counts_new_credit_only_if_the_retry_will(shop):
    sub = shop.subscribe()
    sub.report(500)
    sub.card_declines()
    shop.advance_to("2027-04-01T10:00")
    sub.grant(1000)
    assert shop.get(f"{sub.path}/upcoming-invoice")["amountDue"] == 1500
    sub.report(1)
    assert shop.get(f"{sub.path}/upcoming-invoice")["amountDue"] == 501
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert sub.charges == [1000, 501]


def test_usage_past_the_held_period_is_written_off_too(shop):
    sub = shop.subscribe(product={"billingInterval": "DAILY"})
    sub.card_declines()
    for day in (3, 4, 5):
        shop.advance_to(f"2027-03-0{day}T12:00")
        sub.report(100)
    shop.advance_to("2027-03-07")
    assert (sub.status, sub.forgone) == ("CANCELLED", [300])


def test_a_paused_subscriptions_final_invoice_is_dunned(shop):
    sub = shop.subscribe()
    sub.do("pause")
    sub.do("cancel")
    sub.card_declines()
    shop.advance_to("2027-04-01T10:00")
    assert sub.status == "PAST_DUE"
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert (sub.status, sub.charges) == ("CANCELLED", [1000, 1000])


def test_paying_after_the_cancellation_announces_no_renewal(shop):
    sub = shop.subscribe()
    sub.card_declines()
    shop.advance_to("2027-04-06")
    shop.listen()
    shop.post(f"/invoices/{sub.invoices[-1]['id']}/mark-paid", {"reference": "wire 1"})
    assert shop.events_fired() == ["PAYMENT_COMPLETED"]
