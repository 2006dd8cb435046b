"""Renewals a second through Celery, with the sandbox gateway: invoice, charge, receipt and next period."""

import time

from catalog.foundation.redis_client import try_redis
from catalog.foundation.workers.heartbeat import stopped_queues
from tests.benchmarks.data import make_store
from tests.benchmarks.figures import PeakMemory, against, median_of
from tests.support.receivers import eventually

METERS = ("input_tokens", "output_tokens", "requests")
NEXT_MONTH = """UPDATE stores_store SET clock = date_trunc('month', clock) + interval '1 month' WHERE public_id = %s
    RETURNING id, clock, (SELECT max(id) FROM billing_invoice)"""
PAID = """SELECT count(*) FROM billing_invoice
    WHERE store_id = %s AND issued_at = %s AND id > %s AND status = 'PAID' AND total = 2800"""
ISSUED = "SELECT max(id) - %s FROM billing_invoice"


def renew_all(installation, store, **settings):
    """Seconds from the first renewal paid to the last, scaled to count the first, and the peak memory."""
    count, file = len(store.subscriptions), installation.folder / "month.csv"
    rows = (f"{to},{name},2000000,{to}-{time.time()}\n" for to in store.subscriptions for name in METERS)
    file.write_text("subscription_id,event_name,quantity,external_id\n" + "".join(rows))
    installation.run("usage", "import", file, "--store", store.id)
    installation.sql("VACUUM ANALYZE")
    try_redis(lambda redis: redis.flushall())
    worker, beat = installation.start("worker", **settings), installation.start("beat", **settings)
    eventually(lambda: not stopped_queues())

    with PeakMemory(worker) as memory, installation.connect() as connection:
        month = connection.execute(NEXT_MONTH, [store.id]).fetchone()

        def paid():
            return connection.execute(PAID, month).fetchone()[0]

        eventually(paid)
        started, at_start = time.monotonic(), paid()
        # Counting the paid ones takes longer as they grow, and would slow a large store alone.
        while connection.execute(ISSUED, month[2:]).fetchone()[0] < count or paid() < count:
            time.sleep(0.25)
        seconds = (time.monotonic() - started) * count / (count - at_start)
    installation.stop(beat)
    installation.stop(worker)
    return seconds, memory.megabytes


def measure(installation, options):
    """The stores take turns, since the machine's speed drifts. The small one's runs are short, so it has more."""
    few, many = int(1000 * options.scale), int(10_000 * options.scale)
    stores = {count: make_store(count, METERS, base=1000).seeded for count in (few, many)}
    rates, peaks = {few: [], many: []}, []
    for count in (few, many, few) * options.runs:
        seconds, peak = renew_all(installation, stores[count])
        rates[count].append(count / seconds)
        peaks.append(peak)
    rate = {
        count: median_of(f"{count:,} subscriptions of 3 meters", runs, "a second")
        for count, runs in rates.items()
    }
    against(f"time for {many:,} / {few:,}", (many / rate[many]) / (few / rate[few]), at_most=11)
    against("MB in the largest worker process", max(peaks), at_most=200)
    slow = [
        few / renew_all(installation, stores[few], SANDBOX_DELAY_MS="500")[0] for _ in range(options.runs)
    ]
    against("with a gateway that takes 500 ms", median_of("the slow gateway", slow, "a second"), at_least=20)
