"""Renewals a second through Celery, with the sandbox gateway: invoice, charge, receipt and next period."""

import time

from billing.models import Invoice
from catalog.foundation.heartbeat import stopped_queues
from catalog.foundation.redis_client import try_redis
from catalog.foundation.times import read_time
from tests.benchmarks.data import make_store, sql
from tests.benchmarks.figures import PeakMemory, against, median_of
from tests.support.receivers import eventually
from usage.ingest.readings import Reading
from usage.ingest.record import record_usage

METERS = ("input_tokens", "output_tokens", "requests")


def renew_all(installation, fixture, month, **settings):
    """Seconds from the first renewal paid to the last, scaled to count the first, and the peak memory."""
    store, count = fixture.store, len(fixture.subscriptions)
    for start in range(0, count, 300):
        some = fixture.subscriptions[start : start + 300]
        record_usage(
            store.pk, [Reading(name, 2_000_000, subscription_id=s.public_id) for s in some for name in METERS]
        )
    sql("ANALYZE")
    try_redis(lambda redis: redis.flushall())
    worker, beat = installation.start("worker", **settings), installation.start("beat", **settings)
    eventually(lambda: not stopped_queues())

    store.clock = read_time(f"2027-{month:02}-01")
    paid = Invoice.objects.filter(store=store, issued_at=store.clock, status="PAID")
    with PeakMemory(worker) as memory:
        store.save()
        eventually(paid.exists)
        started, at_start = time.monotonic(), paid.count()
        while paid.count() < count:
            time.sleep(0.5)
        seconds = (time.monotonic() - started) * count / (count - at_start)
    assert paid.filter(total=2800).count() == count
    installation.stop(beat)
    installation.stop(worker)
    return seconds, memory.megabytes


def measure(installation, options):
    few, many = int(1000 * options.scale), int(10_000 * options.scale)
    months, results = range(4, 4 + options.runs), {}
    for count in (few, many):
        fixture = make_store(count, METERS, base=1000)
        runs = [renew_all(installation, fixture, month) for month in months]
        rate = median_of(
            f"{count:,} subscriptions of 3 meters", [count / seconds for seconds, _ in runs], "a second"
        )
        results[count] = (
            count / rate,
            median_of("  the largest worker process", [peak for _, peak in runs], "MB"),
        )
        if count == few:
            slow = [
                renew_all(installation, fixture, month + options.runs, SANDBOX_DELAY_MS="500")
                for month in months
            ]
            slow_rate = median_of(
                "with a gateway that takes 500 ms", [few / seconds for seconds, _ in slow], "a second"
            )
    against(f"time for {many:,} / {few:,}", results[many][0] / results[few][0], at_most=11)
    against(f"memory for {many:,} / {few:,}", results[many][1] / results[few][1], at_most=1.1)
    against("renewals a second with the slow gateway", slow_rate, at_least=20)
