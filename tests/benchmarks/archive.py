"""A store's months go by, with the archive run after each: the database's size, and an archived event's."""

import random
import time
from datetime import timedelta

from dateutil.relativedelta import relativedelta

from billing.renewals.due_work import run_due
from catalog.foundation.formats.times import iso, read_time
from tests.benchmarks.data import make_store, sql
from tests.benchmarks.figures import PeakMemory, against, median_of
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage

MONTHS, SUBSCRIPTIONS = 12, 100
SIZES = "SELECT pg_total_relation_size('usage_event') / 1e6, pg_database_size(current_database()) / 1e6"


def report_a_month(fixture, start, events, dice):
    """With what compresses worst: random ids, quantities and times."""
    step = timedelta(days=28) / events
    for done in range(0, events, 5000):
        readings = [
            IncomingEvent(
                "tokens",
                dice.randint(1, 4000),
                iso(start + step * (number + dice.random())),
                f"req-{dice.getrandbits(128):032x}",
                {"model": dice.choice(["small", "medium", "large"]), "region": dice.choice(["eu", "us"])},
                dice.choice(fixture.subscriptions).public_id,
            )
            for number in range(done, min(events, done + 5000))
        ]
        assert record_usage(fixture.store.pk, readings).accepted == len(readings)


def measure(installation, options):
    sql("TRUNCATE usage_event, usage_total")
    fixture, events = make_store(SUBSCRIPTIONS, base=1000), int(250_000 * options.scale)
    store, folder, dice = fixture.store, installation.folder / "archive", random.Random(1)
    sizes, runs = [], []
    for month in range(MONTHS):
        start = read_time("2027-03-01") + relativedelta(months=month)
        store.clock = start + relativedelta(months=1)
        store.save(update_fields=["clock"])
        report_a_month(fixture, start, events, dice)
        run_due(store.pk, store.clock)
        started = time.monotonic()
        archiver = installation.start(
            "usage", "archive", "--store", store.public_id, "--before", iso(store.clock), "--to", folder
        )
        with PeakMemory(archiver) as memory:
            assert archiver.wait() == 0, archiver.log.read_text()
        runs.append((time.monotonic() - started, memory.megabytes))
        sql("VACUUM ANALYZE")  # As autovacuum would, in a real month.
        sizes.append([float(each) for each in sql(SIZES)])
        print(
            f"month {month + 1:>2}: events {sizes[-1][0]:,.0f} MB, the database {sizes[-1][1]:,.0f} MB",
            flush=True,
        )

    archived = MONTHS * events - sql("SELECT count(*) FROM usage_event")[0]
    in_files = sum(file.stat().st_size for file in folder.rglob("*.parquet"))
    median_of("an event in the database, in the second month", [sizes[1][0] * 1e6 / (2 * events)], "bytes")
    median_of("an event in the archive", [in_files / archived], "bytes")
    median_of(f"archiving {events:,} events", [seconds for seconds, _ in runs[-5:]], "s")
    median_of("the archiver's largest size", [max(peak for _, peak in runs)], "MB")
    against("the events' size: last month / three before", sizes[-1][0] / sizes[-4][0], at_most=1.1)
    started = time.monotonic()
    installation.run("verify", "--store", store.public_id)
    median_of(f"verify, with {archived:,} events archived", [time.monotonic() - started], "s")
    sql("TRUNCATE usage_event, usage_total")
