import pytest


def series(shop, **query):
    items = shop.get("/usage/series", event_name="units", **query)["items"]
    return [
        (each["date"][5:], *([each["dimension"]] if "by" in query else []), each["quantity"])
        for each in items
    ]


def test_by_day_and_month_for_a_subscription_a_customer_and_the_store(shop):
    product, customer = shop.product(0, [{"dimensionKey": "model"}]), shop.customer()
    first, second, other = (shop.sign_up(who, product) for who in (customer, customer, None))
    first.report(1, metadata={"model": "a"})
    second.report(20, metadata={"model": "b"})
    shop.advance_to("2027-03-03")
    other.report(300)
    first.report(9, external_id="false")
    first.void("false")
    shop.advance_to("2027-04-01")
    first.report(4000, metadata={"model": "a"})

    days = {"from": "2027-03-01", "to": "2027-03-04"}
    assert series(shop, **days) == [("03-01", 21), ("03-02", 0), ("03-03", 300)]
    assert series(shop, **days, by="dimension") == [("03-01", "a", 1), ("03-01", "b", 20), ("03-03", "", 300)]
    assert series(shop, **days, subscription_id=first.id) == [("03-01", 1), ("03-02", 0), ("03-03", 0)]
    months = series(shop, interval="month", customer_id=customer["id"])
    assert (len(months), months[-2:]) == (12, [("03-01", 21), ("04-01", 4000)])


@pytest.mark.parametrize(
    ("meter", "expected"),
    [
        ({"aggregation": "MAX"}, [9, 0, 2]),
        ({"aggregation": "LAST"}, [4, 0, 2]),
        ({"aggregation": "COUNT"}, [2, 0, 1]),
        ({"aggregation": "TIME_WEIGHTED"}, [4, 4, 2]),
        ({"aggregation": "MAX", "carriesOver": True}, [9, 4, 4]),
    ],
)
def test_each_aggregation(shop, meter, expected):
    sub = shop.sign_up(product=shop.product(0, [meter]))
    shop.advance_to("2027-03-04")
    for quantity, at in ((9, "01T01"), (4, "01T02"), (2, "03T01")):
        sub.report(quantity, f"2027-03-{at}:00:00Z")
    assert [
        quantity for _, quantity in series(shop, **{"from": "2027-03-01", "to": "2027-03-04"})
    ] == expected


def test_what_cannot_be_drawn_is_refused(shop, open_shop):
    shop.subscribe()
    for query, status in (
        ({}, 400),
        ({"event_name": "units", "by": "dimension"}, 400),
        ({"event_name": "units", "from": "2001-01-01"}, 400),
        ({"event_name": "other"}, 404),
        ({"event_name": "units", "subscription_id": open_shop().subscribe().id}, 404),
    ):
        assert shop.refused("GET", "/usage/series", **query)[0] == status, query


def test_a_filtered_meters_parts_are_named_by_field(shop):
    filters = [{"field": "model", "values": ["small"]}, {"field": "region", "values": ["eu"]}]
    meter = shop.post("/meters", {"eventName": "units", "aggregation": "SUM", "filters": filters})
    price = shop.post("/prices", {"productId": shop.product(0)["id"], "meterId": meter["id"], "unitPrice": 1})
    shop.sign_up(prices=[price]).report(4, metadata={"model": "small", "region": "mars"})
    assert series(shop, by="dimension") == [("03-01", "model: small, region: any other", 4)]
