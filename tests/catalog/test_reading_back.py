"""What the Store API creates, it lists, reads, changes and removes."""

import pytest


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/meters", {"eventName": "api_calls", "aggregation": "COUNT"}),
        ("/coupons", {"code": "LAUNCH", "type": "PERCENTAGE", "value": 20}),
        ("/customers", {"email": "buyer@example.com", "externalId": "acme"}),
        ("/webhooks", {"url": "https://shop.example/hooks", "eventTypes": ["SUBSCRIPTION_RENEWED"]}),
    ],
)
def test_an_object_reads_back_as_it_was_made(shop, path, body):
    made = shop.post(path, body)
    read = shop.get(f"{path}/{made['id']}")
    assert shop.listed(path) == [read]
    assert {name: read[name] for name in body} == body


def test_a_subscriptions_objects_read_back(shop):
    sub = shop.subscribe(meter={"eventName": "input_tokens", "unitPrice": 300, "unitQuantity": 1_000_000})
    price = shop.post("/prices", {"productId": sub.product["id"], "name": "Support", "unitPrice": 2500})
    (invoice,) = sub.invoices
    refund = shop.post(f"/refunds/orders/{invoice['orderId']}", {"amount": 400})
    assert shop.get(f"/products/{sub.product['id']}")["price"] == 1000
    assert shop.listed("/prices") == [shop.get(f"/prices/{price['id']}")] == [price]
    assert shop.patch(f"/prices/{price['id']}", {"unitPrice": 3000})["unitPrice"] == 3000
    assert shop.get(f"/refunds/{refund['id']}") == refund
    assert shop.emails[0]["to"] == "buyer1@example.com"
    assert shop.get(f"/invoices/{invoice['id']}")["lines"] == invoice["lines"]
    assert shop.listed("/refunds") == shop.get(f"/orders/{invoice['orderId']}/refunds") == [refund]
    assert len(shop.listed(f"/customers/{sub.customer_id}/payment-methods")) == 1


def test_a_coupon_can_be_disabled_and_an_unused_meter_deleted(shop):
    coupon = shop.post("/coupons", {"code": "LAUNCH", "type": "PERCENTAGE", "value": 20})
    assert shop.patch(f"/coupons/{coupon['id']}", {"enabled": False})["enabled"] is False
    meter = shop.post("/meters", {"eventName": "api_calls", "aggregation": "COUNT"})
    shop.call("DELETE", f"/meters/{meter['id']}")
    assert shop.listed("/meters") == []


def test_a_removed_tax_rate_no_longer_applies(shop):
    rate = shop.put("/tax-rates/US", {"rate": "0.1"})
    assert shop.listed("/tax-rates") == [rate]
    sub = shop.subscribe()
    shop.call("DELETE", "/tax-rates/US")
    shop.advance_to("2027-04-01")
    assert sub.charges == [1100, 1000]


def test_tokens_are_listed_without_their_secrets(shop):
    token = shop.post("/tokens", {"name": "Reporter", "scopes": ["USAGE_WRITE"], "mode": "BEARER"})
    rolled = shop.post(f"/tokens/{token['id']}/roll-secret")
    listed = shop.send("GET", "/tokens").text
    assert [text in listed for text in (token["id"], token["secret"], rolled["secret"])] == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("/invoices", "subscription_id"),
        ("/subscriptions", "customer_id"),
        ("/prices", "product_id"),
        ("/sandbox/charges", "subscription_id"),
    ],
)
def test_an_empty_id_in_a_filter_is_refused_rather_than_listing_everything(shop, path, name):
    assert shop.refused("GET", path, **{name: ""}) == (400, f"{name} must be a string of length >= 1")


def test_a_filter_counts_in_either_spelling(shop):
    mine, _ = shop.subscribe(), shop.subscribe()
    assert [invoice["subscriptionId"] for invoice in shop.listed("/invoices", subscriptionId=mine.id)] == [
        mine.id
    ]
