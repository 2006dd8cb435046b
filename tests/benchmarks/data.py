"""Stores full of subscriptions and events. Subscriptions are made by the real actions."""

import random
from dataclasses import dataclass

from django.db import connection

from catalog.foundation.formats.times import iso, read_time
from catalog.stores.models import Store
from subscriptions.models import Subscription
from tests.factories import (
    MeterFactory,
    PriceFactory,
    ProductFactory,
    RateFactory,
    StoreFactory,
    SubscriptionFactory,
    TokenFactory,
)
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage

METADATA = {"model": "small", "region": "eu"}
NOW = "2027-03-15T12:00:00Z"
# The meters that each vendor's API would have created.
VENDOR_METERS = {
    "paymentkit": {
        "customer_key": "customer_id",
        "value_key": "value",
        "quantities": "POSITIVE",
        "window": "RECENT",
    },
    "paylera": {"deduplication": "SUBSCRIPTION", "quantities": "DECIMAL"},
    "getpaidhq": {"value_key": "value", "deduplication": "STORE", "quantities": "DECIMAL", "window": "ANY"},
}


@dataclass
class Seeded:
    """A store by its ids alone, in whichever database it is."""

    id: str
    token: str
    subscriptions: list[str]
    customers: list[str] = ()


@dataclass
class Fixture:
    store: Store
    token: str
    subscriptions: list[Subscription]

    @property
    def seeded(self):
        ids = zip(*((each.public_id, each.customer.public_id) for each in self.subscriptions), strict=True)
        return Seeded(self.store.public_id, self.token, *ids)


def sql(statement, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(statement, parameters)
        return cursor.fetchone() if cursor.description else None


def make_store(count, meters=("tokens",), api="store", base=0):
    """Its clock stands at NOW, and its periods end on 1 April."""
    store = StoreFactory(name="Benchmark")
    product = ProductFactory(store=store, base_amount=base)
    rate = {"product": product, "unit_amount": 300, "unit_quantity": 1_000_000}
    if api == "store":
        for name in meters:
            RateFactory(meter__event_name=name, **rate)
        signup = {"product": product}
    else:
        meter = MeterFactory(store=store, event_name=meters[0], **VENDOR_METERS[api])
        signup = {"product": None, "prices": [PriceFactory(meter=meter, **rate)]}

    sql("SET synchronous_commit = off")
    subscriptions = SubscriptionFactory.create_batch(count, store=store, **signup)
    sql("RESET synchronous_commit")
    store.clock = read_time(NOW)
    store.save()
    sql("ANALYZE")
    return Fixture(store, TokenFactory(store=store).secret, subscriptions)


def fill(fixture, events, subscriptions=None, meter="tokens"):
    """Through the ingest path, in batches of 100 with the load generator's kind of id, over the first 14 days."""
    dice, subscriptions = random.Random(), subscriptions or fixture.subscriptions
    for done in range(0, events, 5000):
        readings = []
        for _ in range(min(50, -(-(events - done) // 100))):
            to, batch = dice.choice(subscriptions).public_id, f"{dice.getrandbits(60):015x}"
            at = iso(read_time("2027-03-01").replace(day=dice.randint(1, 14), hour=dice.randrange(24)))
            readings += [
                IncomingEvent(meter, 1500, at, f"req-{batch}-{index}", METADATA, to) for index in range(100)
            ]
        assert record_usage(fixture.store.pk, readings).accepted == len(readings)
    sql("VACUUM ANALYZE")
