"""Holds our answers against the vendors' own OpenAPI files. `vendors/differences.yml` has what is known."""

import json
import re
from pathlib import Path
from urllib.parse import urlsplit

import jsonschema_rs
import pytest
import yaml

from config.api_reference.openapi import document
from tests.billing.compat.test_getpaidhq import METER, PER_TOKEN, Walkthrough
from tests.support.shop import Client

pytestmark = pytest.mark.ci

VENDORS = Path(__file__).parent / "vendors"


def read(name):
    return yaml.load((VENDORS / name).read_text(), yaml.CSafeLoader)


@pytest.fixture
def answers(monkeypatch):
    """Every response that the test gets."""
    seen, send = [], Client.send

    def send_and_keep(*arguments, **options):
        seen.append(send(*arguments, **options))
        return seen[-1]

    monkeypatch.setattr(Client, "send", send_and_keep)
    return seen


def route_of(method, path):
    return f"{method.upper()} {re.sub('{[^}]+}', '{}', path).rstrip('/')}"


def lacking(ours, example, path=""):
    """The fields of the vendor's example that our answer does not have."""
    if isinstance(ours, list) and isinstance(example, list):
        for pair in zip(ours[:1], example[:1], strict=False):
            yield from lacking(*pair, path)
    elif isinstance(ours, dict) and isinstance(example, dict) and not path.endswith("metadata"):
        for name, value in example.items():
            yield from (
                lacking(ours[name], value, f"{path}.{name}")
                if name in ours
                else [f"{path}.{name} is missing"]
            )


def faults(response, operation, spec):
    status, theirs = next(
        (code, each) for code, each in operation["responses"].items() if code.startswith("2")
    )
    if str(response.status_code) != status:
        yield f" has the status {response.status_code}"
    content = theirs["content"]["application/json"]
    validator = jsonschema_rs.Draft202012Validator(
        content["schema"] | {"components": spec.get("components", {})}
    )
    for error in validator.iter_errors(response.json()):
        where = "".join(f".{step}" for step in error.instance_path if isinstance(step, str))
        absent = re.fullmatch('"(.+)" is a required property', error.message)
        yield f"{where}.{absent[1]} is missing" if absent else f"{where} is {json.dumps(error.instance)}"
    yield from lacking(response.json(), content.get("example"))


def differences(name, prefix, answers):
    spec, found = read(name), set()
    offered = {route_of(method, path) for path, methods in document()["paths"].items() for method in methods}
    shared = {
        route: operation
        for path, methods in spec["paths"].items()
        for method, operation in methods.items()
        if (route := route_of(method, prefix + path)) in offered
    }
    untried = set(shared)
    for response in answers:
        route = route_of(
            response.request.method, re.sub(r"(?<=/)[a-z]+_\w{20,}", "{id}", urlsplit(response.url).path)
        )
        if route in shared:
            untried.discard(route)
            resource = re.sub(r"\w+ (/v2(/core)?/stores/{}|/api)/?|/.*", "", route) or "store"
            found |= {
                resource + fault.removeprefix(".data") for fault in faults(response, shared[route], spec)
            }
    assert untried == set()
    return sorted(found)


def known(name):
    return sorted(each for group in read("differences.yml")[name].values() for each in group)


def read_all(client, *paths):
    for path in paths:
        client.get(path)


def test_pandabase(shop, answers):
    endpoint = f"/webhooks/{shop.listen()['id']}"
    coupon = f"/coupons/{shop.post('/coupons', {'code': 'OFF', 'type': 'PERCENTAGE', 'value': 10})['id']}"
    sub, spare = shop.subscribe(coupon_code="OFF"), shop.product(2000, [{}])
    cart = {"items": [{"product_id": spare["id"], "quantity": 1}], "country": "US", "coupon_code": "OFF"}
    shop.post(f"{shop.public}/checkouts/estimate", cart)
    sub.report(5)
    shop.advance_to("2027-04-01")
    sub.report(5)
    refund, product = sub.refund(amount=100), f"/products/{spare['id']}"
    order, meter = f"/orders/{refund['order']['id']}", f"{product}/meters/{spare['meters'][0]['id']}"
    payment = f"/orders/payments/{shop.get('/orders/payments')['items'][0]['id']}"
    read_all(
        shop, "", "/products", "/coupons", "/webhooks", "/orders", "/customers", "/subscriptions", "/refunds"
    )
    read_all(shop, endpoint, coupon, product, f"{product}/meters", meter, order, f"{order}/refunds", payment)
    read_all(
        shop, f"/customers/{sub.customer_id}", f"/refunds/{refund['id']}", f"/usage?subscription_id={sub.id}"
    )
    read_all(shop, sub.path, f"{sub.path}/usage", f"{sub.path}/upcoming-invoice")
    for action in ("pause", "resume", "cancel", "reactivate"):
        sub.do(action)
    sub.change(quantity=2)
    for path in (endpoint, coupon, meter, product):
        shop.patch(path, {})
    for path in (endpoint, meter, product):
        shop.call("DELETE", path)

    assert differences("pandabase-core.json", "/v2/core", answers) == known("pandabase-core.json")
    assert differences("pandabase-checkout.json", "/v2", answers) == known("pandabase-checkout.json")


def test_getpaidhq(shop, answers):
    api = Client(f"{shop.site}/api", shop.token)
    api.post("/webhooks", {"url": "https://receiver.example/hooks", "events": ["payment.failed"]})
    walk = Walkthrough(api, PER_TOKEN, METER).subscribe()
    walk.ingest(walk.event("40"))
    shop.advance_to("2027-04-01")
    product, customer = f"/products/{walk.product['id']}", f"/customers/{walk.customer['id']}"
    variant = f"/variants/{api.post(f'{product}/variants', {'name': 'Large'})['id']}"
    price = f"/prices/{api.post('/prices', walk.on_variant | PER_TOKEN)['id']}"
    api.patch(price, walk.on_variant | PER_TOKEN)
    card = api.post(f"{customer}/payment-methods", {"psp": "sandbox", "token": "pm_card_ok", "type": "card"})
    for kind in ("customers", "invoices", "meters", "orders", "payments", "products", "subscriptions"):
        api.get(f"/{kind}/{api.get(f'/{kind}')['data'][0]['id']}")
    read_all(
        api, "/health", "/webhooks", f"{product}/variants", variant, price, f"/payment-methods/{card['id']}"
    )
    read_all(api, f"/variants/{walk.on_variant['variant_id']}/prices")
    read_all(api, *(f"{walk.path}/{part}" for part in ("invoices", "payments", "usage")))
    api.patch(walk.path, {"metadata": {"a": "b"}})
    for action in ("pause", "resume", "cancel"):
        api.put(f"{walk.path}/{action}", {})
    api.close()

    assert differences("getpaidhq.yml", "", answers) == known("getpaidhq.yml")
