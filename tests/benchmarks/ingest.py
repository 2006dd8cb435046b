"""Events stored a second, over real HTTP: through each API, on one subscription, and into a full table."""

from collections import defaultdict
from functools import partial

from tests.benchmarks.data import VENDOR_METERS, make_store, sql
from tests.benchmarks.figures import against, median_of
from tests.benchmarks.load import SUBSCRIPTIONS, Bench


def measure(installation, options):
    bench = Bench(installation, options.seconds)
    stores = {api: make_store(SUBSCRIPTIONS, api=api).seeded for api in ("store", *VENDOR_METERS)}
    ours, web = partial(bench.load, stores["store"]), installation.web()
    sides = {
        "Store API": ours,
        **{api: partial(bench.load, stores[api], api) for api in VENDOR_METERS},
        "one subscription": partial(ours, spread=1),
        "every id random": partial(ours, random_ids=True),
    }
    for api, store in stores.items():
        bench.load(store, api, seconds=4)
    sql("ANALYZE")
    rates = defaultdict(list)
    for _ in range(options.runs):
        for name, run in sides.items():
            rates[name].append(bench.stored_by(run))

    sql("TRUNCATE usage_event, usage_total")
    events = int(10_000_000 * options.scale)
    bench.floor(batches=events // 100)
    sql("VACUUM ANALYZE")
    (size,) = sql("SELECT pg_total_relation_size('usage_event')")
    full = {name: f"{name}, {events:,} stored" for name in ("Store API", "every id random")}
    for name, label in full.items():
        rates[label] = [bench.stored_by(sides[name], empty=False) for _ in range(options.runs)]
    installation.stop(web)
    sql("TRUNCATE usage_event, usage_total")

    rate = {name: median_of(name, runs, "events/s") for name, runs in rates.items()}
    for name in (*VENDOR_METERS, "one subscription"):
        against(f"{name} / Store API", rate[name] / rate["Store API"], at_least=0.7)
    for name, label in full.items():
        against(f"{label} / empty", rate[label] / rate[name], at_least=0.6)
    against("bytes an event, with indexes", size / events, at_most=350)
