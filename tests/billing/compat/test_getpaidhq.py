import hmac

import pytest
import requests

from tests.subscriptions.test_webhooks import deliver

pytestmark = pytest.mark.ci

METER = {"code": "ai_tokens", "name": "AI tokens", "aggregation": "sum", "field_name": "tokens"}
MONTHLY = {
    "category": "subscription",
    "currency": "USD",
    "billing_interval": "month",
    "billing_interval_qty": 1,
}
VOLUME = {
    "scheme": "volume",
    "unit_price": 0,
    "tiers": [{"from_value": "0", "to_value": "0", "per_unit_amount": "0.0003", "flat_amount": 0}],
}
TWO_TIERS = [
    {"from_value": "0", "to_value": "100", "per_unit_amount": "2", "flat_amount": 500},
    {"from_value": "100", "to_value": "0", "per_unit_amount": "1", "flat_amount": 0},
]


@pytest.fixture
def api(client_at):
    return client_at("/api")


class Walkthrough:
    def __init__(self, api, rate=VOLUME, meter=METER):
        self.api, self.meter = api, api.post("/meters", meter)
        self.product = api.post("/products", {"name": "AI", "variants": [{"name": "Standard"}]})
        self.on_variant = {"variant_id": self.product["variants"][0]["id"], **MONTHLY}
        self.price = api.post("/prices", self.on_variant | {"billable_metric_id": self.meter["id"]} | rate)
        self.customer = api.post("/customers", {"email": "a@example.com", "external_id": "acme"})

    def order(self, *prices, **fields):
        items = [
            {"product_id": self.product["id"], "price_id": price["id"], "quantity": 1}
            for price in prices or [self.price]
        ]
        body = {
            "customer": {"id": self.customer["id"]},
            "psp_id": "sandbox",
            "cart": {"currency": "USD", "items": items},
        }
        return f"/orders/{self.api.post('/orders', body | fields)['order']['id']}"

    def complete(self, order):
        return self.api.post(
            f"{order}/complete", {"payment_method": {"psp": "sandbox", "token": "pm_card_ok", "type": "card"}}
        )

    def subscribe(self):
        self.complete(order := self.order())
        self.path = f"/subscriptions/{self.api.get(f'{order}/subscriptions')[0]['id']}"
        return self

    def event(self, tokens, **fields):
        return {
            "customer_id": self.customer["id"],
            "metric_code": "ai_tokens",
            "metadata": {"tokens": tokens},
            **fields,
        }

    def ingest(self, *events):
        return self.api.post("/usage/ingest", {"events": list(events)})["results"]

    @property
    def totals(self):
        return [
            (invoice["status"], invoice["total"]) for invoice in self.api.get(f"{self.path}/invoices")["data"]
        ]


@pytest.mark.parametrize(
    ("rate", "tokens", "cents"),
    [
        (VOLUME, "6565000", 1970),  # 1969.5 rounds half up.
        ({"scheme": "graduated", "tiers": TWO_TIERS}, "150.5", 751),
        ({"scheme": "graduated", "tiers": TWO_TIERS}, "0", 0),
        ({"scheme": "volume", "tiers": TWO_TIERS}, "0", 500),
        ({"scheme": "package", "unit_price": 200, "unit_count": 100}, "101", 400),
        ({"scheme": "fixed", "unit_price": 200, "unit_count": 100}, "101", 202),
    ],
)
def test_the_guides_walkthrough(shop, api, rate, tokens, cents):
    walk = Walkthrough(api, rate).subscribe()
    event = walk.event(
        tokens,
        subscription_id=walk.path.split("/")[-1],
        external_id="req_123",
        timestamp="2027-03-01T00:30:00Z",
    )
    recorded, duplicate = walk.ingest(event, event)
    assert (recorded, duplicate) == (
        {"index": 0, "id": recorded["id"], "status": "recorded"},
        {"index": 1, "id": recorded["id"], "status": "duplicate"},
    )
    assert api.get(f"{walk.path}/usage")["meters"] == [
        {"metric_code": "ai_tokens", "aggregation": "sum", "quantity": tokens}
    ]
    shop.advance_to("2027-04-01")
    assert walk.totals == [("paid", cents)]


@pytest.mark.parametrize(
    ("aggregation", "quantity"), [("count", "3"), ("max", "9"), ("latest", "4"), ("unique_count", "2")]
)
def test_aggregations(api, aggregation, quantity):
    walk = Walkthrough(api, meter=METER | {"aggregation": aggregation}).subscribe()
    walk.ingest(*(walk.event(tokens) for tokens in ("4", "9", "4")))
    assert api.get(f"{walk.path}/usage")["meters"][0]["quantity"] == quantity


def test_results_go_by_index(api):
    walk = Walkthrough(api).subscribe()
    api.post("/meters", {"code": "api_calls", "name": "API calls", "aggregation": "count"})
    results = walk.ingest(
        walk.event("1", external_id="a"),
        walk.event("1", external_id="a", metric_code="api_calls"),  # An id is unique across the store.
        walk.event("2", customer_id=None, external_customer_id="acme"),
        walk.event("4", customer_id=None, external_customer_id="not yet a customer"),
        walk.event("1", external_customer_id="acme"),
        walk.event("1", customer_id="cus_nobody"),
        walk.event("1", subscription_id="sub_nothing"),
        walk.event("1", metric_code="nope"),
        walk.event("many"),
        walk.event("1", metadata={}),
    )
    assert [result["status"] for result in results] == [
        "recorded",
        "duplicate",
        "recorded",
        "recorded",
        *["rejected"] * 6,
    ]
    assert results[-1]["error"] == "tokens is required"
    assert api.get(f"{walk.path}/usage")["meters"][0]["quantity"] == "3"


def test_1_to_500_events(api):
    walk = Walkthrough(api).subscribe()
    assert len(walk.ingest(*[walk.event("1")] * 500)) == 500
    for count in (0, 501):
        response = api.send("POST", "/usage/ingest", {"events": [walk.event("1")] * count})
        assert (response.status_code, response.json()["code"]) == (400, "bad_request")


def test_an_order_makes_a_subscription_per_cadence_which_starts_when_it_is_completed(shop, api):
    walk = Walkthrough(api)
    yearly = api.post(
        "/prices", walk.on_variant | {"scheme": "fixed", "unit_price": 9900, "billing_interval": "year"}
    )
    order = walk.order(walk.price, yearly)
    shop.advance_to("2027-03-05")
    assert ([each["status"] for each in api.get(f"{order}/subscriptions")], api.get("/invoices")["data"]) == (
        ["pending"] * 2,
        [],
    )
    assert api.send("POST", f"{order}/complete", {}).status_code == 400

    assert (walk.complete(order)["status"], api.send("POST", f"{order}/complete", {}).status_code) == (
        "completed",
        400,
    )
    assert [each["renews_at"][:10] for each in api.get(f"{order}/subscriptions")] == [
        "2027-04-05",
        "2028-03-05",
    ]
    assert [charge["amount"] for charge in shop.listed("/sandbox/charges")] == [9900]
    assert api.get("/orders")["meta"] == {"page": 0, "limit": 10, "total": 1}


@pytest.mark.parametrize("outstanding", ["keep", "void", "uncollectible"])
def test_cancelling_with_an_outstanding_invoice(shop, api, outstanding):
    walk = Walkthrough(api, {"scheme": "volume", "tiers": TWO_TIERS}).subscribe()
    shop.put(f"/sandbox/customers/{walk.customer['id']}/card", {"payment_method": "pm_card_declined"})
    shop.advance_to("2027-04-01")
    assert (
        api.put(f"{walk.path}/cancel", {"reason": "left", "outstanding_invoice": outstanding})["status"]
        == "cancelled"
    )
    assert walk.totals == [(outstanding.replace("keep", "open"), 500)]


@pytest.mark.parametrize(
    "field", [{"min_price": 100}, {"cycles": 3}, {"filter_field": "model"}, {"category": "one_time"}]
)
def test_a_field_that_would_change_the_bill_is_refused_by_name(api, field):
    body = Walkthrough(api).on_variant | VOLUME | {"min_price": 0, "tax_code": ""}
    api.post("/prices", body)
    assert api.send("POST", "/prices", body | field).json()["details"].keys() == field.keys()


def test_the_key_may_come_as_x_api_key(shop, api):
    assert (
        api.send("GET", "/meters", headers={"Authorization": "", "x-api-key": shop.token}).status_code == 200
    )
    assert api.send("GET", "/meters", headers={"Authorization": ""}).json()["code"] == "auth_error"


def test_every_object_reads_back(shop, api):
    walk = Walkthrough(api).subscribe()
    product, customer = f"/products/{walk.product['id']}", f"/customers/{walk.customer['id']}"
    variant = f"/variants/{walk.price['variant_id']}"
    assert api.get("/meters")["data"] == [api.get(f"/meters/{walk.meter['id']}")] == [walk.meter]
    assert api.get("/customers")["data"] == [api.get(customer)]
    card = api.post(f"{customer}/payment-methods", {"token": "pm_card_ok"})
    assert api.get(f"/payment-methods/{card['id']}") == card
    assert api.get("/products")["data"] == [api.get(product)]
    added = api.post(f"{product}/variants", {"name": "Large"})
    assert api.get(f"{product}/variants", sort_order="asc")["data"] == [api.get(variant), added]
    assert api.get(f"{variant}/prices")["data"] == [api.get(f"/prices/{walk.price['id']}")] == [walk.price]
    assert api.get("/subscriptions")["data"] == [api.get(walk.path)]
    assert [api.put(f"{walk.path}/{verb}", {})["status"] for verb in ("pause", "resume")] == [
        "paused",
        "active",
    ]
    walk.ingest(walk.event("2000000"))
    shop.advance_to("2027-04-01")
    (invoice,) = api.get("/invoices")["data"]
    assert api.get(f"/invoices/{invoice['id']}") == invoice
    order = api.put(f"{walk.path}/cancel", {"outstanding_invoice": None})["order_id"]
    assert api.get(f"/orders/{order}")["status"] == "completed"


@pytest.mark.parametrize("field", [{"external_id": "other"}, {"billing_address": {"country": "DE"}}])
def test_an_order_does_not_drop_what_would_change_a_known_customers_bill(api, field):
    with pytest.raises(AssertionError, match=rf"400 .*customer\.{next(iter(field))}"):
        Walkthrough(api).order(customer={"email": "a@example.com", **field})


def test_a_gap_between_graduated_tiers_is_refused(api):
    with pytest.raises(AssertionError, match=r"400 .*from_value.* must be 100"):
        Walkthrough(
            api, {"scheme": "graduated", "tiers": [TWO_TIERS[0], TWO_TIERS[1] | {"from_value": "101"}]}
        )


PER_TOKEN = {"scheme": "fixed", "unit_price": 3}


@pytest.mark.parametrize(
    ("behaviour", "start", "totals"),
    [
        ("continue_existing_billing_period", "2027-03-01", []),
        ("start_new_billing_period", "2027-03-11", [("paid", 120)]),
    ],
)
def test_pausing_and_resuming(shop, api, behaviour, start, totals):
    walk = Walkthrough(api, PER_TOKEN).subscribe()
    walk.ingest(walk.event("40"))
    assert api.put(f"{walk.path}/pause", {"reason": "A holiday"})["status"] == "paused"
    shop.advance_to("2027-03-11")
    resumed = api.put(f"{walk.path}/resume", {"resume_behavior": behaviour})
    assert (resumed["current_period_start"][:10], walk.totals) == (start, totals)


def test_a_changed_price_and_card_and_the_payments_that_follow(shop, api):
    walk = Walkthrough(api, PER_TOKEN).subscribe()
    walk.ingest(walk.event("40"))
    whole = walk.on_variant | PER_TOKEN | {"billable_metric_id": walk.meter["id"], "unit_price": 5}
    assert api.patch(f"/prices/{walk.price['id']}", whole)["id"] == walk.price["id"]
    assert api.send("PATCH", f"/prices/{walk.price['id']}", whole | {"currency": "EUR"}).status_code == 409
    changed = api.patch(walk.path, {"default_payment_method": "pm_card_declined", "metadata": {"a": "b"}})
    assert changed["metadata"] == {"a": "b"}
    shop.advance_to("2027-04-01")
    api.patch(walk.path, {"default_payment_method": "pm_card_ok"})
    paid, _ = payments = api.get(f"{walk.path}/payments")["data"]
    assert [(each["status"], each["amount"]) for each in payments] == [("succeeded", 200), ("failed", 200)]
    shop.post(f"/refunds/orders/{paid['invoice_id']}")
    assert (
        api.get(f"/payments/{paid['id']}")["status"]
        == api.get("/payments")["data"][0]["status"]
        == "refunded"
    )


def test_filtered_prices_share_a_meter(shop, api):
    small = PER_TOKEN | {"filter_field": "model", "filter_value": "small"}
    walk = Walkthrough(api, small, METER | {"filters": [{"field": "model", "values": ["small", "large"]}]})
    rest = small | {"billable_metric_id": walk.meter["id"], "filter_value": "", "unit_price": 100}
    walk.complete(walk.order(walk.price, api.post("/prices", walk.on_variant | rest)))
    for tokens, model in (("10", "small"), ("500", "large"), ("2", "other")):
        walk.ingest(walk.event(tokens) | {"metadata": {"tokens": tokens, "model": model}})
    shop.advance_to("2027-04-01")
    assert [invoice["total"] for invoice in api.get("/invoices")["data"]] == [230]


def test_a_weighted_sum_bills_the_mean_level(shop, api):
    meter = METER | {"aggregation": "weighted_sum", "carry_over": True}
    walk = Walkthrough(api, PER_TOKEN | {"unit_price": 100}, meter).subscribe()
    walk.ingest(walk.event("2"))
    shop.advance_to("2027-03-16T12:00")
    walk.ingest(walk.event("8"))
    shop.advance_to("2027-05-01")
    assert sorted(walk.totals) == [("paid", 500), ("paid", 800)]


def test_health_needs_no_key(site):
    assert requests.get(f"{site}/api/health").json() == {"status": "ok"}


def test_webhooks_come_in_its_own_format(shop, api, receiver):
    topics = ["subscription.created", "payment.charge.success", "subscription.cancelled"]
    endpoint = api.post("/webhooks", {"url": receiver.url, "events": topics, "secret": "a secret"})
    assert [each["events"] for each in api.get("/webhooks")["data"]] == [topics]
    walk = Walkthrough(api, PER_TOKEN).subscribe()
    walk.ingest(walk.event("40"))
    shop.advance_to("2027-04-01")
    walk.ingest(walk.event("50"))
    assert api.put(f"{walk.path}/cancel", {})["forgone_amount"] == 150
    deliver(endpoint)
    assert [(each["topic"], each["data"]["status"]) for each in receiver.payloads] == list(
        zip(topics, ["active", "succeeded", "cancelled"], strict=True)
    )
    sent = receiver.requests[1]
    assert sent.headers["X-Signature"] == hmac.new(b"a secret", sent.body, "sha256").hexdigest()
    assert receiver.payloads[1]["data"]["amount"] == 120
