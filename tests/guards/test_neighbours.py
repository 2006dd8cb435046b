"""One store's work leaves room for the others'."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from django.db import connection, transaction
from django.utils import timezone

from catalog.foundation.concurrency import leases
from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from catalog.stores.models import Lease
from subscriptions.locking import lock_customer
from subscriptions.webhooks.delivery import deliver_due
from tests.support.receivers import eventually
from tests.support.shop import in_parallel
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage
from usage.periods import period_usage

pytestmark = pytest.mark.ci


def test_a_move_of_the_clock_counts_every_subscriptions_renewals(shop, settings):
    daily = shop.product(billingInterval="DAILY")
    sub = shop.sign_up(product=daily)
    status, error = shop.refused("POST", "/sandbox/clock", {"to": "2035-03-01"})
    assert (status, "at most 1000 renewals" in error, len(sub.invoices)) == (400, True, 1)
    shop.sign_up(product=daily)
    settings.MAX_CLOCK_RENEWALS = 4
    assert shop.refused("POST", "/sandbox/clock", {"to": "2027-03-04"})[0] == 400
    shop.advance_to("2027-03-03")


def test_only_half_the_web_threads_wait_for_a_stores_clock(shop, settings):
    settings.WEB_THREADS = 4
    with ThreadPoolExecutor(6) as pool:
        with hold_lease(Lock.CLOCK, shop.store.pk):
            moves = [pool.submit(shop.send, "POST", "/sandbox/clock", {"to": "2027-03-02"}) for _ in range(6)]
            eventually(lambda: sum(move.done() for move in moves) == 4)
        assert sorted(move.result().status_code for move in moves) == [200, 200, 409, 409, 409, 409]


def test_a_lease_is_shared_or_had_alone_and_lapses_unless_it_is_renewed(site):
    take = partial(hold_lease, Lock.CLOCK, "a test", wait=False)
    with take(shared=True) as first, take(shared=True) as second, take() as alone:
        assert (first, second, alone) == (True, True, False)
    with take() as first:
        (lease,) = Lease.objects.filter(pk__in=leases._held).values_list("pk", "until")
        eventually(lambda: Lease.objects.get(pk=lease[0]).until > lease[1])
        with take(shared=True) as second:
            assert (first, second) == (True, False)
        leases._held.clear()  # As if its process had died.
        Lease.objects.filter(pk=lease[0]).update(until=timezone.now())
        with take() as third:
            assert third


def test_a_stores_slow_endpoints_take_only_a_few_threads(shop, open_shop, receiver):
    stores = [shop, open_shop()]
    for each in (*[shop] * 6, stores[1]):
        each.listen(receiver.url, ["SUBSCRIPTION_CREATED"])
    for each in stores:
        each.sign_up(product=each.product())
    receiver.answering.clear()
    endpoints = [endpoint.pk for each in stores for endpoint in each.store.endpoints.all()]
    with ThreadPoolExecutor(7) as pool:
        turns = [pool.submit(deliver_due, pk) for pk in endpoints]
        eventually(lambda: len(receiver.requests) + sum(turn.done() for turn in turns) == 7)
        assert (len(receiver.requests), turns[-1].done()) == (5, False)
        receiver.answering.set()


def test_values_with_no_rate_are_counted_as_one_and_the_cap_stays_exact(shop):
    sub = shop.subscribe(meter={"dimensionKey": "tenant", "dimensionRates": {"t7": 10}})
    report = partial(IncomingEvent, "units", 1, subscription_id=sub.id)
    record_usage(shop.store.pk, [report(metadata={"tenant": f"t{n}"}) for n in range(500)])
    assert [sorted(each) for each in period_usage(sub.row, sub.row.period).tallies.values()] == [["", "t7"]]
    shop.put(f"{sub.path}/limits", {"spendCap": 521})
    outcome = record_usage(
        shop.store.pk, [report(metadata={"tenant": name}) for name in ("a", "t7", "t7", "b", "c")]
    )
    assert (sorted(outcome.rejected), sub.current["usageAmount"]) == ([2, 4], 521)
    shop.put(f"{sub.path}/limits", {"spendCap": None})
    shop.patch(sub.meter_path, {"dimensionRates": {"t7": 10, "t8": 100}})
    assert sub.current["usageAmount"] == 620


@pytest.fixture
def many(shop):
    first = shop.ready_made()
    return [first, *(shop.ready_made(product=first.row.product) for _ in range(33))]


def test_a_wide_batch_takes_no_advisory_lock_and_still_keeps_a_renewal_out(shop, many):
    closed = threading.Event()

    def close():
        with transaction.atomic():
            lock_customer(many[5].row.customer_id)
            closed.set()

    def ask(what):
        with connection.cursor() as cursor:
            cursor.execute(f"SELECT count(*) FROM pg_locks WHERE {what}")
            return cursor.fetchone()[0]

    with ThreadPoolExecutor(1) as pool, transaction.atomic():
        assert (
            record_usage(
                shop.store.pk, [IncomingEvent("units", 1, subscription_id=sub.id) for sub in many]
            ).accepted
            == 34
        )
        assert ask("locktype = 'advisory' AND pid = pg_backend_pid()") == 0
        pool.submit(close)
        eventually(
            lambda: closed.is_set() or ask("NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))")
        )
        assert not closed.is_set()
    assert closed.is_set()


def test_wide_and_narrow_batches_share_a_cap_exactly(shop, many):
    shop.put(f"{many[0].path}/limits", {"spendCap": 10})

    def report(subs):
        for _ in range(6):
            record_usage(shop.store.pk, [IncomingEvent("units", 1, subscription_id=sub.id) for sub in subs])

    in_parallel(*(partial(report, subs) for subs in (many, many[::-1], many[:1], many[:3])))
    assert (many[0].quantity, many[1].quantity) == (10, 18)
