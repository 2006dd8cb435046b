"""Schemathesis against our own OpenAPI file, with a real store's ids so that requests get past the 404s."""

import re

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from config.api_reference.openapi import document, operations
from tests.support.admin import furnish
from tests.support.shop import Shop

CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]
ROUTES = [(path, method) for path, method, _, _ in operations()]
PREFIXES = {
    "customer": "cus",
    "subscription": "sub",
    "product": "prd",
    "meter": "umt",
    "price": "prc",
    "invoice": "inv",
    "order": "ord",
}
PREFIXES |= {
    "coupon": "cpn",
    "refund": "rfd",
    "webhook": "whk",
    "delivery": "whd",
    "checkout": "cs",
    "variant": "pln",
    "store": "shp",
}


@pytest.fixture(scope="module")
def schema():
    return schemathesis.openapi.from_dict(document())


def furnished(site):
    shop = Shop.open(site)
    sub = furnish(shop, "Fuzz")
    webhook = shop.get("/webhooks")["items"][0]["id"]
    variant = shop.send("POST", f"{site}/api/products/{sub.product['id']}/variants", {"name": "v"}).text
    lists = [
        shop.send("GET", path).text
        for path in ("/prices", "/invoices", "/coupons", "/refunds", f"/webhooks/{webhook}/deliveries")
    ]
    text = " ".join(
        [
            shop.id,
            sub.id,
            sub.customer_id,
            sub.meter_path,
            webhook,
            shop.checkout(sub.product)["id"],
            variant,
            *lists,
        ]
    )
    shop.ids = {name: re.search(rf"{prefix}_\w{{24}}", text)[0] for name, prefix in PREFIXES.items()}
    return shop


@pytest.fixture(scope="module")
def shops(site):
    return {}


def make_real(values, ids):
    for key in values if isinstance(values, dict) else range(len(values)) if isinstance(values, list) else ():
        if isinstance(values[key], str) and (real := ids.get(re.sub("_id$|Id$", "", str(key)))):
            values[key] = real
        else:
            make_real(values[key], ids)


@pytest.mark.parametrize(
    "examples", [pytest.param(5, marks=pytest.mark.ci), pytest.param(60, marks=pytest.mark.long)]
)
@pytest.mark.parametrize(("path", "method"), ROUTES)
def test_no_5xx_and_no_answer_outside_the_schema(site, schema, shops, path, method, examples):
    # Routes that end or remove something get a store of their own, and leave the others' rows alone.
    destructive = method == "delete" or re.search("cancel|pause|clock|void", path)
    shop = (
        furnished(site) if destructive else shops.get("shared") or shops.setdefault("shared", furnished(site))
    )
    operation, modes = schema[path][method], schemathesis.GenerationMode

    @given(
        operation.as_strategy(generation_mode=modes.POSITIVE)
        | operation.as_strategy(generation_mode=modes.NEGATIVE)
    )
    @settings(max_examples=examples, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    def fuzz(case):
        for values in (case.path_parameters, case.query, case.body):
            make_real(values, shop.ids)
        response = case.call(base_url=site, headers={"Authorization": f"Bearer {shop.token}"})
        # A generated path that is not one of an API's, such as one with an empty id, is no answer of ours.
        if response.status_code != 404 or "json" in response.headers["content-type"][0]:
            case.validate_response(response, checks=CHECKS)

    fuzz()
