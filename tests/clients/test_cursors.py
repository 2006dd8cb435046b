import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from billing.api.money.invoices import InvoiceQuery
from billing.models import Invoice
from catalog.stores.api.store_api import paginate
from config.api_reference.openapi import operations

pytestmark = pytest.mark.ci


def read_whole(shop, path, between=lambda seen: None, **query):
    seen, cursor = [], {}
    while True:
        page = shop.get(path, limit=2, **query, **cursor)
        seen += [item["id"] for item in page["items"]]
        if page["pagination"]["nextCursor"] is None:
            return seen
        cursor = {"cursor": page["pagination"]["nextCursor"]}
        between(seen)


def test_every_list_reads_the_same_by_cursor_as_by_page(shop):
    endpoint, product = shop.listen(), shop.product(1000, [{}])
    for number in range(3):
        sub = shop.buy(product)
        sub.report(1)
        sub.refund(amount=100)
        shop.post("/coupons", {"code": f"OFF{number}", "type": "PERCENTAGE", "value": 10})
        shop.put(f"/tax-rates/{['DE', 'FR', 'IT'][number]}", {"rate": "0.2"})
    ids = {"customer_id": sub.customer_id, "subscription_id": sub.id, "webhook_id": endpoint["id"]}
    lists = [
        path.removeprefix("/v2/core/stores/{store_id}").format_map(ids)
        for path, method, _, endpoint in operations()
        if method == "get"
        and path.startswith("/v2/")
        and "cursor" in getattr(endpoint.query, "__struct_fields__", ())
    ]
    assert len(lists) >= 19
    for path in lists:
        query = {"subscription_id": sub.id} if path == "/usage" else {}
        whole, seen, cursor = shop.get(path, limit=100, **query)["items"], [], ""
        while cursor is not None:
            page = shop.get(path, limit=1, cursor=cursor, **query)
            seen, cursor = seen + page["items"], page["pagination"]["nextCursor"]
        assert [each.get("id", each) for each in seen] == [each.get("id", each) for each in whole], path


def test_rows_that_arrive_or_leave_the_filter_move_no_other(shop):
    product = shop.product()
    subs = {sub.id: sub for sub in (shop.sign_up(product=product) for _ in range(7))}

    def meddle(seen):
        subs[seen[-1]].do("cancel", immediate=True)
        shop.sign_up(product=product)

    assert read_whole(shop, "/subscriptions", meddle, status="ACTIVE") == list(subs)[::-1]


@pytest.mark.parametrize("column", ["createdAt", "email", "totalSpent"])
@pytest.mark.parametrize("direction", ["asc", "desc"])
def test_rows_that_sort_alike(shop, column, direction):
    made = {shop.customer(card=None)["id"] for _ in range(5)}
    assert sorted(read_whole(shop, "/customers", sortBy=column, sort=direction)) == sorted(made)


def test_a_page_by_cursor_skips_no_rows_in_the_database(shop):
    product = shop.product()
    for _ in range(3):
        shop.sign_up(product=product)
    rows = Invoice.objects.filter(store=shop.store).order_by("-number")
    cursor = paginate(rows, InvoiceQuery(limit=1), str).pagination.next_cursor
    with CaptureQueriesContext(connection) as queries:
        assert paginate(rows, InvoiceQuery(limit=1, cursor=cursor), str).items == ["INV-000002"]
    assert not any("OFFSET" in query["sql"] for query in queries)


def test_a_cursor_of_another_list_is_refused(shop):
    for _ in range(2):
        shop.customer()
    theirs = shop.get("/customers", limit=1)["pagination"]["nextCursor"]
    for cursor in (theirs, "nonsense"):
        assert shop.refused("GET", "/invoices", cursor=cursor) == (
            400,
            "cursor is not a nextCursor of this list, in this order",
        )


@pytest.mark.parametrize("path", ["/invoices", "/credit-notes", "/refunds", "/subscriptions", "/customers"])
def test_from_is_included_and_to_excluded(shop, path):
    product = shop.product()
    for day in ("02", "03", "04"):
        shop.advance_to(f"2027-03-{day}")
        shop.sign_up(product=product).refund(amount=100)
    assert shop.listed(path, **{"from": "2027-03-03", "to": "2027-03-04"}) == shop.listed(path)[1:2]
    assert shop.refused("GET", path, **{"from": "2027-03-04", "to": "2027-03-03"})[0] == 400
