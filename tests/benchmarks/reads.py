"""What must not slow down as events pile up: projecting, closing a period, and the admin's pages."""

from functools import partial

import requests
from django.db import transaction
from django.test import Client as Session

from billing.renewals.renewal import close_period
from catalog.foundation.formats.times import read_time
from subscriptions.locking import lock_subscription
from tests.benchmarks.data import fill, make_store, sql
from tests.benchmarks.figures import against, median_of, milliseconds
from tests.factories import SuperuserFactory
from tests.support.shop import Shop

REPEATS = 41


def close_and_undo(subscription):
    with transaction.atomic():
        close_period(lock_subscription(subscription.pk), read_time("2027-04-01"))
        transaction.set_rollback(True)


def measure(installation, options):
    many, total = int(1_000_000 * options.scale), int(5_000_000 * options.scale)
    fixture = make_store(1000, base=1000)
    small, large, *others = fixture.subscriptions
    fill(fixture, 100, [small])
    fill(fixture, many, [large])
    fill(fixture, total - many, others)
    web = installation.web()
    shop = Shop(installation.site, fixture.store.public_id, fixture.token)

    for name, action in (
        ("projection", lambda s: shop.get(f"/subscriptions/{s.public_id}/usage")),
        ("closing a period", close_and_undo),
    ):
        times = [[milliseconds(partial(action, s)) for s in (small, large)] for _ in range(REPEATS)]
        few = median_of(f"{name}, 100 events", [pair[0] for pair in times], "ms")
        lots = median_of(f"{name}, {many:,} events", [pair[1] for pair in times], "ms")
        against(f"{name}: {many:,} / 100", lots / few, at_most=1.5)

    login, browser = Session(), requests.Session()
    login.force_login(SuperuserFactory(), "django.contrib.auth.backends.ModelBackend")
    browser.cookies["sessionid"] = login.cookies["sessionid"].value
    pages = {
        "dashboard": f"?store={fixture.store.pk}",
        "event list": "usage/event/",
        "a subscription's events": f"usage/event/?subscription={large.pk}",
        "a subscription's page": f"subscriptions/subscription/{large.pk}/change/",
    }

    def load(path):
        assert browser.get(f"{installation.site}/admin/{path}", allow_redirects=False).status_code == 200

    for name, path in pages.items():
        took = median_of(
            f"admin: {name}, {total:,} events", [milliseconds(partial(load, path)) for _ in range(15)], "ms"
        )
        against(f"{name}, ms", took, at_most=300)
    took = milliseconds(partial(installation.run, "verify", "--store", fixture.store.public_id)) / 1000
    median_of(f"verify, {total:,} events of 1,000 customers", [took], "s")

    stores = [make_store(int(count * options.scale), base=1000) for count in (1000, 10_000)]
    for each in stores:
        fill(each, 100 * len(each.subscriptions))
    for label, query, repeats in (("worked out afresh", "&afresh", 3), ("as beat keeps it", "", REPEATS)):
        times = [
            [milliseconds(partial(load, f"?store={s.store.pk}{query}")) for s in stores]
            for _ in range(repeats)
        ]
        few, lots = (
            median_of(f"dashboard, {len(each.subscriptions):,} subscriptions, {label}", its, "ms")
            for each, its in zip(stores, zip(*times, strict=True), strict=True)
        )
    against("dashboard: 10,000 / 1,000", lots / few, at_most=1.5)
    installation.stop(web)
    sql("TRUNCATE usage_event, usage_total")
