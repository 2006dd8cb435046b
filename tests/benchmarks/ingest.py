"""Events stored a second, over real HTTP, against PostgreSQL's own rate and an ordinary DRF view's."""

import json
import random
import re
import subprocess
import time
from collections import defaultdict
from pathlib import Path

from django.conf import settings

from config.services.postgres import binaries
from tests.benchmarks.data import METADATA, NOW, VENDOR_METERS, make_store, sql
from tests.benchmarks.figures import PeakMemory, against, median_of, processor_seconds
from tests.support.receivers import free_port

CONNECTIONS = 8
SUBSCRIPTIONS = 1000
FLOOR = f"""
\\set customer random(1, {SUBSCRIPTIONS})
\\set batch random(1, 1152921504606846975)
INSERT INTO usage_event
    (event_at, received_at, scope, segment_id, meter_id, customer_id, quantity, external_id, metadata)
SELECT '{NOW}', now(), 1, :customer, 1, :customer, 1500,
    'req-' || to_hex(:batch::bigint) || '-' || n, '{json.dumps(METADATA)}'
FROM generate_series(0, 99) n ON CONFLICT DO NOTHING;
"""


# For comparison: the same rows, sent as text for PostgreSQL to parse, as any client with real data must.
SENT_AS_TEXT = FLOOR[: FLOOR.index("SELECT")] + "VALUES {} ON CONFLICT DO NOTHING;".format(
    ",".join(
        f"('{NOW}', now(), 1, :customer, 1, :customer, 1500, 'req-:batch-{n}', '{json.dumps(METADATA)}')"
        for n in range(100)
    )
)


def request_for(api, store_id, size, random_ids):
    """The path and the body's template."""
    ids = [f"req-@{'ANY' if random_ids else 'ID'}-{index}" for index in range(size)]
    if api == "store":
        events = [
            {"event_name": "tokens", "quantity": 1500, "event_at": NOW, "metadata": METADATA} for _ in ids
        ]
        path, body = f"/v2/core/stores/{store_id}/usage", {"subscription_id": "@TO"}
    elif api == "paymentkit":
        events = [
            {"event_name": "tokens", "timestamp": NOW, "payload": {"customer_id": "@TO", "value": 1500}}
            for _ in ids
        ]
        path, body = f"/api/{store_id}/meter-events/batch", {}
    elif api == "paylera":
        events = [
            {
                "subscription_id": "@TO",
                "meter": "tokens",
                "quantity": "1500",
                "timestamp": NOW,
                "metadata": METADATA,
            }
            for _ in ids
        ]
        path, body = "/v1/usage/batch", {}
    else:
        events = [
            {
                "customer_id": "@TO",
                "metric_code": "tokens",
                "timestamp": NOW,
                "metadata": {"value": "1500", "region": "eu"},
            }
            for _ in ids
        ]
        path, body = "/api/usage/ingest", {}
    return path, json.dumps(
        body | {"events": [event | {"external_id": i} for event, i in zip(events, ids, strict=True)]}
    )


class Bench:
    def __init__(self, installation, seconds):
        self.installation, self.seconds, self.p99 = installation, seconds, None

    def stored_by(self, run, *, empty):
        """Rows really stored a second. `run` returns its own length in seconds."""
        if empty:
            sql("TRUNCATE usage_event, usage_total")
        sql("CHECKPOINT")
        (before,) = sql("SELECT coalesce(max(id), 0) FROM usage_event")
        started = {name: processor_seconds(pid) for name, pid in self.processes.items()}
        seconds = run()
        used = {name: processor_seconds(pid) - started[name] for name, pid in self.processes.items()}
        (stored,) = sql("SELECT count(*) FROM usage_event WHERE id > %s", [before])
        self.ms_an_event = {name: 1000 * used[name] / stored for name in used}
        return stored / seconds

    def floor(self, script_text=FLOOR, protocol="prepared", batches=None):
        script = self.installation.folder / "floor.sql"
        script.write_text(script_text)
        options = [
            "-n",
            "-M",
            protocol,
            "-c",
            str(CONNECTIONS),
            "-j",
            "1",
            *(("-t", str(batches // CONNECTIONS)) if batches else ("-T", str(self.seconds))),
            "-f",
            script,
        ]
        subprocess.run(
            [binaries(settings.HOME) / "pgbench", *options, settings.DATABASE_URL],
            check=True,
            capture_output=True,
        )
        return self.seconds

    def load(
        self,
        fixture,
        api="store",
        *,
        size=100,
        spread=SUBSCRIPTIONS,
        port=None,
        random_ids=False,
        seconds=None,
    ):
        path, template = request_for(api, fixture.store.public_id, size, random_ids)
        by_customer = api in ("paymentkit", "getpaidhq")
        body, addressees = self.installation.folder / "body", self.installation.folder / "addressees"
        body.write_text(template)
        addressees.write_text(
            "\n".join((s.customer if by_customer else s).public_id for s in fixture.subscriptions[:spread])
        )
        output = subprocess.check_output(
            [
                *("wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds or self.seconds}s", "--timeout", "30s"),
                *("-H", f"Authorization: Bearer {fixture.token}", "-H", "Content-Type: application/json"),
                *(
                    "-s",
                    Path(__file__).with_name("load.lua"),
                    f"http://127.0.0.1:{port or self.installation.port}{path}",
                ),
                *("--", body, addressees, str(random.getrandbits(30))),
            ],
            text=True,
        )
        _, failed, microseconds, p99 = map(int, re.search(r"RESULT (.*)", output)[1].split())
        assert not failed, output
        self.p99 = p99 / 1000
        time.sleep(0.2)  # Lets the last requests commit.
        return microseconds / 1e6


def measure(installation, options):
    bench, baseline_port = Bench(installation, options.seconds), free_port()
    stores = {api: make_store(SUBSCRIPTIONS, api=api) for api in ("store", *VENDOR_METERS)}
    ours = stores["store"]
    web = installation.web()
    baseline = installation.web(baseline_port, DJANGO_SETTINGS_MODULE="tests.benchmarks.baseline")
    postmaster = int((installation.home / "postgres" / "postmaster.pid").read_text().split()[0])
    bench.processes = {"PostgreSQL": postmaster, "web": web.pid}
    sides = {
        "floor: pgbench": bench.floor,
        "pgbench, sending the rows as text": lambda: bench.floor(SENT_AS_TEXT, "simple"),
        "baseline, batches of 100": lambda: bench.load(ours, port=baseline_port),
        "Store API": lambda: bench.load(ours),
        **{api: lambda api=api: bench.load(stores[api], api) for api in VENDOR_METERS},
        "Store API, one subscription": lambda: bench.load(ours, spread=1),
        "Store API, every id random": lambda: bench.load(ours, random_ids=True),
        "baseline, single events": lambda: bench.load(ours, size=1, port=baseline_port),
        "Store API, single events": lambda: bench.load(ours, size=1),
    }
    bench.load(ours, port=baseline_port, seconds=2)
    for api, fixture in stores.items():
        bench.load(fixture, api, seconds=4)
    sql("ANALYZE")

    rates, p99s, profiles = defaultdict(list), defaultdict(list), defaultdict(list)
    with PeakMemory(web) as memory:
        for _ in range(options.runs):
            for name, run in sides.items():
                rates[name].append(bench.stored_by(run, empty=True))
                p99s[name].append(bench.p99)
                profiles[name].append(bench.ms_an_event)
    installation.stop(baseline)

    sql("TRUNCATE usage_event, usage_total")
    events = int(10_000_000 * options.scale)
    bench.floor(batches=events // 100)
    sql("VACUUM ANALYZE")
    (size,) = sql("SELECT pg_total_relation_size('usage_event')")
    for name in ("Store API", "Store API, every id random"):
        rates[f"{name}, {events:,} stored"] = [
            bench.stored_by(sides[name], empty=False) for _ in range(options.runs)
        ]
    installation.stop(web)
    sql("TRUNCATE usage_event, usage_total")

    rate = {name: median_of(name, runs, "events/s") for name, runs in rates.items()}
    for name in ("baseline, single events", "Store API, single events"):
        median_of(f"{name}: p99", p99s[name], "ms")
    for name, events_in_request in (
        ("floor: pgbench", 100),
        ("Store API", 100),
        ("Store API, single events", 1),
    ):
        for process in bench.processes:
            times = [profile[process] * events_in_request for profile in profiles[name]]
            median_of(f"{name}: processor time in {process}", times, "ms a request")
    batches = rate["Store API"]
    against("Store API / floor", batches / rate["floor: pgbench"], at_least=0.5)
    against("Store API / baseline", batches / rate["baseline, batches of 100"], at_least=3)
    for api in VENDOR_METERS:
        against(f"{api} / Store API", rate[api] / batches, at_least=0.7)
    against("one subscription / 1,000", rate["Store API, one subscription"] / batches, at_least=0.7)
    for name in ("Store API", "Store API, every id random"):
        against(
            f"{name}: {events:,} stored / empty",
            rate[f"{name}, {events:,} stored"] / rate[name],
            at_least=0.6,
        )
    against(
        "single events / baseline",
        rate["Store API, single events"] / rate["baseline, single events"],
        at_least=1.5,
    )
    against("bytes an event, with indexes", size / events, at_most=350)
    against("MB in the largest web process", memory.megabytes, at_most=150)
