"""The engine's wider features, through the Store API."""

import pytest


@pytest.fixture
def priced(shop):
    """Makes a price on one store-wide meter, `calls`."""
    product = shop.product(0)
    meter = shop.post(
        "/meters", {"eventName": "calls", "aggregation": "SUM", "quantities": "DECIMAL", "window": "ANY"}
    )

    def make(metered=True, **fields):
        body = {"productId": product["id"], "unitPrice": 100, "lateEvents": "NEXT_PERIOD", **fields}
        return shop.post("/prices", body | ({"meterId": meter["id"]} if metered else {}))

    make.meter = meter
    return make


def send(shop, quantity, at=None, **to):
    return shop.post(
        "/events", {"events": [{"event_name": "calls", "quantity": quantity, "event_at": at, **to}]}
    )


def test_fixed_items_are_billed_in_advance_and_metered_ones_in_arrears(shop, priced):
    seats = priced(False, name="Seats", unitPrice=500)
    sub = shop.sign_up(
        items=[{"priceId": seats["id"], "quantity": 3}, {"priceId": priced()["id"]}], finalBaseFee=False
    )
    sub.report("2.5", name="calls")
    shop.patch(f"/prices/{seats['id']}", {"unitPrice": 9999})
    shop.advance_to("2027-04-01")
    sub.report(1, name="calls")
    sub.do("cancel")
    shop.advance_to("2027-05-01")
    assert sub.charges == [1500, 1750, 100]


def test_with_nothing_fixed_there_is_no_invoice_at_signup(shop, priced):
    sub = shop.sign_up(shop.customer(card=None), prices=[priced()])
    assert (sub.status, sub.invoices) == ("ACTIVE", [])


def test_items_must_agree(shop, priced):
    body = {
        "customerId": shop.customer()["id"],
        "items": [{"priceId": priced(currency=c)["id"]} for c in ("USD", "EUR")],
    }
    assert shop.refused("POST", "/subscriptions", body) == (
        400,
        "items must all have the same currency and billing interval",
    )


@pytest.mark.parametrize(("currency", "shown"), [("JPY", "¥1,250"), ("KWD", "KWD 1.250"), ("EUR", "€12.50")])
def test_a_currency_has_its_own_decimals(shop, priced, currency, shown):
    sub = shop.sign_up(prices=[priced(currency=currency)])
    sub.report("12.5", name="calls")
    shop.advance_to("2027-04-01")
    assert (sub.charges, f"Total: {shown}" in shop.emails[-1]["text"]) == ([1250], True)


def test_a_negative_sum_is_priced_as_zero_and_carries(shop, priced):
    sub = shop.sign_up(prices=[priced()])
    for month, quantity in (("04", -5), ("05", 2), ("06", 10)):
        sub.report(quantity, name="calls")
        shop.advance_to(f"2027-{month}-01")
    assert (sub.bills, sub.quantity) == ([("PAID", 0), ("PAID", 0), ("PAID", 700)], 0)


def test_a_customers_event_goes_to_their_earliest_live_subscription(shop, priced):
    customer, price = shop.customer(externalId="acme"), priced()
    first, second = (shop.sign_up(customer, prices=[price]) for _ in range(2))
    send(shop, 1, customer_id=customer["id"])
    first.do("cancel")
    shop.advance_to("2027-03-31T23:30")
    send(shop, 20, "2027-04-01T00:00:00Z", external_customer_id="acme")
    assert (first.quantity, second.quantity) == (1, 0)
    shop.advance_to("2027-04-01")
    assert second.quantity == 20
    assert (
        send(shop, 1, customer_id="cus_nobody")["rejected"][0]["reason"] == "customer 'cus_nobody' not found"
    )


@pytest.mark.parametrize(("bill_past", "charges"), [(False, []), (True, [200])])
def test_a_backdated_start_takes_up_unattributed_events(shop, priced, bill_past, charges):
    price = priced()
    for quantity, day in ((1, "01-05"), (2, "01-20"), (40, "02-20")):
        assert (
            send(shop, quantity, f"2027-{day}T00:00:00Z", external_customer_id="acme", external_id=day)[
                "accepted"
            ]
            == 1
        )

    sub = shop.sign_up(
        shop.customer(externalId="acme"),
        prices=[price],
        startAt="2027-01-15T00:00:00Z",
        billPastPeriods=bill_past,
    )

    assert (sub.period, sub.quantity, sub.charges) == (("2027-02-15", "2027-03-15"), 40, charges)
    assert send(shop, 40, external_customer_id="acme", external_id="02-20")["duplicates"] == 1


def test_giving_a_customer_their_external_id_takes_up_their_events(shop, priced):
    sub = shop.sign_up(prices=[priced()])
    send(shop, 3, external_customer_id="late")
    shop.patch(f"/customers/{sub.customer_id}", {"externalId": "late"})
    assert sub.quantity == 3


def test_a_paused_customers_events_are_not_kept_for_later(shop, priced):
    sub = shop.sign_up(prices=[priced()])
    sub.do("pause")
    assert len(send(shop, 3, customer_id=sub.customer_id)["rejected"]) == 1


def test_a_future_start_waits(shop, priced):
    sub = shop.sign_up(prices=[priced(False)], startAt="2027-03-10T00:00:00Z")
    assert (sub.status, sub.charges) == ("PENDING", [])
    shop.advance_to("2027-03-10")
    assert (sub.status, sub.charges) == ("ACTIVE", [100])


def test_a_deactivated_meter_rejects_events_and_bills_what_it_has(shop, priced):
    sub = shop.sign_up(prices=[priced()])
    sub.report(2, name="calls")
    shop.patch(f"/meters/{priced.meter['id']}", {"isActive": False})
    assert sub.reason(name="calls") == "meter 'calls' is deactivated"
    shop.advance_to("2027-04-01")
    assert sub.charges == [200]


def by_transfer(shop, priced, **price):
    """March has closed with 10 calls, and its invoice is unpaid."""
    shop.patch("", {"transferInstructions": "IBAN XX00 1234"})
    sub = shop.sign_up(
        shop.customer(card=None), prices=[priced(**price)], collection="TRANSFER", daysToPay=14
    )
    sub.report(10, name="calls")
    shop.advance_to("2027-04-01T06:00")
    return sub


def test_an_invoice_paid_by_transfer(shop, priced):
    sub = by_transfer(shop, priced)
    sub.report(3, at="2027-03-31T00:00:00Z", name="calls")
    shop.advance_to("2027-04-20")
    assert (sub.status, sub.bills, sub.quantity) == ("ACTIVE", [("OPEN", 1000)], 3)
    assert (
        "Please transfer $10.00 by 15 Apr 2027, quoting INV-000001.\n\nIBAN XX00 1234"
        in shop.emails[-1]["text"]
    )
    assert shop.post(f"/invoices/{sub.invoices[0]['id']}/mark-paid")["status"] == "PAID"
    assert sub.charges == []


def test_late_events_are_gathered_into_one_reissue_at_the_windows_end(shop, priced):
    sub = by_transfer(shop, priced, lateEvents="REBILL", rebillHours=48)
    for quantity in (3, -5):
        sub.report(quantity, at="2027-03-31T00:00:00Z", name="calls")
    shop.advance_to("2027-04-02T23:59:59")
    assert (sub.bills, sub.quantity) == ([("OPEN", 1000)], 0)
    shop.advance_to("2027-04-03")
    assert sub.bills == [("VOID", 1000), ("OPEN", 800)]


def test_late_events_go_to_the_next_period_if_the_invoice_is_paid_first(shop, priced):
    sub = by_transfer(shop, priced, lateEvents="REBILL")
    sub.report(3, at="2027-03-31T00:00:00Z", name="calls")
    shop.post(f"/invoices/{sub.invoices[0]['id']}/mark-paid")
    shop.advance_to("2027-04-05")
    assert (sub.bills, sub.quantity) == ([("PAID", 1000)], 3)


def test_late_usage_with_no_next_invoice_is_written_off(shop, priced):
    sub = by_transfer(shop, priced, lateEvents="REBILL")
    sub.report(3, at="2027-03-31T00:00:00Z", name="calls")
    sub.do("cancel", immediate=True)
    assert sub.forgone == [300]


@pytest.mark.parametrize(("policy", "charges"), [("NEXT_PERIOD", [700]), ("REJECT", [])])
def test_unattributed_events_of_a_closed_period_are_taken_up_as_late_ones(shop, priced, policy, charges):
    sub = shop.sign_up(prices=[priced(lateEvents=policy)])
    send(shop, 7, external_customer_id="acme")
    shop.advance_to("2027-04-05")
    shop.patch(f"/customers/{sub.customer_id}", {"externalId": "acme"})
    shop.advance_to("2027-05-01")
    assert sub.charges == charges
