"""Today's code against the first release, installed from git. They run in turn, on copies of one database."""

import json
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from django.conf import settings

from tests.benchmarks.data import Seeded, sql
from tests.benchmarks.figures import PeakMemory, against, median_of
from tests.benchmarks.importing import import_once, write_rows
from tests.benchmarks.load import SUBSCRIPTIONS, Bench
from tests.benchmarks.renewals import METERS, renew_all
from tests.support.installation import COMMAND, PROJECT, Installation

RELEASE = "ae515b4"


def install_release():
    folder, uv = Path(sys.prefix) / "releases" / RELEASE, Path(sys.executable).with_name("uv")
    if not (folder / "bin" / "meterbook").exists():
        subprocess.run([uv, "venv", "-q", "--clear", "--python", sys.executable, folder], check=True)
        wanted = ("-c", PROJECT / "requirements.txt", f"meterbook @ git+{PROJECT.as_uri()}@{RELEASE}")
        subprocess.run(
            [uv, "pip", "install", "-q", "--compile-bytecode", "--python", folder, *wanted], check=True
        )
    return folder / "bin"


def side(name, command):
    address = settings.DATABASE_URL.replace("/meterbook?", f"/{name}?")
    keys = {"SECRET_KEY": settings.SECRET_KEY, "ENCRYPTION_KEY": settings.ENCRYPTION_KEY}
    return Installation(
        command, DATABASE_URL=address, REDIS_URL=settings.REDIS_URL, WEB_WORKERS="", SWEEP_SECONDS="", **keys
    )


def seed(release, *arguments):
    command = [
        Path(release.command[0]).with_name("python"),
        "-P",
        Path(__file__).with_name("seed.py"),
        *map(str, arguments),
    ]
    env = release.env | {"DJANGO_SETTINGS_MODULE": "config.settings"}
    return Seeded(*json.loads(subprocess.check_output(command, env=env, cwd=release.folder)))


def prepare(release, today, scale):
    """The store to report to, and the one to renew."""
    sql("CREATE DATABASE release")
    release.run("migrate")
    stores = seed(release, SUBSCRIPTIONS, 0, "tokens"), seed(release, int(1000 * scale), 1000, *METERS)
    sql("CREATE DATABASE today TEMPLATE release")
    today.run("migrate")
    return stores


def in_turn(label, unit, runs, **sides):
    results = defaultdict(list)
    for _ in range(runs):
        for name, run in sides.items():
            results[name].append(run())
    return {name: median_of(f"{label}: {name}", each, unit) for name, each in results.items()}


def compare_ingest(sides, store, options):
    benches = {name: Bench(each, options.seconds) for name, each in sides.items()}
    webs = {name: each.web() for name, each in sides.items()}
    for bench in benches.values():
        bench.load(store, seconds=6)  # Until each subscription has had an event.
        bench.installation.sql("ANALYZE")

    def loads(size):
        return {
            name: partial(each.stored_by, partial(each.load, store, size=size))
            for name, each in benches.items()
        }

    with PeakMemory(webs["today"]) as memory:
        floor = partial(benches["today"].stored_by, benches["today"].floor)
        batches = in_turn("batches of 100", "events/s", options.runs, floor=floor, **loads(100))
        singles = in_turn("single events", "events/s", options.runs, **loads(1))
    for name, each in sides.items():
        each.stop(webs[name])
    against("batches: today / release", batches["today"] / batches["release"], at_least=2)
    against("batches: today / floor", batches["today"] / batches["floor"], at_least=0.5)
    against("single events: today / release", singles["today"] / singles["release"], at_least=2.5)
    against("MB in the largest web process", memory.megabytes, at_most=200)


def compare_renewals(sides, store, options):
    def rate(each):
        return len(store.subscriptions) / renew_all(each, store)[0]

    rates = in_turn(
        "renewals", "a second", options.runs, **{name: partial(rate, each) for name, each in sides.items()}
    )
    against("renewals: today / release", rates["today"] / rates["release"], at_least=3)


def compare_imports(sides, store, options):
    rows = int(1_000_000 * options.scale)
    file = write_rows(sides["today"].folder, store, rows)

    def seconds(each):
        return import_once(each, store, file, rows)[0]

    took = in_turn(
        f"importing {rows:,} rows",
        "s",
        options.runs,
        **{name: partial(seconds, each) for name, each in sides.items()},
    )
    against("import: release's time / today's", took["release"] / took["today"], at_least=2)


def measure(installation, options):
    with ExitStack() as stack:
        release = stack.enter_context(side("release", (str(install_release() / "meterbook"),)))
        sides = {"release": release, "today": stack.enter_context(side("today", COMMAND))}
        reporting, renewing = prepare(*sides.values(), options.scale)
        compare_ingest(sides, reporting, options)
        compare_imports(sides, reporting, options)
        for each in sides.values():
            each.sql("TRUNCATE usage_event, usage_total")
        compare_renewals(sides, renewing, options)
