import gzip
import hashlib
import hmac
import http.client
import json
from urllib.parse import urlsplit

import pytest

from catalog.stores.models import Store
from tests.factories import TokenFactory
from tests.support.admin import logged_in, make_operator
from tests.support.shop import Shop
from tests.support.visitor import Visitor

GZIP = {"Content-Encoding": "gzip"}


def answer_to_headers_alone(url, length, **headers):
    """The body never comes, so only a server that does not wait for it can answer."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=30)
    connection.request("POST", parts.path, None, {"Content-Length": str(length), **headers})
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


def test_a_large_body_with_no_valid_token_is_never_read(shop):
    signing = TokenFactory(store=shop.store, mode="HMAC").public_id
    for url in (f"{shop.base}/usage", f"{shop.site}/v1/customers", f"{shop.site}/api/usage/ingest"):
        for token in ("", "sk_wrong", signing):
            assert answer_to_headers_alone(url, 7_000_000, Authorization=f"Bearer {token}")[0] == 401, url
    for url in (
        f"{shop.public}/checkouts",
        *(
            f"{shop.site}/{page}"
            for page in (f"portal/{shop.id}/sign-in", "admin/login/", "admin/usage/upload/add/")
        ),
    ):
        status, words = answer_to_headers_alone(url, 300_000)
        assert (status, "limit of 262144 bytes" in words) == (413, True), url


def test_only_a_managers_import_may_be_larger_than_the_limit(shop):
    def status(role, page, length):
        cookie = f"sessionid={logged_in(make_operator(shop, role)).cookies['sessionid'].value}"
        return answer_to_headers_alone(f"{shop.site}/admin/{page}/add/", length, Cookie=cookie)

    assert "limit of 8388608 bytes" in status("MANAGER", "catalog/product", 9_000_000)[1]
    assert "limit of 8388608 bytes" in status("VIEWER", "usage/upload", 9_000_000)[1]
    assert "at most 64 MiB" in status("MANAGER", "usage/upload", 68_000_000)[1]


def test_too_many_fields_are_refused_by_their_limit(shop):
    fields = {f"f{n}": "" for n in range(1001)}
    assert "limit of 1000 fields" in Visitor().submit(f"{shop.site}/portal/{shop.id}/sign-in", fields).text
    assert shop.refused("GET", "/customers", **fields) == (400, "the query has more than 1000 parameters")


def test_a_body_can_be_packed(shop, settings):
    sub = shop.ready_made()
    body = json.dumps(
        {"subscription_id": sub.id, "events": [{"event_name": "units", "quantity": 5}]}
    ).encode()
    assert shop.send("POST", "/usage", gzip.compress(body), GZIP).json()["data"]["accepted"] == 1
    for sent, headers, cause in (
        (gzip.compress(body)[:-3], GZIP, "not valid gzip"),
        (body, GZIP, "not valid gzip"),
        (gzip.compress(body), {}, "send `Content-Encoding: gzip`"),
        (body, {"Content-Encoding": "br"}, "must be gzip"),
    ):
        status, error = shop.refused("POST", "/usage", sent, headers=headers)
        assert (status, cause in error) == (400, True), error
    assert shop.refused("POST", "/usage", gzip.compress(body + b" " * 9_000_000), headers=GZIP) == (
        413,
        "the body is larger than the limit of 8388608 bytes, once unpacked",
    )


@pytest.mark.parametrize("signed", [bytes, gzip.decompress], ids=["as sent", "unpacked"])
def test_a_packed_body_can_be_signed_either_way(shop, signed):
    token, body = TokenFactory(store=shop.store, mode="HMAC"), gzip.compress(b'{"name": "Packed"}')
    signature = hmac.new(hashlib.sha256(token.secret.encode()).hexdigest().encode(), signed(body), "sha256")
    answer = Shop(shop.site, shop.id, token.public_id).send(
        "PATCH", "", body, GZIP | {"X-Signature": signature.hexdigest()}
    )
    assert answer.json()["data"]["name"] == "Packed"


def test_every_long_text_has_a_limit_and_one_that_is_stored_may_stay(shop):
    for field, longest in (("address", 500), ("transferInstructions", 1000)):
        assert shop.refused("PATCH", "", {field: "a" * (longest + 1)}) == (
            400,
            f"{field} is longer than {longest} characters",
        )
    Store.objects.filter(public_id=shop.id).update(address="a" * 600)
    assert len(shop.patch("", {"name": "Renamed"})["address"]) == 600
