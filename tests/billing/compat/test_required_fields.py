"""The vendors' routes accept a body with just the fields that the served OpenAPI file marks as required.

Some bodies need one of several fields, which `required` cannot express. Their descriptions say so, and these
tests name the chosen field in `also`.
"""

import pytest
import requests

# A value for each required field that is neither an enumeration nor the id of something created earlier.
VALUES = {
    "code": "calls",
    "currency": "USD",
    "display_name": "Calls",
    "email": "buyer@example.com",
    "event_name": "calls",
    "meter": "calls",
    "metric_code": "calls",
    "name": "Calls",
    "psp_id": "sandbox",
    "quantity": 1,
    "token": "pm_card_ok",
    "url": "https://receiver.example/hooks",
}


class MinimalClient:
    """Sends the smallest body that each route's schema allows, and remembers which routes it has tried."""

    def __init__(self, client, openapi, api_name, prefix):
        self.client, self.prefix = client, prefix
        self.schemas = openapi["components"]["schemas"]
        self.bodies = {
            (method.upper(), path.removeprefix(prefix)): operation["requestBody"]["content"]
            for path, operations in openapi["paths"].items()
            for method, operation in operations.items()
            if operation["tags"] == [api_name] and "requestBody" in operation
        }
        self.untried = set(self.bodies)
        # By the name of a field or of a path's parameter.
        self.values = dict(VALUES)

    def smallest(self, schema, path, also, values):
        if "$ref" in schema:
            return self.smallest(self.schemas[schema["$ref"].rpartition("/")[2]], path, also, values)
        if "anyOf" in schema:
            not_null = next(each for each in schema["anyOf"] if each.get("type") != "null")
            return self.smallest(not_null, path, also, values)
        if schema.get("type") == "array":
            return [self.smallest(schema["items"], path, also, values)]
        if "properties" in schema:
            return {
                name: self.smallest(field, [*path, name], also, values)
                for name, field in schema["properties"].items()
                if name in schema.get("required", ()) or ".".join([*path, name]) in also
            }
        if "enum" in schema:
            return values.get(path[-1], schema["enum"][0])
        return values[path[-1]]

    def send(self, method, route, also=(), **values):
        """Returns the answer, which must be a success. `also` has the dotted paths of optional fields to add."""
        values = self.values | values
        body = self.smallest(self.bodies[method, route]["application/json"]["schema"], [], also, values)
        self.untried.discard((method, route))
        return self.client.call(method, (self.prefix + route).format(**values), body)

    def create(self, remember_as, route, also=(), **values):
        self.values[remember_as] = self.send("POST", route, also, **values)["id"]


@pytest.fixture
def minimal(shop, client_at):
    def make(api_name, prefix):
        openapi = requests.get(f"{shop.site}/openapi.json").json()
        api = MinimalClient(client_at(""), openapi, api_name, prefix)
        api.values["store_id"] = shop.id
        return api

    return make


def test_paymentkit_accepts_just_the_required_fields(minimal):
    api = minimal("PaymentKit", "/api/{store_id}")
    api.create("customer_id", "/customers")
    api.create("product_id", "/products")
    api.send("POST", "/meters")
    api.send(
        "POST", "/prices", ["billing_scheme", "tier_amount_info"], billing_scheme="tiered", unit_amount_atom=5
    )
    api.create("price_id", "/prices", ["unit_amount_atom"], unit_amount_atom=0)
    api.create("subscription_id", "/subscriptions")

    payload = {"customer_id": api.values["customer_id"]}
    api.send("POST", "/meter-events", payload=payload)
    assert api.send("POST", "/meter-events/batch", payload=payload) == {"received": 1, "errors": []}

    api.send("PUT", "/customers/{customer_id}")
    api.send("PATCH", "/customers/{customer_id}/credit-balance", amount_atom=500)
    api.send("PATCH", "/products/{product_id}")
    api.send("PATCH", "/subscriptions/{subscription_id}")
    api.create("price_id", "/prices", ["unit_amount_atom"], unit_amount_atom=1000)
    api.send("PATCH", "/subscriptions/{subscription_id}/items", ["items.price_id"])
    api.send("POST", "/subscriptions/{subscription_id}/cancel")
    assert api.untried == set()


def test_paylera_accepts_just_the_required_fields(minimal):
    api = minimal("Paylera", "/v1")
    api.create("customer_id", "/customers")
    api.send("POST", "/customers/{customer_id}/payment-methods")
    api.create("product_code", "/products")

    api.values |= {"amount": "10", "unit_amount": "1", "package_size": 100, "package_price": "5"}
    for model, needed in {
        "flat": ["amount"],
        "per_unit": ["unit_amount"],
        "tiered": ["tiers"],
        "volume": ["tiers"],
        "package": ["package_size", "package_price"],
        "usage": ["meter", "tiers"],
    }.items():
        api.send("POST", "/plans", [f"components.pricing.{name}" for name in needed], model=model, code=model)

    api.create("subscription_id", "/subscriptions", plan_code="usage")
    api.send("POST", "/usage")
    assert api.send("POST", "/usage/batch") == {"accepted": 1, "rejected": []}
    api.send("POST", "/subscriptions/{subscription_id}/cancel")

    api.send("POST", "/subscriptions", plan_code="flat")
    (invoice,) = api.client.get("/v1/invoices")["data"]
    api.send("POST", "/invoices/{invoice_id}/credit-notes", invoice_id=invoice["id"])
    assert api.untried == set()


def test_getpaidhq_accepts_just_the_required_fields(minimal):
    api = minimal("GetPaidHQ", "/api")
    api.create("customer_id", "/customers")
    api.create("payment_method_id", "/customers/{customer_id}/payment-methods")
    api.send("POST", "/meters", aggregation="count")
    api.send("POST", "/webhooks")
    api.create("product_id", "/products")
    api.create("variant_id", "/products/{product_id}/variants")
    for scheme in ("graduated", "tiered", "volume"):
        api.send("POST", "/prices", ["tiers"], scheme=scheme, category="subscription")
    for scheme in ("package", "fixed"):
        api.create("price_id", "/prices", scheme=scheme)
    api.send("PATCH", "/prices/{price_id}", scheme="fixed")

    for customer_field, card_field in (("id", "payment_method_id"), ("email", "payment_method")):
        placed = api.send("POST", "/orders", [f"customer.{customer_field}"], id=api.values["customer_id"])
        order_id = placed["order"]["id"]
        api.send("POST", "/orders/{order_id}/complete", [card_field], order_id=order_id)

    (result,) = api.send("POST", "/usage/ingest", ["events.customer_id"])["results"]
    assert result["status"] == "recorded"

    api.values["subscription_id"] = api.client.get(f"/api/orders/{order_id}/subscriptions")[0]["id"]
    api.send("PATCH", "/subscriptions/{subscription_id}")
    for action in ("pause", "resume", "cancel"):
        api.send("PUT", "/subscriptions/{subscription_id}/" + action)
    assert api.untried == set()


def test_a_getpaidhq_meter_needs_only_a_field_name_and_only_a_weighted_sum_then_carries_over(minimal):
    api = minimal("GetPaidHQ", "/api")
    meters = [
        api.send("POST", "/meters", ["field_name"], code=name, aggregation=name, field_name="seats")
        for name in ("sum", "max", "latest", "unique_count", "weighted_sum")
    ]
    assert [meter["aggregation"] for meter in meters if meter["carry_over"]] == ["weighted_sum"]


def test_a_getpaidhq_weighted_sum_cannot_be_told_not_to_carry_over(client_at):
    body = {"code": "seats", "name": "Seats", "aggregation": "weighted_sum", "field_name": "seats"}
    response = client_at("/api").send("POST", "/meters", body | {"carry_over": False})
    assert (response.status_code, list(response.json()["details"])) == (400, ["carry_over"])
