import base64
from datetime import UTC, datetime

import pytest
from cloudevents.core.bindings.http import to_binary_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent

BATCH = {"Content-Type": "application/cloudevents-batch+json"}


@pytest.fixture
def sub(shop):
    rates = {"dimensionKey": "model", "dimensionRates": {"große": 10}}
    sub = shop.sign_up(shop.customer(externalId="Müller & Söhne"), shop.product(0, [rates]))
    shop.advance_to("2027-03-05")
    return sub


def event(data, **attributes):
    defaults = {"type": "units", "source": "/gateway", "id": "1", "subject": "Müller & Söhne"}
    return CloudEvent({**defaults, "time": datetime(2027, 3, 2, tzinfo=UTC), **attributes}, data)


def send(shop, body, headers):
    response = shop.send("POST", "/cloudevents", body, headers)
    assert response.status_code == 201, response.text
    return response.json()["data"]


def batch(shop, *events):
    return send(shop, b"[%s]" % b",".join(to_structured_event(each).body for each in events), BATCH)


@pytest.mark.parametrize("mode", [to_structured_event, to_binary_event])
def test_the_sdks_event_is_billed_once(shop, sub, mode):
    message = mode(event({"quantity": 7, "model": "große", "trace": {"a": [1]}, "user": None}, region="eu"))
    receipts = [send(shop, message.body, message.headers) for _ in range(2)]
    assert [(each["accepted"], each["duplicates"]) for each in receipts] == [(1, 0), (0, 1)]
    (stored,) = shop.listed("/usage", subscription_id=sub.id)
    assert (stored["externalId"], stored["eventAt"]) == ("/gateway 1", "2027-03-02T00:00:00.000Z")
    assert stored["metadata"] == {"model": "große", "trace": '{"a":[1]}'}
    assert sub.current["usageAmount"] == 70


def test_an_id_is_unique_within_its_source_however_long(shop, sub):
    names = [("/a", "1"), ("/b", "1"), ("/a", "1"), ("/" + "x" * 200, "1"), ("/" + "x" * 200, "2")]
    receipt = batch(shop, *(event({"quantity": 1}, source=source, id=name) for source, name in names))
    assert (receipt["accepted"], receipt["duplicates"], sub.quantity) == (4, 1, 4)


def test_a_bad_event_is_rejected_by_its_index(shop, sub):
    good = {"specversion": "1.0", "type": "units", "source": "/a", "subject": "Müller & Söhne"}
    events = [
        good | {"id": "1", "data_base64": base64.b64encode(b'{"quantity": 2}').decode()},
        good | {"id": "2", "specversion": "0.3", "data": {"quantity": 1}},
        good | {"id": "3", "data": {"quantity": -1}},
        good | {"id": "4", "data": {}},
        good | {"data": {"quantity": 1}},
    ]
    receipt = send(shop, events, BATCH)
    assert [(each["index"], each["reason"].split()[0]) for each in receipt["rejected"]] == [
        (1, "specversion"),
        (2, "quantity"),
        (3, "quantity"),
        (4, "id"),
    ]
    assert (sub.quantity, batch(shop)["accepted"]) == (2, 0)


def test_a_header_that_is_not_percent_encoded_is_read_as_utf_8_or_refused(shop, sub):
    message = to_binary_event(event({"quantity": 7}))
    raw = {**message.headers, "ce-subject": "Müller & Söhne".encode()}
    assert send(shop, message.body, raw)["accepted"] == 1
    latin = shop.send("POST", "/cloudevents", message.body, {**raw, "ce-subject": "Müller".encode("latin-1")})
    assert (latin.status_code, "ce-subject must be UTF-8" in latin.text) == (400, True)
