"""What every route shares: tokens, scopes, limits, idempotency and bad bodies."""

import hashlib
import hmac
import json
import threading
import uuid
from datetime import timedelta
from functools import partial
from types import SimpleNamespace

import pytest
from django.db import connection
from django.utils import timezone

from catalog.stores.api import rate_limits
from catalog.stores.models import AuditEntry, IdempotentRequest
from config.api_reference.openapi import operations
from tests.support.receivers import free_port
from tests.support.shop import Shop, in_parallel

PRODUCT = {"title": "API", "price": 1000, "type": "SUBSCRIPTION", "billingInterval": "MONTHLY"}


def with_token(shop, *scopes, mode="BEARER"):
    made = shop.post("/tokens", {"name": "narrow", "scopes": list(scopes), "mode": mode})
    narrow = Shop(shop.site, shop.id, made["id" if mode == "HMAC" else "secret"])
    narrow.made = made
    return narrow


def stored_text(table):
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT string_agg(t::text, '') FROM {table} t")
        return cursor.fetchone()[0]


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer sk_wrong", "Basic abc", "Bearer stk_nothing"])
def test_no_valid_token_is_401(shop, header):
    assert shop.refused("GET", "/products", headers={"Authorization": header})[0] == 401


def test_every_route_needs_its_scope_and_names_it(shop):
    reporter, reader = with_token(shop, "USAGE_WRITE"), with_token(shop, "USAGE_READ")
    for path, method, _, endpoint in operations():
        if endpoint.scope:
            caller = reader if endpoint.scope == "USAGE_WRITE" else reporter
            response = caller.send(method, shop.site + path.replace("{store_id}", shop.id))
            assert (response.status_code, endpoint.scope in response.text) == (403, True), path


def test_another_stores_ids_are_not_found(shop, open_shop):
    other = open_shop()
    theirs = other.subscribe()
    mine = shop.subscribe()
    invoice, event = theirs.invoices[0], [{"event_name": "units", "quantity": 1}]
    for method, path, body in [
        ("GET", f"{other.base}/products", None),
        ("GET", theirs.meter_path, None),
        ("GET", f"/products/{mine.product['id']}/meters/{theirs.product['meters'][0]['id']}", None),
        ("GET", f"{theirs.path}/usage", None),
        ("POST", f"{theirs.path}/cancel", {}),
        ("GET", f"/invoices/{invoice['id']}/pdf", None),
        ("POST", f"/refunds/orders/{invoice['orderId']}", {}),
        ("GET", f"/usage?subscription_id={theirs.id}", None),
        ("POST", "/usage", {"subscription_id": theirs.id, "events": event}),
        ("POST", "/subscriptions", {"customerId": theirs.customer_id, "productId": mine.product["id"]}),
        (
            "POST",
            f"{shop.public}/checkouts",
            {"items": [{"product_id": theirs.product["id"], "quantity": 1}]},
        ),
    ]:
        assert shop.refused(method, path, body)[0] == 404, path
    assert theirs.quantity == 0


def test_no_token_grants_or_takes_over_a_scope_that_it_lacks(shop):
    narrow, wide = with_token(shop, "STORE_WRITE"), with_token(shop, "USAGE_WRITE")
    assert narrow.refused("POST", "/tokens", {"name": "x", "scopes": ["USAGE_WRITE"]})[0] == 403
    assert narrow.refused("POST", f"/tokens/{wide.made['id']}/roll-secret")[0] == 403


def test_rolling_and_revoking_kill_a_secret_at_once(shop):
    old = with_token(shop, "PRODUCTS_READ")
    new = Shop(shop.site, shop.id, shop.post(f"{shop.public}/tokens/{old.made['id']}/roll-secret")["secret"])
    assert (old.send("GET", "/products").status_code, new.send("GET", "/products").status_code) == (401, 200)
    shop.call("DELETE", f"/tokens/{old.made['id']}")
    assert new.refused("GET", "/products")[0] == 401


def test_hmac(shop):
    signer = with_token(shop, "PRODUCTS_READ", "PRODUCTS_WRITE", mode="HMAC")
    key = hashlib.sha256(signer.made["secret"].encode()).hexdigest()
    body = json.dumps(PRODUCT).encode()

    def signed(content):
        return {"X-Signature": hmac.new(key.encode(), content, "sha256").hexdigest()}

    assert signer.send("POST", "/products", body, signed(body)).status_code == 201
    assert signer.send("GET", "/products", None, signed(b"")).status_code == 200
    assert signer.send("POST", "/products", body + b" ", signed(body)).status_code == 401
    assert signer.send("GET", "/products").status_code == 401
    assert Shop(shop.site, shop.id, signer.made["secret"]).send("GET", "/products").status_code == 401
    assert key not in stored_text("stores_token")


def test_no_secret_is_stored_readable(shop):
    token = shop.send(
        "POST", "/tokens", {"name": "t", "scopes": ["USAGE_READ"]}, {"Idempotency-Key": "12345678"}
    )
    secrets = [shop.token, token.json()["data"]["secret"], shop.listen()["secret"]]
    tables = ("stores_token", "stores_idempotentrequest", "stores_auditentry", "webhooks_endpoint")
    assert [secret for secret in secrets for table in tables if secret in stored_text(table)] == []


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"title": ', 400, "the body is not valid JSON"),
        (b"\xff\xfe", 400, "the body is not valid JSON"),
        (b"[]", 400, "the body must be an object"),
        (b'{"a":' * 33 + b"1" + b"}" * 33, 400, "the body is nested more than 32 levels deep"),
        (b"[" * 100_000, 400, "the body is nested more than 32 levels deep"),
        (b" " * 2_000_001, 413, "the body is larger than the limit of 2000000 bytes"),
    ],
    ids=range(6),
)
@pytest.mark.parametrize("path", ["/products", "/usage"])
def test_a_body_that_cannot_be_read(shop, settings, path, body, status, cause):
    settings.DATA_UPLOAD_MAX_MEMORY_SIZE = 2_000_000
    answer = shop.refused("POST", path, body)
    assert (answer[0], answer[1][: len(cause)]) == (status, cause)


@pytest.mark.parametrize(
    ("title", "message"),
    [
        (b'"a\\u0000"', "contains a NUL character"),
        (b'"\\ud800"', "contains a lone surrogate"),
        (b"NaN", "must be a string"),
    ],
)
def test_text_that_cannot_be_stored(shop, title, message):
    body = json.dumps(PRODUCT).encode().replace(b'"API"', title)
    assert shop.refused("POST", "/products", body)[1].startswith(f"title {message}")


def test_odd_addresses(shop):
    assert shop.refused("GET", "/nothing") == (404, "no such route")
    assert shop.refused("PUT", "/products")[0] == 405
    assert shop.refused("GET", "/products/%00")[0] == 400
    assert shop.refused("GET", "/products", search="\0")[0] == 400


def test_every_answer_has_a_request_id_and_a_version(shop):
    first, second = shop.send("GET", "/products"), shop.send("GET", "/nothing")
    assert first.headers["X-Request-ID"] != second.headers["X-Request-ID"]
    assert first.headers["X-Version"].endswith("-v2")


def test_an_idempotency_key_replays_the_answer_for_a_day(shop):
    key = {"idempotency-key": str(uuid.uuid4())}
    first, again = (shop.send("POST", path, PRODUCT, key) for path in ("/products", "/products/"))
    assert (again.status_code, again.content) == (201, first.content)
    assert (first.headers.get("Idempotent-Replay"), again.headers["Idempotent-Replay"]) == (None, "true")
    assert shop.refused("POST", "/products", PRODUCT | {"price": 1}, headers=key)[0] == 422
    assert shop.send("POST", "/customers", {"email": "a@example.com"}, key).status_code == 201
    assert shop.refused("POST", "/products", PRODUCT, headers={"idempotency-key": "short"})[0] == 400

    IdempotentRequest.objects.filter(store=shop.store).update(
        expires_at=timezone.now() - timedelta(seconds=1)
    )
    assert shop.send("POST", "/products", PRODUCT, key).content != first.content


def test_a_key_whose_request_is_still_running_is_409(shop, monkeypatch):
    running, release = threading.Event(), threading.Event()

    def slow(store, to):
        running.set()
        release.wait(60)
        return to

    monkeypatch.setattr("billing.api.gateways.sandbox.advance_clock", slow)
    send = partial(shop.send, "POST", "/sandbox/clock", {"to": "2027-03-02"}, {"Idempotency-Key": "12345678"})

    def second():
        running.wait(60)
        answer = send()
        release.set()
        return answer

    assert [answer.status_code for answer in in_parallel(send, second)] == [200, 409]


def test_a_key_makes_usage_without_ids_safe_to_resend(shop):
    sub = shop.subscribe()
    body = {"subscription_id": sub.id, "events": [{"event_name": "units", "quantity": 7}]}
    for _ in range(2):
        shop.send("POST", "/usage", body, {"Idempotency-Key": "12345678"})
    assert sub.quantity == 7


@pytest.fixture
def one_second(monkeypatch):
    monkeypatch.setattr(rate_limits, "time", SimpleNamespace(time=lambda: 1_800_000_000))


def test_rate_limits_are_per_token_and_apart_for_usage(shop, settings, one_second):
    sub, limited = shop.subscribe(), with_token(shop, "PRODUCTS_READ", "USAGE_WRITE")
    settings.RATE_LIMIT_API = 2
    answers = [limited.send("GET", "/products") for _ in range(3)]

    assert [(a.status_code, a.headers["X-RateLimit-Remaining"]) for a in answers] == [
        (200, "1"),
        (200, "0"),
        (429, "0"),
    ]
    assert (answers[2].headers["Retry-After"], answers[2].headers["X-RateLimit-Reset"]) == ("1", "1800000001")
    report = limited.send(
        "POST", "/usage", {"subscription_id": sub.id, "events": [{"event_name": "units", "quantity": 1}]}
    )
    assert (report.status_code, report.headers["X-RateLimit-Limit"]) == (201, "5000")


def test_checkouts_are_limited_per_address_in_a_live_store(open_shop, settings, one_second):
    live = open_shop(sandbox=False)
    settings.RATE_LIMIT_CHECKOUT = 1
    forged = [{"X-Forwarded-For": f"203.0.113.{n}"} for n in (1, 2)]
    assert [live.send("POST", f"{live.public}/checkouts", {}, each).status_code for each in forged] == [
        400,
        429,
    ]


def test_ingest_goes_on_without_redis(shop, settings, monkeypatch):
    sub = shop.subscribe()
    monkeypatch.setattr("catalog.foundation.redis_client._paused_until", 0.0)
    settings.REDIS_URL = f"redis://127.0.0.1:{free_port()}"
    sub.report(5)
    assert sub.quantity == 5


def test_a_tokens_writes_are_in_the_audit_log(shop):
    sub = shop.subscribe()
    sub.report(1)
    shop.patch(sub.meter_path, {"unitPrice": 9})
    entry = AuditEntry.objects.filter(store=shop.store).latest("pk")
    assert entry.actor.startswith("token Tests (stk_")
    assert (entry.action, entry.details) == (f"PATCH {sub.meter_path}", {"unit_price": "9"})
