"""`meterbook usage import` on CSV files whose rows have no ids, which is the costlier case."""

import time
from datetime import timedelta

from catalog.foundation.times import iso, read_time
from tests.benchmarks.data import make_store, sql
from tests.benchmarks.figures import PeakMemory, against, median_of


def import_once(installation, fixture, file, rows):
    sql("TRUNCATE usage_event, usage_total")
    started = time.monotonic()
    process = installation.start("usage", "import", file, "--store", fixture.store.public_id)
    with PeakMemory(process) as memory:
        assert process.wait() == 0, process.log.read_text()
    seconds = time.monotonic() - started
    assert sql("SELECT count(*) FROM usage_event") == (rows,)
    return seconds, memory.megabytes


def measure(installation, options):
    fixture, start, results = make_store(100), read_time("2027-03-01"), {}
    few, many = int(100_000 * options.scale), int(1_000_000 * options.scale)
    for rows in (few, many):
        file = installation.folder / f"{rows}.csv"
        with file.open("w") as out:
            out.write("subscription_id,event_name,quantity,event_at,model,region\n")
            for n in range(rows):
                to, at = fixture.subscriptions[n % 100].public_id, iso(start + timedelta(seconds=n))
                out.write(f"{to},tokens,{n},{at},small,eu\n")
        runs = [import_once(installation, fixture, file, rows) for _ in range(options.runs)]
        results[rows] = (
            median_of(f"{rows:,} rows", [seconds for seconds, _ in runs], "s"),
            max(peak for _, peak in runs),
        )
    against(f"time for {many:,} / {few:,}", results[many][0] / results[few][0], at_most=12)
    against(f"MB for {many:,} rows", results[many][1], at_most=300)
    sql("TRUNCATE usage_event, usage_total")
