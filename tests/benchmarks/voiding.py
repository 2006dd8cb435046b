"""Voiding a million events that a paid invoice has billed, while their customer and another go on reporting."""

import threading
from functools import partial

from tests.benchmarks.data import fill, make_store, sql
from tests.benchmarks.figures import PeakMemory, median_of, milliseconds
from tests.support.shop import Shop, Sub


def measure(installation, options):
    many, fixture = int(1_000_000 * options.scale), make_store(2, base=1000)
    fill(fixture, many, fixture.subscriptions[:1])
    web = installation.web()
    shop = Shop(installation.site, fixture.store.public_id, fixture.token)
    shop.advance_to("2027-04-02")
    subs = [Sub(shop, each.public_id, each.customer.public_id) for each in fixture.subscriptions]
    done, waits = threading.Event(), {sub: [] for sub in subs}

    def keep_reporting(sub):
        while not done.wait(0.05):
            waits[sub].append(milliseconds(partial(sub.report, 1, name="tokens")))

    reporters = [threading.Thread(target=keep_reporting, args=[sub]) for sub in subs]
    for reporter in reporters:
        reporter.start()
    with PeakMemory(web) as before:
        done.wait(3)
    for times in waits.values():
        times.clear()
    with PeakMemory(web) as during:
        took = milliseconds(partial(subs[0].void, to="2027-04-01"))
    done.set()
    for reporter in reporters:
        reporter.join()
    assert subs[0].balance == many * 1500 * 300 // 1_000_000
    median_of(f"voiding {many:,} events", [took / 1000], "s")
    median_of("growth of the largest web process", [during.megabytes - before.megabytes], "MB")
    for whose, sub in zip(("the same customer", "another customer"), subs, strict=True):
        median_of(f"slowest report for {whose} meanwhile", [max(waits[sub])], "ms")
    installation.stop(web)
    sql("TRUNCATE usage_event, usage_total, usage_voidedevent")
