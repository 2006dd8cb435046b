"""Stores full of subscriptions and events. Subscriptions are made by the real actions."""

import random
from dataclasses import dataclass

from django.db import connection, transaction

from billing.gateways.sandbox import SandboxGateway
from billing.invoicing.signup import Signup
from billing.payments.saved_cards import save_card
from billing.selling.lifecycle import subscribe
from catalog.foundation.times import iso, read_time
from catalog.meters import add_product_meter, create_meter
from catalog.prices import create_price
from catalog.products import create_product
from catalog.stores.models import Store
from catalog.stores.stores import create_store
from catalog.stores.tokens import Scope, create_token
from subscriptions.customers import create_customer
from subscriptions.models import Subscription
from subscriptions.offers import make_offer
from usage.ingest.readings import Reading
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
class Fixture:
    store: Store
    token: str
    subscriptions: list[Subscription]


def sql(statement, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(statement, parameters)
        return cursor.fetchone() if cursor.description else None


def make_store(count, meters=("tokens",), api="store", base=0):
    """Its clock stands at NOW, and its periods end on 1 April."""
    store = create_store("Benchmark", sandbox=True, clock=read_time("2027-03-01"))
    product = create_product(
        store, title="API", base_amount=base, interval="MONTHLY", pricing_model="USAGE_BASED"
    )
    rate = {"unit_amount": 300, "unit_quantity": 1_000_000}
    if api == "store":
        for name in meters:
            add_product_meter(product, {"event_name": name}, rate)
        signup = Signup(make_offer(product))
    else:
        meter = create_meter(store, event_name=meters[0], **VENDOR_METERS[api])
        signup = Signup(
            items=[(create_price(product, meter=meter, currency="USD", interval="MONTHLY", **rate), 1)]
        )

    subscriptions, card = [], SandboxGateway().describe_card("pm_card_ok")
    sql("SET synchronous_commit = off")
    for number in range(count):
        with transaction.atomic():
            customer = create_customer(store, email=f"customer{number}@example.com")
            save_card(customer, card, store.now())
            subscriptions.append(subscribe(customer, signup, store.now()))
    sql("RESET synchronous_commit")
    store.clock = read_time(NOW)
    store.save()
    sql("ANALYZE")
    return Fixture(store, create_token(store, "Benchmark", tuple(Scope))[1], subscriptions)


def fill(fixture, events, subscriptions=None, meter="tokens"):
    """Through the ingest path, in batches of 100 with the load generator's kind of id, over the first 14 days."""
    dice, subscriptions = random.Random(), subscriptions or fixture.subscriptions
    for done in range(0, events, 5000):
        readings = []
        for _ in range(min(50, -(-(events - done) // 100))):
            to, batch = dice.choice(subscriptions).public_id, f"{dice.getrandbits(60):015x}"
            at = iso(read_time("2027-03-01").replace(day=dice.randint(1, 14), hour=dice.randrange(24)))
            readings += [
                Reading(meter, 1500, at, f"req-{batch}-{index}", METADATA, to) for index in range(100)
            ]
        assert record_usage(fixture.store.pk, readings).accepted == len(readings)
    sql("VACUUM ANALYZE")
