import re
from unittest.mock import ANY

import pytest

METER = {"eventName": "input_tokens", "unitPrice": 300, "aggregation": "SUM"}
PRODUCT = {"title": "API", "price": 1000, "type": "SUBSCRIPTION", "billingInterval": "MONTHLY"}


def test_a_meters_defaults_and_its_life(shop):
    product = shop.product()
    path = f"/products/{product['id']}/meters"
    response = shop.send("POST", f"{path}/", METER)
    meter = response.json()["data"]

    assert response.status_code == 201
    assert re.fullmatch("umt_[a-z0-9]{24}", meter["id"])
    expected = {"productId": product["id"], "unitQuantity": 1, "settlement": "ARREARS", "includedUnits": None}
    assert meter.items() >= (METER | expected | {"createdAt": "2027-03-01T00:00:00.000Z"}).items()
    assert shop.get(path) == {"items": [meter]}
    assert shop.get(f"{path}/{meter['id']}") == meter

    changed = shop.patch(
        f"{path}/{meter['id']}", {"eventName": "b", "settlement": "BASE_PLUS_OVERAGE", "includedUnits": 5}
    )
    assert (changed["eventName"], changed["includedUnits"]) == ("b", 5)
    assert shop.patch(f"{path}/{meter['id']}", {"settlement": "ARREARS"})["includedUnits"] is None
    assert shop.call("DELETE", f"{path}/{meter['id']}") == {"deleted": True}
    assert shop.refused("GET", f"{path}/{meter['id']}")[0] == 404


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"eventName": "two words"}, "eventName must be a string matching regex"),
        ({"eventName": "line\n"}, "eventName is not valid"),
        ({"eventName": "x" * 65}, "eventName must be a string of length <= 64"),
        ({"unitPrice": -1}, "unitPrice must be an integer >= 0"),
        ({"unitPrice": 100_000_001}, "unitPrice must be an integer <= 100000000"),
        ({"unitPrice": "300"}, "unitPrice must be an integer, not a string"),
        ({"unitQuantity": 0}, "unitQuantity must be an integer >= 1"),
        ({"unitQuantity": 1_000_000_001}, "unitQuantity must be an integer <= 1000000000"),
        ({"aggregation": "AVG"}, "aggregation must be one of SUM, MAX, LAST, COUNT, UNIQUE_COUNT"),
        ({"includedUnits": 5}, "includedUnits is only valid for BASE_PLUS_OVERAGE"),
        ({"settlement": "BASE_PLUS_OVERAGE"}, "includedUnits is required for BASE_PLUS_OVERAGE"),
        ({"unit_price": 1}, "unit_price is not a supported field"),
        (
            {"model": "VOLUME", "tiers": [{"upTo": 5, "unitPrice": 1}]},
            "tiers must end with the one tier that has no",
        ),
        (
            {"model": "VOLUME", "tiers": [{"upTo": None, "unitPrice": "x"}]},
            "tiers[0].unitPrice must be a number",
        ),
        ({"dimensionRates": {"a": 1}}, "dimensionRates need a meter with a dimension key"),
    ],
)
def test_a_bad_meter_is_refused_by_its_field(shop, change, message):
    path = f"/products/{shop.product()['id']}/meters"
    status, error = shop.refused("POST", path, METER | change)
    assert (status, error[: len(message)]) == (400, message)
    assert shop.get(path) == {"items": []}


@pytest.mark.parametrize("field", METER)
def test_a_meters_required_fields(shop, field):
    body = {name: value for name, value in METER.items() if name != field}
    assert shop.refused("POST", f"/products/{shop.product()['id']}/meters", body) == (
        400,
        f"{field} is required",
    )


def test_names_are_unique_in_a_product_which_holds_ten_meters(shop):
    product = shop.product(meters=[{"eventName": f"m{n}"} for n in range(9)])
    path = f"/products/{product['id']}/meters"
    assert shop.refused("POST", path, METER | {"eventName": "m0"}) == (
        409,
        "eventName 'm0' is already in use",
    )
    shop.product(meters=[{"eventName": "m0"}])
    shop.post(path, METER)
    assert shop.refused("POST", path, METER | {"eventName": "m"}) == (
        400,
        "a product can have at most 10 meters",
    )


@pytest.mark.parametrize(
    "change",
    [
        {"eventName": "other"},
        {"aggregation": "MAX"},
        {"settlement": "BASE_PLUS_OVERAGE"},
        {"deduplication": "STORE"},
    ],
)
def test_the_first_event_locks_what_gives_it_meaning(shop, change):
    sub = shop.subscribe()
    sub.report(0)
    status, error = shop.refused("PATCH", sub.meter_path, change | {"unitPrice": 9})
    assert (status, error.split(",")[0]) == (409, f"{next(iter(change))} is locked")
    assert shop.get(sub.meter_path)["unitPrice"] == 1

    same = {"eventName": "units", "aggregation": "SUM", "settlement": "ARREARS"}
    assert shop.patch(sub.meter_path, same | {"unitPrice": 9, "unitQuantity": 2})["unitPrice"] == 9


def test_a_rejected_event_locks_nothing(shop):
    sub = shop.subscribe()
    sub.reason(-1)
    assert shop.patch(sub.meter_path, {"aggregation": "MAX"})["aggregation"] == "MAX"


def test_a_meter_with_an_event_or_a_billed_period_cannot_be_deleted(shop):
    used, billed = shop.subscribe(), shop.subscribe()
    used.report(1)
    assert shop.refused("DELETE", used.meter_path)[0] == 409
    shop.advance_to("2027-04-01")
    assert shop.refused("DELETE", billed.meter_path)[0] == 409


def test_only_a_usage_based_subscription_has_meters(shop):
    flat = shop.post("/products", PRODUCT)
    assert shop.refused("POST", f"/products/{flat['id']}/meters", METER)[0] == 400
    assert shop.refused("POST", "/products", PRODUCT | {"type": "LICENSE_KEY"}) == (
        400,
        "type must be one of SUBSCRIPTION",
    )


def test_products(shop):
    without_type = {name: value for name, value in PRODUCT.items() if name != "type"}
    cheap = shop.post(
        "/products", without_type | {"productType": "SUBSCRIPTION", "price": 500, "title": "Cheap"}
    )
    dear = shop.post("/products", PRODUCT | {"currency": "eur", "subtitle": "x"})
    assert (cheap["currency"], dear["currency"]) == ("USD", "EUR")
    assert shop.refused("POST", "/products", PRODUCT | {"currency": "ABC"})[0] == 400
    assert shop.refused("PATCH", f"/products/{dear['id']}", {"currency": "USD"})[0] == 409
    assert shop.patch(f"/products/{dear['id']}", {"subtitle": None})["subtitle"] == ""

    page = shop.get("/products", sortBy="price", sortOrder="asc", limit=1)
    assert (page["items"], page["pagination"]) == (
        [cheap],
        {"page": 1, "limit": 1, "total": 2, "totalPages": 2, "nextCursor": ANY},
    )
    assert shop.get("/products", search="che")["items"] == [cheap]
    assert shop.refused("GET", "/products", limit=101) == (400, "limit must be an integer <= 100")


def test_a_deleted_product_is_off_sale_and_its_subscriptions_go_on(shop):
    sub = shop.subscribe()
    shop.call("DELETE", f"/products/{sub.product['id']}")
    assert shop.get("/products")["items"] == []
    sub.report(5)
    shop.advance_to("2027-04-01")
    assert sub.charges == [1000, 1005]
