import re
from datetime import UTC, datetime

import pytest
from payment_kit import PaymentKit
from payment_kit.errors import UnprocessableEntityError

from billing.compat.paymentkit.invoices import BILLING_REASONS
from billing.models import Invoice
from tests.support.visitor import Visitor

pytestmark = pytest.mark.ci

METER = {"display_name": "Tokens Processed", "event_name": "tokens_processed", "aggregation_formula": "sum"}
MONTHLY = {
    "currency": "usd",
    "pricing_type": "recurring",
    "recurring_interval": "month",
    "recurring_interval_count": 1,
}
PER_100 = {"billing_scheme": "per_unit", "unit_amount_atom": 4, "quantity_divisor": 100}


def graduated(bound, flat):
    tiers = [
        {"units_upto": bound, "unit_amount_atom": 0, "flat_amount_atom": flat},
        {"units_upto": None, "unit_amount_atom": 1, "flat_amount_atom": 0},
    ]
    return {"billing_scheme": "tiered", "tier_amount_info": {"mode": "graduated", "amount_atoms": tiers}}


@pytest.fixture
def api(shop, client_at):
    return client_at(f"/api/{shop.id}")


class Walkthrough:
    def __init__(self, api, rate=PER_100, meter=METER, fixed=None, **subscription):
        self.api, self.meter = api, api.post("/meters", meter)
        self.customer = api.post("/customers", {"email": "buyer@example.com"})
        on_product = {"product_id": api.post("/products", {"name": "AI"})["id"], **MONTHLY}
        self.price = api.post(
            "/prices", on_product | {"usage_type": "metered", "metered_id": self.meter["id"]} | rate
        )
        prices = [
            self.price,
            *([api.post("/prices", on_product | {"unit_amount_atom": fixed})] if fixed else []),
        ]
        self.body = {
            "customer_id": self.customer["id"],
            "currency": "usd",
            "period_start": "2027-03-01T00:00:00Z",
            "billing_interval": "month",
            "billing_interval_count": 1,
            "collection_method": "charge_automatically",
            "default_payment_method_id": "pm_card_ok",
            "items": [{"price_id": price["id"], "quantity": 1} for price in prices],
        }
        self.path = f"/subscriptions/{api.post('/subscriptions', self.body | subscription)['id']}"

    def event(self, value, **fields):
        return {
            "event_name": "tokens_processed",
            "payload": {"customer_id": self.customer["id"], "value": value},
            **fields,
        }

    @property
    def invoices(self):
        return self.api.get(f"{self.path}/invoices", sortOrder=1)["items"]


@pytest.mark.parametrize(
    ("rate", "used", "cents"),
    [
        (PER_100, 15_000, 600),
        (PER_100, 15_001, 604),
        (PER_100, 0, 0),
        (graduated(1000, 0), 3000, 2000),
        (graduated(100_000, 20_000), 150_000, 70_000),
        (graduated(100_000, 20_000), 0, 20_000),
    ],
)
def test_the_guides_walkthrough(shop, api, rate, used, cents):
    walk = Walkthrough(api, rate)
    if used:
        api.post("/meter-events", walk.event(500))
        assert api.post("/meter-events/batch", {"events": [walk.event(used - 501), walk.event(1)]}) == {
            "received": 2,
            "errors": [],
        }
    (item,) = api.get(f"{walk.path}/usage")["items"]
    assert (item["meter_display_name"], item["aggregated_value"], item["price_id"]) == (
        "Tokens Processed",
        used,
        walk.price["id"],
    )
    assert walk.invoices == []

    shop.advance_to("2027-04-01")

    (invoice,) = walk.invoices
    assert (invoice["status"], invoice["total_amount_atom"]) == ("paid", cents)
    assert [(line["name"], line["amount_atom"]) for line in invoice["items"]] == [("Tokens Processed", cents)]
    march = {"start_time": "2027-03-01T00:00:00Z", "end_time": "2027-04-01T00:00:00Z"}
    assert (
        api.get(f"/meters/{walk.meter['id']}/usage-summary", customer_id=walk.customer["id"], **march)[
            "aggregated_value"
        ]
        == used
    )


def test_event_validation(shop, api):
    walk = Walkthrough(api)
    stranger = {"event_name": "tokens_processed", "payload": {"customer_id": "cus_nobody", "value": 1}}
    events = [
        walk.event(5, external_id="a"),
        stranger,
        *(walk.event(value) for value in (0, -1, 1.5)),
        walk.event(1, timestamp="2027-03-01T00:05:01Z"),
        walk.event(1, timestamp="2027-01-24T23:59:59Z"),
        walk.event(1) | {"event_name": "nope"},
        {"event_name": "tokens_processed", "payload": {"value": 1}},
        walk.event(5, external_id="a"),
    ]
    answer = api.post("/meter-events/batch", {"events": events})
    assert answer["received"] == 2
    assert [(each["index"], each["error"]) for each in answer["errors"]] == [
        (1, "Customer not found"),
        *((index, "value must be a positive integer") for index in (2, 3, 4)),
        (5, "timestamp is too far in the future"),
        (6, "timestamp is before the last 35 days"),
        (7, "no meter matches event_name 'nope' store-wide, and the event names no customer"),
        (8, "the event names no customer: its id belongs under the key 'customer_id'"),
    ]
    assert [api.send("POST", "/meter-events", event).status_code for event in (stranger, walk.event(0))] == [
        404,
        422,
    ]
    assert api.send("POST", "/meter-events/batch", {"events": [walk.event(1)] * 101}).status_code == 422


def test_mapping_keys_counting_and_deactivation(api):
    keys = {
        "aggregation_formula": "count",
        "event_payload_customer_mapping_key": "org",
        "event_payload_value_key": "n",
    }
    walk = Walkthrough(api, meter=METER | keys)
    event = {"event_name": "tokens_processed", "payload": {"org": walk.customer["id"], "n": 500}}
    api.post("/meter-events", event)
    assert api.post(f"/meters/{walk.meter['id']}/deactivate")["is_active"] is False
    assert api.send("POST", "/meter-events", event).status_code == 422
    api.post(f"/meters/{walk.meter['id']}/reactivate")
    api.post("/meter-events", event)
    assert api.get(f"{walk.path}/usage")["items"][0]["aggregated_value"] == 2


def test_the_period_advances_past_a_failure_and_the_final_invoice_has_no_fixed_fee(shop, api):
    walk = Walkthrough(api, fixed=5000)
    shop.put(f"/sandbox/customers/{walk.customer['id']}/card", {"payment_method": "pm_card_declined"})
    shop.advance_to("2027-04-01")
    assert (api.get(walk.path)["state"], api.get(walk.path)["current_period_start"][:10]) == (
        "past_due",
        "2027-04-01",
    )
    api.post("/meter-events", walk.event(15_000, timestamp="2027-03-20T00:00:00Z"))
    api.patch(walk.path, {"default_payment_method_id": "pm_card_ok", "cancel_at_period_end": True})
    shop.advance_to("2027-06-01")
    assert [(invoice["status"], invoice["total_amount_atom"]) for invoice in walk.invoices] == [
        ("paid", 5000),
        ("paid", 5000),
        ("paid", 600),
    ]


def test_billing_cycles_transfers_and_cancelling_unpaid(shop, api):
    walk = Walkthrough(api, fixed=5000, total_billing_cycles=2, collection_method="send_invoice", net_d=10)
    other = f"/subscriptions/{api.post('/subscriptions', walk.body | {'collection_method': 'send_invoice'})['id']}"
    api.post(f"{other}/cancel", {"refund_option": "cancel_unpaid"})
    shop.advance_to("2027-08-01")
    assert [(i["total_amount_atom"], i["due_date"][:10]) for i in walk.invoices] == [
        (5000, "2027-03-11"),
        (5000, "2027-04-11"),
        (0, "2027-05-11"),
    ]
    assert [invoice["status"] for invoice in api.get(f"{other}/invoices")["items"]] == ["void"]


@pytest.mark.parametrize(
    "field",
    [
        {"coupon_id": "c"},
        {"period_end": "2027-03-09T00:00:00Z"},
        {"billing_interval": "year"},
        {"currency": "eur"},
        {"process_payment": False},
        {"surprise": 1},
    ],
)
def test_a_field_that_would_change_the_bill_is_refused_by_name(api, field):
    response = api.send("POST", "/subscriptions", Walkthrough(api).body | field)
    assert (response.status_code, response.json()["detail"][0]["loc"]) == (422, ["body", *field])


def test_the_real_client(shop, api):
    client, account = PaymentKit(token=shop.token, base_url=shop.site), shop.id
    customer = client.customers.create_customer(
        account, email="a@example.com", first_name="A", address={"country": "DE", "zip_code": "1"}
    )
    assert (
        client.customers.update_customer(
            account, customer.id, email=customer.email, business_name="Example"
        ).business_name
        == "Example"
    )
    product = client.products.create_product(account, name="AI")
    price = client.prices.create_price(account, product_id=product.id, unit_amount_atom=2500, **MONTHLY)
    metered = client.prices.create_price(
        account,
        product_id=product.id,
        usage_type="metered",
        metered_id=api.post("/meters", METER)["id"],
        **MONTHLY,
        **graduated(10, 50),
    )
    signup = {
        "customer_id": customer.id,
        "period_start": datetime(2027, 3, 1, tzinfo=UTC),
        "items": [{"price_id": price.id, "quantity": 2}, {"price_id": metered.id, "quantity": 1}],
        "default_payment_method_id": "pm_card_ok",
        "idempotency_key": "once",
    }
    subscription, again = (client.subscriptions.create_subscription(account, **signup) for _ in range(2))

    assert (subscription.state, again.id) == ("active", subscription.id)
    assert client.customers.get_customer(account, customer.id).address.country == "DE"
    assert client.products.get_product(account, product.id).total_prices == 2
    assert (
        client.prices.get_price(account, metered.id).tier_amount_info.amount_atoms[0].flat_amount_atom == 50
    )
    assert (
        client.subscriptions.preview_subscription(account, subscription.id).upcoming_invoice.total_atom
        == 5050
    )
    listings = [
        client.customers.list_customers(account),
        client.products.list_products(account),
        client.prices.list_prices(account, limit=1),
        client.subscriptions.list_subscriptions(account, state="active"),
        client.invoices.list_invoices(account),
    ]
    assert [(each.total, each.has_more) for each in listings] == [
        (1, False),
        (1, False),
        (2, True),
        (1, False),
        (1, False),
    ]
    invoice = client.invoices.get_invoice(account, listings[-1].items[0].id)
    assert (invoice.total_amount_atom, invoice.items[0].unit_amount, invoice.items[0].amount) == (
        5000,
        25,
        50,
    )
    assert client.subscriptions.pause_subscription(account, subscription.id).state == "paused"
    assert client.subscriptions.resume_subscription(account, subscription.id).state == "active"
    assert client.subscriptions.set_cancel_at_period_end(
        account, subscription.id, value=True
    ).cancel_at_period_end
    assert client.subscriptions.cancel_subscription(account, subscription.id).state == "cancelled"
    with pytest.raises(UnprocessableEntityError):
        client.customers.create_customer(account, email="not an email")


def test_undoing_a_cancellation_keeps_the_agreed_number_of_cycles(shop, api):
    walk = Walkthrough(api, fixed=1000, total_billing_cycles=2)
    for value in (True, False):
        api.patch(walk.path, {"cancel_at_period_end": value})
    shop.advance_to("2027-04-15")
    api.patch(walk.path, {"cancel_at_period_end": False})
    shop.advance_to("2027-07-01")
    assert (api.get(walk.path)["state"], len(walk.invoices)) == ("cancelled", 3)


def test_the_portal_offers_to_keep_a_subscription_only_if_it_ends_before_its_term(shop, api):
    walk = Walkthrough(api, fixed=1000, total_billing_cycles=2)
    link = shop.post(f"/customers/{walk.body['customer_id']}/portal-sessions")["url"]

    def buttons():
        return re.findall("(Keep|Cancel) subscription", Visitor().get(link).text)

    assert buttons() == ["Cancel"]
    api.patch(walk.path, {"cancel_at_period_end": True})
    assert buttons() == ["Keep"]
    api.patch(walk.path, {"cancel_at_period_end": False})
    shop.advance_to("2027-04-15")
    assert buttons() == []


def test_a_field_sent_to_a_route_that_takes_none_is_refused(api):
    walk = Walkthrough(api)
    refused = api.send("POST", f"{walk.path}/cancel_at_period_end", {"value": False})
    assert (refused.status_code, "value" in refused.text) == (422, True)
    assert api.get(walk.path)["cancel_at_period_end"] is False


def test_reading_changing_and_collecting(shop, api):
    walk = Walkthrough(api, fixed=1000, default_payment_method_id="pm_card_declined")
    assert api.get("/meters")["items"] == [api.get(f"/meters/{walk.meter['id']}")] == [walk.meter]
    product = f"/products/{walk.price['product_id']}"
    assert api.get(f"{product}/prices", sortOrder=1)["items"][0] == walk.price
    assert api.patch(product, {"metadata": {"seats": 5}})["metadata"] == {"seats": "5"}
    assert api.get("/invoices", status="partially_paid")["items"] == []
    shop.put(f"/sandbox/customers/{walk.customer['id']}/card", {"payment_method": "pm_card_ok"})
    assert api.post(f"/invoices/{walk.invoices[0]['id']}/collect")["payment_status"] == "succeeded"
    api.call("DELETE", product)
    assert api.get("/products")["items"] == []


def test_a_payload_may_hold_anything_beside_its_customer_and_value(api):
    walk = Walkthrough(api)
    event = walk.event(5)
    event["payload"] |= {"user": None, "trace": {"a": 1}, "tags": ["x"], "prompt": "x" * 5000}
    api.post("/meter-events", event)
    assert api.post("/meter-events/batch", {"events": [event]}) == {"received": 1, "errors": []}
    assert api.get(f"{walk.path}/usage")["items"][0]["aggregated_value"] == 10


def test_the_real_client_changes_items_a_balance_and_cards(shop, api):
    client, walk = PaymentKit(token=shop.token, base_url=shop.site), Walkthrough(api, fixed=3100)
    (sub,) = client.subscriptions.list_subscriptions_by_customer(shop.id, walk.customer["id"], state="active")
    assert (
        client.subscriptions.list_subscriptions_by_customer(shop.id, walk.customer["id"], state="paused")
        == []
    )
    shop.advance_to("2027-03-22")
    for quantity, behaviour in ((2, "always_invoice"), (4, "create_prorations"), (5, "none")):
        items = [{"id": sub.items[1].id, "quantity": quantity}]
        answer = client.subscriptions.update_subscription_items(
            shop.id, sub.id, items=items, proration_behavior=behaviour
        )
        assert answer.subscription_id == sub.id
    client.customers.update_customer_credit_balance(
        shop.id, walk.customer["id"], amount_atom=700, currency="usd"
    )
    assert client.customers.get_customer(shop.id, walk.customer["id"]).credit_balance.amount_atom == 700
    shop.advance_to("2027-04-01")
    assert [charge["amount"] for charge in shop.listed("/sandbox/charges")] == [
        3100,
        1000,
        15_500 + 2000 - 700,
    ]
    assert [invoice["billing_reason"] for invoice in walk.invoices] == [
        "subscription_create",
        "subscription_update",
        "subscription_cycle",
    ]

    (card,) = client.payment_methods.list_payment_methods_by_customer(shop.id, walk.customer["id"])
    client.payment_methods.delete_payment_method(shop.id, card.id)
    assert client.payment_methods.get_payment_method(shop.id, card.id).is_active is False
    assert client.payment_methods.list_payment_methods_by_customer(shop.id, walk.customer["id"]) == []


@pytest.mark.parametrize(
    "change", [{"trial_end": datetime(2027, 3, 21, tzinfo=UTC)}, {"trial_period_days": 20}]
)
def test_the_real_client_moves_a_trials_end(shop, api, change):
    client, walk = (
        PaymentKit(token=shop.token, base_url=shop.site),
        Walkthrough(api, fixed=3100, trial_end="2027-03-08T00:00:00Z"),
    )
    shop.advance_to("2027-03-03")
    client.subscriptions.update_subscription(shop.id, walk.path.split("/")[-1], **change)
    shop.advance_to("2027-03-25")
    assert [(each["createdAt"][:10], each["amount"]) for each in shop.listed("/sandbox/charges")] == [
        ("2027-03-21", 3100)
    ]


def test_cancelling_now_says_what_is_forgone(api):
    walk = Walkthrough(api, {"unit_amount_atom": 3})
    api.post("/meter-events", walk.event(40))
    assert api.post(f"{walk.path}/cancel")["forgone_amount_atom"] == 120


def test_every_kind_of_invoice_has_a_billing_reason():
    assert set(BILLING_REASONS) == set(Invoice.Kind.values)
