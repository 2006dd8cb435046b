import socket
from datetime import timedelta
from functools import partial

import pytest
from django.utils import timezone
from standardwebhooks import Webhook

from subscriptions.webhooks import transport
from subscriptions.webhooks.delivery import deliver_due
from subscriptions.webhooks.models import Delivery, Endpoint
from tests.support.receivers import Receiver, eventually
from tests.support.shop import in_parallel

pytestmark = pytest.mark.ci


def deliver(endpoint, at=None):
    deliver_due(Endpoint.objects.get(public_id=endpoint["id"]).pk, lambda: at or timezone.now())


def log_of(shop, endpoint):
    return shop.listed(f"/webhooks/{endpoint['id']}/deliveries")


def test_a_receiver_verifies_every_event_of_a_subscriptions_life(shop, receiver):
    endpoint = shop.listen(receiver.url)
    shop.put("/tax-rates/US", {"rate": "0.19"})
    sub = shop.subscribe(metadata={"ref": "7"})
    sub.report(1970)
    shop.advance_to("2027-04-01")
    for action in ("pause", "resume", "cancel"):
        sub.do(action)
    shop.post(f"/refunds/orders/{sub.invoices[0]['orderId']}")
    sub.do("cancel", immediate=True)

    deliver(endpoint)

    payloads = [Webhook(endpoint["secret"]).verify(r.body, dict(r.headers)) for r in receiver.requests]
    assert [payload["event"].removeprefix("SUBSCRIPTION_") for payload in payloads] == [
        *("PAYMENT_PENDING", "PAYMENT_COMPLETED", "CREATED", "RENEWING", "PAYMENT_COMPLETED", "RENEWED"),
        *("PAUSED", "RESUMED", "UPDATED", "PAYMENT_REFUNDED", "CANCELLED"),
    ]
    renewed = payloads[5]
    assert renewed["id"] == receiver.requests[5].headers["Webhook-Id"]
    assert (renewed["data"]["order"]["amount"], renewed["data"]["order"]["metadata"]) == (3534, {"ref": "7"})
    dates = renewed["data"]["subscription"]
    assert dates["current_period_start"] == dates["currentPeriodStart"] == "2027-04-01T00:00:00.000Z"
    assert dates["current_period_end"] == dates["currentPeriodEnd"] == "2027-05-01T00:00:00.000Z"
    assert {delivery["status"] for delivery in log_of(shop, endpoint)} == {"DELIVERED"}


def test_ten_attempts_on_the_schedule_then_the_owner_is_told_and_can_redeliver(shop, receiver):
    shop.patch("", {"supportEmail": "owner@example.com"})
    endpoint = shop.listen(receiver.url, ["SUBSCRIPTION_CREATED"])
    shop.subscribe()
    receiver.status, at, gaps = 302, timezone.now(), []
    delivery = Delivery.objects.get(store=shop.store)
    while delivery.due_at:
        deliver(endpoint, at - timedelta(minutes=1))  # Too early to do anything.
        deliver(endpoint, at)
        delivery.refresh_from_db()
        if delivery.due_at:
            gaps.append((delivery.due_at - at).total_seconds())
            at = delivery.due_at

    assert gaps == pytest.approx([5, 300, 1800, 7200, 18000, 36000, 50400, 72000, 86400], rel=0.1)
    assert [request.path for request in receiver.requests] == ["/"] * 10  # No redirect is followed.
    (logged,) = log_of(shop, endpoint)
    assert (logged["status"], logged["attempts"][-1]["error"]) == ("FAILED", "the endpoint answered 302")
    assert shop.emails[-1]["to"] == "owner@example.com"

    receiver.status = 204
    shop.post(f"/webhooks/{endpoint['id']}/deliveries/{logged['id']}/redeliver")
    deliver(endpoint)
    assert (log_of(shop, endpoint)[0]["status"], len({payload["id"] for payload in receiver.payloads})) == (
        "DELIVERED",
        1,
    )


def test_a_hanging_endpoint_delays_neither_billing_nor_another(shop, receiver):
    with Receiver() as hanging:
        hanging.answering.clear()
        stuck, sound = (shop.listen(each.url, ["SUBSCRIPTION_CREATED"]) for each in (hanging, receiver))
        sub = shop.subscribe()

        def meanwhile():
            eventually(lambda: hanging.requests)
            deliver(stuck)  # A second worker leaves that endpoint alone.
            deliver(sound)
            shop.advance_to("2027-04-01")
            seen = (
                len(hanging.requests),
                len(receiver.requests),
                sub.charges,
                log_of(shop, stuck)[0]["status"],
            )
            hanging.answering.set()
            return seen

        assert in_parallel(partial(deliver, stuck), meanwhile)[1] == (1, 1, [1000, 1000], "PENDING")


def test_an_endpoint_that_never_answers_times_out(shop, receiver, monkeypatch):
    monkeypatch.setattr(transport, "TIMEOUT_SECONDS", 0.2)
    receiver.answering.clear()
    endpoint = shop.listen(receiver.url, ["SUBSCRIPTION_CREATED"])
    shop.subscribe()
    deliver(endpoint)
    assert log_of(shop, endpoint)[0]["attempts"][0]["error"] in ("timed out", "no answer within 0.2 s")


@pytest.mark.parametrize(
    "url",
    [
        "http://example.com/",
        "https://127.0.0.1/",
        "https://localhost/",
        "https://[::1]/",
        "https://u:p@example.com/",
        "nonsense",
    ],
)
def test_only_https_to_a_public_address_can_be_saved(shop, url):
    assert shop.refused("POST", "/webhooks", {"url": url, "eventTypes": ["PAYMENT_FAILED"]})[0] == 400


@pytest.mark.parametrize(
    "addresses",
    [
        ["127.0.0.1"],
        ["10.0.0.1"],
        ["169.254.0.1"],
        ["100.64.0.1"],
        ["::ffff:10.0.0.1"],
        ["64:ff9b::a00:1"],
        ["fd00::1"],
        ["93.184.215.14", "10.0.0.1"],
    ],
)
def test_a_name_that_resolves_to_a_private_address_is_never_connected_to(shop, monkeypatch, addresses):
    endpoint = shop.listen(events=["SUBSCRIPTION_CREATED"])
    shop.subscribe()
    connections = []
    with monkeypatch.context() as stubbed:
        stubbed.setattr(
            socket, "getaddrinfo", lambda *_, **__: [(0, 0, 0, "", (address, 443)) for address in addresses]
        )
        stubbed.setattr(socket, "create_connection", lambda *given: connections.append(given))
        deliver(endpoint)
    assert (connections, log_of(shop, endpoint)[0]["attempts"][0]["error"]) == (
        [],
        "url must lead to a public address",
    )


def test_endpoints(shop):
    endpoint = shop.listen(events=["SUBSCRIPTION_CREATED"])
    path = f"/webhooks/{endpoint['id']}"
    assert endpoint.pop("secret").startswith("whsec_")
    assert shop.get("/webhooks")["items"] == [endpoint]
    shop.subscribe()
    assert shop.patch(path, {"isEnabled": False, "note": "off"})["note"] == "off"
    shop.subscribe()
    assert len(log_of(shop, endpoint)) == 1
    shop.call("DELETE", path)
    assert shop.refused("GET", path)[0] == 404
