import pytest


def pay(shop, checkout, card="pm_card_ok"):
    return shop.send(
        "POST",
        f"{shop.public}/checkouts/{checkout['id']}/pay",
        {"payment_method": card},
        {"Authorization": ""},
    )


def test_a_checkout_needs_no_token_and_is_paid_once(shop):
    shop.put("/tax-rates/US", {"rate": "0.0725", "region": "CA"})
    product = shop.product()
    checkout = shop.checkout(product, quantity=2)
    assert (checkout["amount"], checkout["tax_amount"], checkout["total_amount"]) == (2000, 145, 2145)
    assert checkout["checkout_url"] == f"{shop.site}/pay/stores/{shop.id}/sids/{checkout['id']}"
    assert checkout["expires_at"] == 1_803_880_800_000  # 06:00 on 1 March 2027
    shop.patch(f"/products/{product['id']}", {"price": 9999})

    assert [pay(shop, checkout, card).status_code for card in ("4242", "pm_card_declined")] == [400, 402]
    assert (shop.listed("/subscriptions"), shop.listed("/customers"), shop.listed("/invoices")) == (
        [],
        [],
        [],
    )
    assert [pay(shop, checkout).status_code for _ in range(2)] == [200, 400]
    assert [(c["status"], c["amount"]) for c in shop.listed("/sandbox/charges")] == [
        ("DECLINED", 2145),
        ("SUCCEEDED", 2145),
    ]
    assert shop.listed("/subscriptions")[0]["amount"] == 2000


def test_it_expires_after_six_hours(shop):
    checkout = shop.checkout(shop.product())
    shop.advance_to("2027-03-01T06:00")
    assert pay(shop, checkout).json()["error"] == "this checkout has expired"
    assert shop.send("GET", checkout["checkout_url"]).status_code == 410


def test_the_estimate(shop):
    shop.put("/tax-rates/DE", {"rate": "0.19"})
    shop.post("/coupons", {"code": "TEN", "type": "PERCENTAGE", "value": 10})
    body = {
        "items": [{"product_id": shop.product()["id"], "quantity": 1}],
        "country": "DE",
        "coupon_code": "TEN",
    }
    estimate = shop.post(f"{shop.public}/checkouts/estimate", body)
    assert [estimate[name] for name in ("subtotal", "discount", "tax", "total")] == [
        1000,
        100,
        {"rate": 0.19, "amount": 171},
        1071,
    ]


@pytest.mark.parametrize(
    ("product", "fields", "cause"),
    [
        ({"base": 99}, {}, "needs a price of at least 100"),
        ({"status": "DRAFT"}, {}, "is not on sale"),
        ({"base": 100_000_000}, {}, "can be at most $999,999.99"),
        ({}, {"coupon_code": "NOPE"}, "coupon_code 'NOPE' is not a coupon"),
        ({}, {"return_url": "javascript:alert(1)"}, "return_url must be an http or https address"),
        (
            {},
            {"customer": {"name": "A", "email": "a@example.com\nBcc: b@example.com"}},
            "customer.email is not a valid email",
        ),
    ],
)
def test_what_cannot_be_checked_out(shop, product, fields, cause):
    body = {"items": [{"product_id": shop.product(**product)["id"], "quantity": 1}], **fields}
    status, error = shop.refused("POST", f"{shop.public}/checkouts", body)
    assert (status, cause in error) == (400, True), error


def test_typing_a_known_email_changes_nothing_of_that_customer(shop):
    shop.put("/tax-rates/DE", {"rate": "0.19"})
    first = shop.subscribe(email="known@example.com", name="Sample Buyer", billing={"country": "DE"})
    second = shop.subscribe(email="KNOWN@example.com", name="Someone Else")
    shop.advance_to("2027-04-01")
    assert (first.charges, second.charges) == ([1190, 1190], [1000, 1000])
    (customer,) = shop.listed("/customers")
    assert (customer["firstName"], customer["totalSpent"], customer["orderCount"]) == ("Sample", 4380, 4)


def test_a_live_store_with_no_gateway_says_so_and_has_no_sandbox(open_shop):
    live = open_shop(sandbox=False)
    body = {"items": [{"product_id": live.product()["id"], "quantity": 1}]}
    assert "has no payment gateway" in live.refused("POST", f"{live.public}/checkouts", body)[1]
    customer = live.customer(card=None)
    assert (
        live.refused("POST", f"/customers/{customer['id']}/payment-methods", {"paymentMethod": "pm_card_ok"})[
            0
        ]
        == 400
    )
    for method, path in [
        ("POST", f"{live.public}/checkouts/cs_x/pay"),
        ("POST", "/sandbox/clock"),
        ("PUT", f"/sandbox/customers/{customer['id']}/card"),
        ("GET", "/sandbox/charges"),
        ("GET", "/sandbox/emails"),
    ]:
        assert live.refused(method, path) == (404, "this route exists only in a sandbox store")


def test_listing_subscriptions_and_orders(shop):
    good, bad = shop.subscribe(email="good@example.com"), shop.subscribe()
    bad.card_declines()
    shop.advance_to("2027-04-01")

    def ids(**query):
        return [each["id"] for each in shop.listed("/subscriptions", **query)]

    assert (ids(status="PAST_DUE"), ids(product_id=good.product["id"]), ids(customer_id=bad.customer_id)) == (
        [bad.id],
        [good.id],
        [bad.id],
    )
    assert good.read()["paymentMethod"]["lastFour"] == "4242"
    assert [order["status"] for order in shop.listed("/orders")] == ["COMPLETED"] * 3 + ["FAILED"]
    assert [order["orderNumber"] for order in shop.listed("/orders", search="good@", status="COMPLETED")] == [
        "INV-000001",
        "INV-000003",
    ]
    assert shop.get("/customers", sortBy="totalSpent")["items"][0]["id"] == good.customer_id


def test_partial_refunds_have_credit_notes_that_add_up(shop):
    shop.put("/tax-rates/US", {"rate": "0.19"})
    invoice = shop.subscribe().invoices[0]
    path = f"/refunds/orders/{invoice['orderId']}"
    assert shop.post(path, {"amount": 333})["status"] == "COMPLETED"
    assert shop.refused("POST", path, {"amount": 858}) == (
        400,
        "amount must be from 1 to 857, which is what is left to refund",
    )
    assert shop.post(path)["amount"] == 857
    assert shop.refused("POST", path)[0] == 400
    assert [(n["number"], n["amount"], n["taxAmount"]) for n in shop.listed("/credit-notes")] == [
        (1, 333, 53),
        (2, 857, 137),
    ]
    assert shop.get(f"/orders/{invoice['orderId']}")["status"] == "REFUNDED"
