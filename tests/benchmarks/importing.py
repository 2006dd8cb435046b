"""`meterbook usage import` on CSV files whose rows have no ids, which is the costlier case."""

import time
from datetime import timedelta

from catalog.foundation.formats.times import iso, read_time
from tests.benchmarks.data import make_store, sql
from tests.benchmarks.figures import PeakMemory, against, median_of


def write_rows(folder, store, rows):
    file, start = folder / f"{rows}.csv", read_time("2027-03-01")
    with file.open("w") as out:
        out.write("subscription_id,event_name,quantity,event_at,model,region\n")
        for n in range(rows):
            out.write(
                f"{store.subscriptions[n % 100]},tokens,{n},{iso(start + timedelta(seconds=n))},small,eu\n"
            )
    return file


def import_once(installation, store, file, rows):
    installation.sql("TRUNCATE usage_event, usage_total")
    started = time.monotonic()
    process = installation.start("usage", "import", file, "--store", store.id)
    with PeakMemory(process) as memory:
        assert process.wait() == 0, process.log.read_text()
    seconds = time.monotonic() - started
    assert installation.sql("SELECT count(*) FROM usage_event") == [(rows,)]
    return seconds, memory.megabytes


def measure(installation, options):
    store, results = make_store(100).seeded, {}
    few, many = int(100_000 * options.scale), int(1_000_000 * options.scale)
    for rows in (few, many):
        file = write_rows(installation.folder, store, rows)
        runs = [import_once(installation, store, file, rows) for _ in range(options.runs)]
        results[rows] = (
            median_of(f"{rows:,} rows", [seconds for seconds, _ in runs], "s"),
            max(peak for _, peak in runs),
        )
    against(f"time for {many:,} / {few:,}", results[many][0] / results[few][0], at_most=12)
    against(f"MB for {many:,} rows", results[many][1], at_most=300)
    sql("TRUNCATE usage_event, usage_total")
