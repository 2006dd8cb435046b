import json
import random

import pytest

from usage.models import Rejection

GOOD = {"event_name": "units", "quantity": 1}


def test_the_receipt(shop):
    sub = shop.subscribe()
    response = shop.send("POST", "/usage", {"subscription_id": sub.id, "events": [GOOD]})
    assert response.status_code == 201
    assert response.json() == {
        "ok": True,
        "data": {"subscriptionId": sub.id, "accepted": 1, "duplicates": 0, "rejected": []},
    }


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        ({"event_name": "nope"}, "no meter on this product matches event_name 'nope'"),
        ({"event_at": "yesterday"}, "event_at is not a valid ISO timestamp"),
        ({"event_at": "2027-02-30T00:00:00Z"}, "event_at is not a valid ISO timestamp"),
        ({"event_at": "20270301"}, "event_at is not a valid ISO timestamp"),
        ({"event_at": 1803859200}, "event_at is not a valid ISO timestamp"),
        ({"event_at": "0001-01-01T00:00:00+05:00"}, "event_at is not a valid ISO timestamp"),
        ({"event_at": "2027-02-28T23:59:59.999Z"}, "event_at is before the current period start"),
        ({"event_at": "2027-03-01T01:00:00.001Z"}, "event_at is too far in the future"),
        ({"metadata": {str(n): "v" for n in range(21)}}, "metadata exceeds 20 keys"),
        ({"metadata": {"k" * 41: "v"}}, "metadata key exceeds 40 chars"),
        ({"metadata": {"k": "v" * 501}}, "metadata value exceeds 500 chars"),
        ({"metadata": {"k": ["v"]}}, "metadata value of 'k' must be a string, a number, true or false"),
        ({"metadata": {"k": "\0"}}, "metadata.k contains a NUL character"),
        ({"external_id": "\ud800"}, "external_id contains a lone surrogate"),
        ({"external_id": "x" * 129}, "external_id must be a string of length <= 128"),
        ({"externalId": "x"}, "externalId is not a supported field"),
        ({"quantity": -1}, "quantity must be a non-negative integer"),
        ({"quantity": 1.5}, "quantity must be a non-negative integer"),
        ({"quantity": 2**53}, "quantity must be at most 9007199254740991"),
        ({"quantity": 10**400}, "quantity has more than 20 digits before the point"),
        ({"quantity": float("nan")}, "quantity must be a finite number"),
        ({"quantity": True}, "quantity must be an integer or a decimal number, not true or false"),
        ({"quantity": "many"}, "quantity must be a number"),
    ],
)
def test_a_bad_event_is_rejected_by_index_and_sinks_no_other(shop, bad, reason):
    sub = shop.subscribe()
    receipt = sub.send(GOOD, GOOD | bad, GOOD)
    assert (receipt["accepted"], receipt["rejected"]) == (2, [{"index": 1, "reason": reason}])
    assert sub.quantity == 2
    assert Rejection.objects.get(store=shop.store).reason == reason


def test_an_event_that_is_no_event(shop):
    reasons = [
        each["reason"]
        for each in shop.subscribe().send(None, {"quantity": 1}, {"event_name": "units"})["rejected"]
    ]
    assert reasons == [
        "the event must be an object, not null",
        "event_name is required",
        "quantity is required",
    ]


@pytest.mark.parametrize("events", [[], [GOOD] * 101, None, "x"])
def test_a_body_without_1_to_100_events_is_422(shop, events):
    body = {"subscription_id": shop.subscribe().id, "events": events}
    assert shop.refused("POST", "/usage", body) == (422, "events must be an array of 1 to 100 events")


def test_a_bad_envelope_is_400(shop):
    assert shop.refused("POST", "/usage", {"events": [GOOD]}) == (400, "subscription_id is required")
    assert shop.refused("POST", "/usage", {"subscription_id": "s", "events": [GOOD], "x": 1})[0] == 400


def test_what_is_read_leniently(shop):
    sub = shop.subscribe()
    body = {
        "subscription_id": sub.id,
        "events": [GOOD | {"quantity": "1500"}, GOOD | {"quantity": "@", "metadata": "#"}],
    }
    raw = json.dumps(body).replace('"@"', "1500.0").replace('"#"', '{"n": 7, "f": 0.10, "b": true}')
    assert shop.post("/usage", raw.encode())["accepted"] == 2
    assert sub.quantity == 3000
    assert shop.get("/usage", subscription_id=sub.id)["items"][0]["metadata"] == {
        "n": "7",
        "f": "0.10",
        "b": "true",
    }


@pytest.mark.parametrize(
    "written",
    [
        "2027-03-01T00:30:00Z",
        "2027-03-01t00:30:00z",
        "2027-03-01 00:30:00",
        "2027-03-01T06:00:00.000000000+05:30",
        "2027-02-28T19:30-0500",
    ],
)
def test_timestamps(shop, written):
    sub = shop.subscribe()
    sub.report(1, at=written)
    assert shop.get("/usage", subscription_id=sub.id)["items"][0]["eventAt"] == "2027-03-01T00:30:00.000Z"


def test_an_hour_ahead_is_still_accepted(shop):
    shop.subscribe().report(1, at="2027-03-01T01:00:00Z")


def test_duplicates(shop):
    product = shop.product(meters=[{}, {"eventName": "other"}])
    sub, neighbour = shop.buy(product), shop.buy(product)
    once = GOOD | {"external_id": "a"}
    receipt = sub.send(
        once | {"quantity": -1},
        once | {"quantity": 5},
        once | {"quantity": 9},
        once | {"event_name": "other"},
    )
    assert (receipt["accepted"], receipt["duplicates"], len(receipt["rejected"])) == (2, 1, 1)
    assert neighbour.send(once)["duplicates"] == 1  # It is unique per meter.
    assert sub.send(*[GOOD | {"external_id": none} for none in ("", "", None)])["accepted"] == 3
    assert sub.quantity == 8


def test_a_repeat_after_its_period_closed_is_a_duplicate(shop):
    sub = shop.subscribe()
    event = GOOD | {"external_id": "a", "event_at": "2027-03-01T00:00:00Z"}
    sub.send(event)
    shop.advance_to("2027-04-01")
    receipt = sub.send(event, event | {"external_id": "b"})
    assert (receipt["duplicates"], [each["index"] for each in receipt["rejected"]]) == (1, [1])


def test_listing(shop):
    sub = shop.buy(shop.product(meters=[{}, {"eventName": "other"}]))
    shop.advance_to("2027-03-10")
    for day in (3, 1, 2):
        sub.report(day, at=f"2027-03-0{day}T00:00:00Z", external_id=f"e{day}")
    sub.report(9, name="other")

    def quantities(**query):
        page = shop.get("/usage", subscription_id=sub.id, **query)
        return [item["quantity"] for item in page["items"]], page["pagination"]["total"]

    assert quantities() == ([9, 3, 2, 1], 4)
    assert quantities(limit=3, page=2) == ([1], 4)
    assert quantities(meter_id=sub.product["meters"][0]["id"]) == ([3, 2, 1], 3)
    assert quantities(**{"from": "2027-03-02T00:00:00Z", "to": "2027-03-03T00:00:00Z"}) == ([2], 1)
    assert shop.refused("GET", "/usage") == (400, "subscription_id is required")
    assert shop.refused("GET", "/usage", subscription_id=sub.id, to="soon") == (
        400,
        "to is not a valid ISO timestamp",
    )


@pytest.mark.parametrize("seed", range(3))
def test_totals_do_not_depend_on_the_order_of_arrival(shop, seed):
    dice, names = random.Random(seed), ["SUM", "MAX", "LAST", "COUNT", "UNIQUE_COUNT"]
    meters = [{"eventName": n, "aggregation": n, "quantities": "DECIMAL", "valueKey": "user"} for n in names]
    product = shop.product(meters=meters)
    subs = [shop.buy(product) for _ in range(3)]
    shop.advance_to("2027-03-20")
    events = [
        {
            "event_name": name,
            "quantity": f"{(n * 7) % 20 - 5}.25",
            "event_at": f"2027-03-{1 + n // 2:02}T00:00:{n:02}Z",
            "metadata": {"user": str(n % 6)},
        }
        for name in names
        for n in range(20)
    ]
    for sub in subs:
        dice.shuffle(events)
        for start in range(0, len(events), 25):
            sub.send(*events[start : start + 25])
        assert [meter["quantity"] for meter in sub.current["meters"]] == ["92.5", "14.25", "8.25", 20, 6]


def test_distinct_values_are_not_added_up_across_a_held_period(shop):
    sub = shop.subscribe(cents_per_unit=100, meter={"aggregation": "UNIQUE_COUNT", "valueKey": "user"})
    for user in "ab":
        sub.report(1, metadata={"user": user})
    assert sub.reason() == "the key 'user' is missing, and this meter counts its values"
    sub.card_declines()
    shop.advance_to("2027-04-01")
    for user in "bc":
        sub.report(1, metadata={"user": user})
    sub.card_works()
    shop.advance_to("2027-04-02")
    assert sub.charges == [1000, 1300]


def test_only_the_latest_rejections_are_kept(shop):
    events = [{"event_name": "nope", "external_id": str(n)} for n in range(1200)]
    for start in (0, 600):
        shop.post("/events", {"events": events[start : start + 600]})
    kept = Rejection.objects.filter(store=shop.store).order_by("pk")
    assert (kept.count(), kept[0].external_id) == (1000, "200")
