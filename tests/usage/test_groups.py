"""Reports that wait together are committed together, and each is answered as it would be alone."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from django.db import OperationalError, connection, transaction

from catalog.stores.api import rate_limits
from subscriptions.locking import lock_customer
from tests.factories import TokenFactory
from tests.support.receivers import eventually
from tests.support.shop import Shop
from usage.ingest import batch, group_commit

pytestmark = pytest.mark.ci


def event(quantity=1, external_id=None, name="units"):
    return {"event_name": name, "quantity": quantity, "external_id": external_id}


def report(sub, *events, shop=None):
    response = (shop or sub.shop).send("POST", "/usage", {"subscription_id": sub.id, "events": events})
    if not (receipt := response.json().get("data")):
        return response.status_code
    return receipt["accepted"], receipt["duplicates"], [each["index"] for each in receipt["rejected"]]


@pytest.fixture
def together(shop, monkeypatch):
    """Makes the reports one group, in their order. Gives their futures, and `sizes` has each transaction's events."""
    take, record, go = group_commit._serve, group_commit.record_usage, threading.Event()

    def serve(store_id):
        go.wait(30)
        take(store_id)

    def record_usage(store_id, readings, **options):
        run.sizes.append(len(readings))
        return record(store_id, readings, **options)

    def run(*reports, meanwhile=lambda: None):
        futures = []
        with monkeypatch.context() as patch:
            patch.setattr(group_commit, "_serve", serve)
            for each in reports:
                futures.append(pool.submit(each))
                eventually(lambda: len(group_commit._waiting.get(store_id, ())) == len(futures))
        meanwhile()
        monkeypatch.setattr(group_commit, "record_usage", record_usage)
        go.set()
        return futures

    run.sizes, store_id = [], shop.store.pk
    with ThreadPoolExecutor(4) as pool:
        yield run


def results(futures):
    return [future.result(30) for future in futures]


def test_each_report_gets_its_own_part_of_the_outcome(shop, together):
    one, other = shop.subscribe(), shop.subscribe()
    answers = together(
        partial(report, one, event(1, "a"), event(name="nope")),
        partial(report, other, event(-1), event(10), event(20)),
        partial(report, one, event(100, "b"), event(1, "a"), event(-1)),
    )
    assert results(answers) == [(1, 0, [1]), (2, 0, [0]), (1, 1, [2])]
    assert (together.sizes, one.quantity, other.quantity) == ([8], 101, 30)


def test_a_repeat_has_its_group_tried_again_and_the_next_groups_expect_one(shop, together):
    sub = shop.subscribe()
    assert report(sub, event(1, "a")) == (1, 0, [])
    answers = together(partial(report, sub, event(10)), partial(report, sub, event(1, "a"), event(100, "b")))
    assert (results(answers), together.sizes) == ([(1, 0, []), (1, 1, [])], [3, 3])
    assert (report(sub, event(100, "b")), together.sizes, sub.quantity) == ((0, 1, []), [3, 3, 1], 111)


def test_a_cap_is_exact_within_a_group(shop, together):
    sub = shop.subscribe()
    shop.put(f"{sub.path}/limits", {"spendCap": 100})
    answers = together(*(partial(report, sub, event(quantity)) for quantity in (60, 41, 40)))
    assert (results(answers), together.sizes, sub.quantity) == (
        [(1, 0, []), (0, 0, [0]), (1, 0, [])],
        [3],
        100,
    )


def test_one_customers_lock_holds_up_nobody_else(shop, together):
    held, free = shop.subscribe(), shop.subscribe()
    with transaction.atomic():
        lock_customer(held.row.customer_id)
        waiting, passing = together(partial(report, held, event(5)), partial(report, free, event(7)))
        assert (passing.result(30), waiting.done()) == ((1, 0, []), False)
    assert (waiting.result(30), held.quantity, free.quantity) == ((1, 0, []), 5, 7)


def test_one_reports_failure_fails_no_other(shop, together, monkeypatch):
    def store_rows(rows, *arguments, real=batch.store_rows, **options):
        stored = real(rows, *arguments, **options)
        if any(row.quantity == 13 for row in rows):
            raise ZeroDivisionError
        return stored

    sub = shop.subscribe()
    monkeypatch.setattr(batch, "store_rows", store_rows)
    answers = together(*(partial(report, sub, event(quantity)) for quantity in (1, 13, 100)))
    assert (results(answers), sub.quantity) == ([(1, 0, []), 500, (1, 0, [])], 101)


def test_a_commit_that_may_have_happened_is_not_tried_again(shop, together, monkeypatch):
    def commit_and_lose_the_answer():
        raise OperationalError("the connection was lost")

    def store_rows(*arguments, real=batch.store_rows, **options):
        connection.on_commit(commit_and_lose_the_answer)
        return real(*arguments, **options)

    sub = shop.subscribe()
    monkeypatch.setattr(batch, "store_rows", store_rows)
    answers = together(partial(report, sub, event(1)), partial(report, sub, event(10)))
    assert (results(answers), sub.quantity) == ([503, 503], 11)


def test_a_token_that_is_revoked_while_its_report_waits_stores_nothing(shop, together):
    sub, token = shop.subscribe(), TokenFactory(store=shop.store)
    theirs = Shop(shop.site, shop.id, token.secret)
    assert report(sub, event(1), shop=theirs) == (1, 0, [])
    answers = together(
        partial(report, sub, event(10), shop=theirs),
        partial(report, sub, event(100)),
        meanwhile=partial(shop.call, "DELETE", f"/tokens/{token.public_id}"),
    )
    assert (results(answers), sub.quantity) == ([401, (1, 0, [])], 101)


@pytest.mark.parametrize("events", [[event()], [event(name="nope")], [{"quantity": []}], []])
def test_a_revoked_token_learns_nothing_from_its_very_next_report(shop, events):
    sub, token = shop.subscribe(), TokenFactory(store=shop.store)
    theirs = Shop(shop.site, shop.id, token.secret)
    assert report(sub, event(1), shop=theirs) == (1, 0, [])
    shop.call("DELETE", f"/tokens/{token.public_id}")
    assert (report(sub, *events, shop=theirs), sub.quantity) == (401, 1)


def test_processes_that_take_places_by_the_fifty_never_pass_the_limit_together(shop, monkeypatch):
    processes, allowed = [{}, {}, {}], 0
    for number in range(5200):
        monkeypatch.setattr(rate_limits, "_places", processes[number % 3])
        allowed += not rate_limits.count_request(shop.id, 5000, seconds=10**9).exceeded
    assert allowed == 5000
