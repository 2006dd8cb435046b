"""The served OpenAPI file tells the truth about what a request needs, and about what an answer shows."""

import re
from itertools import count

import msgspec
import pytest
import requests

from subscriptions.webhooks.api import WebhookData, WebhookPayload

pytestmark = pytest.mark.ci

STORE = "/v2/core/stores/{store_id}"
# These need a Stripe account, or a payment that Stripe gives no answer on.
NEED_STRIPE = {"set_stripe_keys", "settle_payment", "settle_refund"}


@pytest.fixture(scope="module")
def openapi(site):
    return requests.get(f"{site}/openapi.json").json()


def resolved(openapi, schema):
    """Returns the schema that a `$ref` leads to, together with any keywords beside the `$ref`."""
    if "$ref" not in schema:
        return schema
    return openapi["components"]["schemas"][schema["$ref"].rpartition("/")[2]] | schema


def operations_with_a_body(openapi):
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            if operation["tags"] == ["Store API"] and "requestBody" in operation:
                yield path, method, operation


def body_schema(openapi, operation):
    return resolved(openapi, operation["requestBody"]["content"]["application/json"]["schema"])


def smallest(openapi, schema, values, *, use_alternative):
    """Builds an object with only its required fields, which take their `values` by name.

    Where the schema needs either of two fields, `use_alternative` chooses the second.
    """
    schema = resolved(openapi, schema)
    if "anyOf" in schema:  # One object, or an array of them.
        schema = resolved(openapi, next(each for each in schema["anyOf"] if "$ref" in each))
    names = schema["required"] + schema.get("else" if use_alternative else "if", {}).get("required", [])
    body = {}
    for name in names:
        if name in values:
            body[name] = values[name]
        else:
            item = schema["properties"][name]["items"]
            body[name] = [smallest(openapi, item, values, use_alternative=use_alternative)]
    return body


@pytest.mark.parametrize("use_alternative", [False, True])
def test_every_route_accepts_a_body_with_only_its_required_fields(shop, openapi, use_alternative):
    product, serial = shop.product(1000, [{}]), count()
    sub, paused = shop.buy(product), shop.buy(product)
    paused.do("pause")
    price, other_price = (shop.post("/prices", {"productId": product["id"], "unitPrice": 500}) for _ in "ab")
    with_items = shop.sign_up(prices=[price])
    # An empty change asks for the present plan, which withdraws a scheduled change.
    scheduled = shop.buy(product)
    scheduled.change(later=True, quantity=2)
    ids = {
        "store_id": shop.id,
        "product_id": product["id"],
        "meter_id": product["meters"][0]["id"],
        "price_id": price["id"],
        "customer_id": sub.customer_id,
        "subscription_id": sub.id,
        "order_id": sub.invoices[0]["orderId"],
        "invoice_id": shop.sign_up(product=product, collection="TRANSFER").invoices[0]["id"],
        "grant_id": shop.post(f"/customers/{paused.customer_id}/credits", {"amount": 100, "currency": "USD"})[
            "id"
        ],
        "coupon_id": shop.post("/coupons", {"code": "OLD", "type": "FIXED", "value": 1})["id"],
        "checkout_id": shop.checkout(product)["id"],
        "webhook_id": shop.listen()["id"],
        "country": "DE",
    }
    store_meter = shop.post("/meters", {"eventName": "calls", "aggregation": "SUM"})
    shop.patch(f"/customers/{sub.customer_id}", {"externalId": "acme"})
    # A value for each field that some route requires.
    values = {
        "aggregation": "SUM",
        "amount": 100,
        "billingInterval": "MONTHLY",
        "code": "NEW",
        "country": "DE",
        "currency": "USD",
        "customerId": sub.customer_id,
        "customer_id": sub.customer_id,
        "description": "Setting up",
        "email": "new@example.com",
        "event_name": "units",
        "eventTypes": ["PAYMENT_COMPLETED"],
        "from": "2027-02-01",
        "name": "Reporter",
        "paymentMethod": "pm_card_ok",
        "payment_method": "pm_card_ok",
        "price": 1000,
        "priceId": other_price["id"],
        "productId": product["id"],
        "product_id": product["id"],
        "quantity": 1,
        "rate": "0.19",
        "reason": "A test",
        "scopes": ["USAGE_WRITE"],
        "subscription_id": sub.id,
        "tiers": [{"upTo": None, "unitPrice": 1}],
        "title": "API",
        "to": "2027-03-01",
        "type": "PERCENTAGE",
        "unitPrice": 1,
        "url": "https://receiver.example/hooks",
        "value": 10,
    }
    # The ids and values that one route needs instead.
    overrides = {
        "update_meter": {"meter_id": store_meter["id"]},
        "change_subscription": {"subscription_id": scheduled.id},
        "resume_subscription": {"subscription_id": paused.id},
        "revoke_customer_credit": {"customer_id": paused.customer_id},
        "cancel_subscription": {"subscription_id": shop.buy(product).id},
        "update_subscription_items": {
            "subscription_id": with_items.id,
            "id": with_items.read()["items"][0]["id"],
        },
        "report_cloudevents": {
            "specversion": "1.0",
            "id": "1",
            "source": "test",
            "type": "counted",
            "subject": "acme",
        },
    }
    shop.add_meter(product["id"], eventName="counted", aggregation="COUNT")

    refused = {}
    for path, method, operation in operations_with_a_body(openapi):
        name = operation["operationId"]
        if name in NEED_STRIPE:
            continue
        own = overrides.get(name, {})
        known = values | {"eventName": f"meter{next(serial)}"} | own
        body = smallest(openapi, body_schema(openapi, operation), known, use_alternative=use_alternative)
        if "tiers" in body:
            body["model"] = "VOLUME"  # Tiers have two models, so neither can be the default.
        if name == "report_events":
            # An event can name its owner in four ways, one of which depends on its meter.
            body["events"][0] |= {"subscription_id": sub.id, "event_name": "counted"}
        response = shop.send(method, shop.site + path.format_map(ids | own), body)
        if not response.ok or re.search(r'"rejected":\[\{', response.text):
            refused[name] = body, response.text
    assert refused == {}


def test_a_products_type_can_be_left_out_or_given_under_either_name(shop):
    required = {"title": "API", "price": 1000, "billingInterval": "MONTHLY"}
    for extra in ({}, {"type": "SUBSCRIPTION"}, {"productType": "SUBSCRIPTION"}):
        product = shop.post("/products", required | extra)
        assert (product["type"], product["productType"]) == ("SUBSCRIPTION", "SUBSCRIPTION")


# For each request, the answer that must show its fields, and the fields that it shows under another name.
# None marks a field that says how to carry the request out, or is a secret, and so is not shown.
SHOWN_IN = {
    "NewSubscription": (
        "Subscription",
        {
            "customerId": "customer",
            "productId": "product",
            "trialDays": "trialEnd",
            "billPastPeriods": "billedFrom",
        },
    ),
    "SubscriptionChanges": ("Subscription", {}),
    "LimitsRequest": ("Subscription", {"spendCap": "storeSpendCap"}),
    "NegotiatedRates": ("Negotiated", {"lateEvents": None, "rebillHours": None}),
    "NewOneOff": ("OneOff", {"invoiceNow": "invoiceId"}),
    "StoreChanges": ("Store", {"logo": "logoUrl"}),
    "NewProduct": ("Product", {}),
    "NewMeter": ("Meter", {}),
    "ProductMeterChanges": ("ProductMeter", {"effectiveAt": "pendingRates"}),
    "NewPrice": ("Price", {}),
    "PriceChanges": ("Price", {"effectiveAt": "pendingRates"}),
    "NewCoupon": ("Coupon", {}),
    "NewCustomer": ("Customer", {}),
    "NewCard": ("Card", {"paymentMethod": None, "makeDefault": "isDefault"}),
    "NewCredit": ("Ledger", {}),
    "NewRefund": ("Refund", {}),
    "NewTaxRate": ("TaxRate", {}),
    "NewToken": ("Token", {}),
    "NewEndpoint": ("Endpoint", {}),
}


@pytest.mark.parametrize("request_name", SHOWN_IN)
def test_an_answer_has_a_field_for_every_setting_that_its_request_takes(openapi, request_name):
    schemas = openapi["components"]["schemas"]
    answer_name, renamed = SHOWN_IN[request_name]
    expected = {renamed.get(name, name) for name in schemas[request_name]["properties"]} - {None}
    assert expected - schemas[answer_name]["properties"].keys() == set()


def test_a_subscription_shows_the_value_of_every_setting(shop, openapi):
    shop.post("/coupons", {"code": "TEN", "type": "PERCENTAGE", "value": 10})
    product = shop.product(1000, [{}], trialDays=7)
    settings = {
        "collection": "TRANSFER",
        "daysToPay": 14,
        "holdsFailedPeriod": False,
        "finalBaseFee": False,
        "minimumCommitment": 2000,
        "metadata": {"team": "blue"},
        "trialEnd": "2027-03-20T00:00:00.000Z",
        "amount": 900,
        "thresholdAmount": 5000,
        "couponCode": "TEN",
    }
    assert settings.keys() == openapi["components"]["schemas"]["SubscriptionChanges"]["properties"].keys()

    created = shop.sign_up(product=product, **settings).read()
    assert {name: created[name] for name in settings} == settings

    plain = shop.sign_up(product=product)
    before, after = plain.read(), shop.patch(plain.path, settings)
    assert [name for name in settings if before[name] == settings[name]] == []
    # A new base fee waits for the next term.
    assert {name: after["nextAmount" if name == "amount" else name] for name in settings} == settings


@pytest.mark.parametrize(("bill_past_periods", "billed_from"), [(True, "2027-01-15"), (False, "2027-02-15")])
def test_a_backdated_subscription_shows_its_start_and_its_first_billed_period(
    shop, bill_past_periods, billed_from
):
    read = shop.sign_up(
        product=shop.product(), startAt="2027-01-15", billPastPeriods=bill_past_periods
    ).read()
    assert (read["startAt"][:10], read["billedFrom"][:10]) == ("2027-01-15", billed_from)


def test_a_card_shows_whether_it_is_the_default(shop):
    customer = shop.customer()
    cards = f"/customers/{customer['id']}/payment-methods"
    assert shop.post(cards, {"paymentMethod": "pm_card_ok", "makeDefault": False})["isDefault"] is False
    assert shop.post(cards, {"paymentMethod": "pm_card_ok"})["isDefault"] is True
    assert [card["isDefault"] for card in shop.listed(cards)] == [False, False, True]
    assert shop.sign_up(customer, shop.product()).read()["paymentMethod"]["isDefault"] is True


def test_a_refund_shows_the_lines_that_it_was_asked_for(shop):
    sub = shop.subscribe()
    assert (sub.refund(amount=100, lines=[0])["lines"], sub.refund(amount=100)["lines"]) == ([0], None)


def test_webhooks_have_exactly_the_fields_that_their_types_describe(shop):
    shop.listen()
    sub = shop.subscribe()
    shop.put(f"{sub.path}/limits", {"alertAt": [100]})
    sub.report(500, external_id="false")
    sub.void("false")
    sub.refund(amount=100)
    shop.patch("", {"reviewAbove": 1})
    shop.advance_to("2027-04-01")
    sub.do("approve")
    sub.do("cancel", immediate=True)
    payloads = shop.webhooks  # Erasing the customer cuts these down to their ids.
    shop.post(f"/customers/{sub.customer_id}/erase")
    payloads.append(shop.webhooks[-1])

    assert {part for payload in payloads for part in payload["data"]} == set(WebhookData.__struct_fields__)
    for payload in payloads:
        assert msgspec.to_builtins(msgspec.convert(payload, WebhookPayload)) == payload
