"""A store as its developer sees it: through the Store API, over HTTP."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import requests
from django.db import connection

from catalog.foundation.formats.times import read_time
from catalog.stores.models import Store
from subscriptions.models import Subscription
from subscriptions.webhooks.models import Delivery, EventType
from tests.factories import StoreFactory, SubscriptionFactory, TokenFactory

BILLING = {
    "line1": "1 Sample St",
    "city": "Springfield",
    "state": "CA",
    "postal_code": "94105",
    "country": "US",
}


def in_parallel(*jobs):
    """Starts the jobs together, each on a thread and a database connection of its own."""
    start = threading.Barrier(len(jobs))

    def run(job):
        start.wait()
        try:
            return job()
        finally:
            connection.close()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


class Client:
    """Keeps a connection for each thread."""

    def __init__(self, base, token):
        self.base, self.token = base, token
        self._local, self._sessions = threading.local(), []

    def send(self, method, path, body=None, headers=None, **query):
        if not hasattr(self._local, "session"):
            self._local.session = requests.Session()
            self._local.session.trust_env = False
            self._sessions.append(self._local.session)
        return self._local.session.request(
            method,
            path if path.startswith("http") else self.base + path,
            data=body if isinstance(body, bytes | None) else json.dumps(body).encode(),
            params=query,
            headers={
                "Authorization": f"Bearer {self.token}",
                "Content-Type": "application/json",
                **(headers or {}),
            },
            allow_redirects=False,
            timeout=120,
        )

    def unwrap(self, answer):
        return answer

    def call(self, method, path, body=None, **query):
        response = self.send(method, path, body, **query)
        assert response.ok, f"{method} {path}: {response.status_code} {response.text}"
        return self.unwrap(response.json())

    def get(self, path, **query):
        return self.call("GET", path, **query)

    def post(self, path, body=None):
        return self.call("POST", path, body)

    def put(self, path, body):
        return self.call("PUT", path, body)

    def patch(self, path, body):
        return self.call("PATCH", path, body)

    def close(self):
        for session in self._sessions:
            session.close()


class Shop(Client):
    tampered_with = False

    def __init__(self, site, store_id, token):
        super().__init__(f"{site}/v2/core/stores/{store_id}", token)
        self.site, self.id, self.public = site, store_id, f"{site}/v2/stores/{store_id}"
        self._serial = count(1)

    @classmethod
    def open(cls, site, name="Test Store", on="2027-03-01", sandbox=True):
        store = StoreFactory(name=name, sandbox=sandbox, clock=read_time(on) if on and sandbox else None)
        return cls(site, store.public_id, TokenFactory(store=store).secret)

    @property
    def store(self):
        return Store.objects.get(public_id=self.id)

    def unwrap(self, answer):
        assert answer["ok"] is True
        return answer["data"]

    def refused(self, method, path, body=None, **options):
        """The status and the message of an error."""
        response = self.send(method, path, body, **options)
        answer = response.json()
        assert answer.keys() == {"ok", "error"}, answer
        assert answer["ok"] is False
        return response.status_code, answer["error"]

    def listed(self, path, **query):
        """Every item, oldest first."""
        first = self.get(path, limit=100, **query)
        rest = [
            self.get(path, page=n, limit=100, **query)
            for n in range(2, first["pagination"]["totalPages"] + 1)
        ]
        return [item for page in (first, *rest) for item in page["items"]][::-1]

    def product(self, base=1000, meters=(), **fields):
        body = {
            "title": "AI Inference API",
            "price": base,
            "type": "SUBSCRIPTION",
            "billingInterval": "MONTHLY",
        }
        product = self.post("/products", body | {"pricingModel": "USAGE_BASED", "status": "ACTIVE"} | fields)
        product["meters"] = [self.add_meter(product["id"], **meter) for meter in meters]
        return product

    def add_meter(self, product_id, **fields):
        return self.post(
            f"/products/{product_id}/meters",
            {"eventName": "units", "aggregation": "SUM", "unitPrice": 1} | fields,
        )

    def checkout(self, product, name="Sample Buyer", email=None, quantity=1, billing=None, **fields):
        customer = {
            "name": name,
            "email": email or f"buyer{next(self._serial)}@example.com",
            "billing": BILLING | (billing or {}),
        }
        body = {
            "items": [{"product_id": product["id"], "quantity": quantity}],
            "customer": customer,
            **fields,
        }
        return self.post(f"{self.public}/checkouts", body)

    def buy(self, product, card="pm_card_ok", **fields):
        checkout = self.checkout(product, **fields)
        paid = self.post(f"{self.public}/checkouts/{checkout['id']}/pay", {"payment_method": card})
        return Sub(self, paid["subscriptionId"], paid["customerId"], product)

    def subscribe(self, base=1000, cents_per_unit=1, meter=None, product=None, **checkout):
        """A new product with one meter, named `units`, and a customer who has checked out."""
        meters = [{"unitPrice": cents_per_unit, **(meter or {})}]
        return self.buy(self.product(base, meters, **(product or {})), **checkout)

    def customer(self, card="pm_card_ok", **fields):
        customer = self.post("/customers", {"email": f"customer{next(self._serial)}@example.com", **fields})
        if card:
            self.post(f"/customers/{customer['id']}/payment-methods", {"paymentMethod": card})
        return customer

    def sign_up(self, customer=None, product=None, prices=(), **fields):
        """A subscription made through the API, with no checkout."""
        customer = customer or self.customer()
        body = {
            "customerId": customer["id"],
            "items": [{"priceId": price["id"]} for price in prices],
            **fields,
        }
        made = self.post("/subscriptions", body | ({"productId": product["id"]} if product else {}))
        return Sub(self, made["id"], customer["id"], product)

    def ready_made(self, **fields):
        """A subscription from the factory, for tests that are not about how one comes to be."""
        made = SubscriptionFactory(store=self.store, **fields)
        meters = [{"id": meter.public_id} for meter in made.product.meters.all()]
        return Sub(
            self, made.public_id, made.customer.public_id, {"id": made.product.public_id, "meters": meters}
        )

    def advance_to(self, moment):
        self.post("/sandbox/clock", {"to": moment})

    def set_clock_without_billing(self, moment):
        """As if the workers had been down meanwhile."""
        Store.objects.filter(public_id=self.id).update(clock=read_time(moment))

    def assert_nothing_more_is_due(self):
        before = self.listed("/sandbox/charges"), self.listed("/invoices")
        self.advance_to(self.get("")["now"])
        assert (self.listed("/sandbox/charges"), self.listed("/invoices")) == before

    @property
    def emails(self):
        return self.listed("/sandbox/emails")

    def listen(self, url="https://receiver.example/hooks", events=EventType.values):
        return self.post("/webhooks", {"url": url, "eventTypes": list(events)})

    @property
    def webhooks(self):
        """The payloads in the outbox, oldest first."""
        payloads = (
            Delivery.objects.filter(store__public_id=self.id).order_by("pk").values_list("payload", flat=True)
        )
        return [json.loads(payload) for payload in payloads]

    def events_fired(self, prefix=""):
        return [payload["event"] for payload in self.webhooks if payload["event"].startswith(prefix)]


class Sub:
    def __init__(self, shop, subscription_id, customer_id, product=None):
        self.shop, self.id, self.customer_id, self.product = shop, subscription_id, customer_id, product
        self.path = f"/subscriptions/{subscription_id}"

    @property
    def row(self):
        return Subscription.objects.get(public_id=self.id)

    @property
    def meter_path(self):
        return f"/products/{self.product['id']}/meters/{self.product['meters'][0]['id']}"

    def send(self, *events):
        return self.shop.post("/usage", {"subscription_id": self.id, "events": list(events)})

    def try_report(self, quantity, at=None, name="units", **fields):
        return self.send(
            {"event_name": name, "quantity": quantity, **({"event_at": at} if at else {}), **fields}
        )

    def report(self, quantity, at=None, name="units", **fields):
        receipt = self.try_report(quantity, at, name, **fields)
        assert (receipt["accepted"], receipt["rejected"]) == (1, [])

    def reason(self, quantity=1, at=None, name="units", **fields):
        (rejected,) = self.try_report(quantity, at, name, **fields)["rejected"]
        return rejected["reason"]

    def do(self, action, **body):
        return self.shop.post(f"{self.path}/{action}", body)

    def void(self, *external_ids, **fields):
        """How many events it voided, and the change before tax."""
        named = {"external_ids": list(external_ids)} if external_ids else {}
        answer = self.shop.post(
            "/events/void", {"subscription_id": self.id, "reason": "a bug", **named, **fields}
        )
        return answer["voided"], answer["amountChange"]

    def card(self, name):
        self.shop.put(f"/sandbox/customers/{self.customer_id}/card", {"payment_method": name})

    def card_declines(self):
        self.card("pm_card_declined")

    def card_works(self):
        self.card("pm_card_ok")

    def grant(self, amount, **fields):
        return self.shop.post(
            f"/customers/{self.customer_id}/credits", {"amount": amount, "currency": "USD", **fields}
        )

    def read(self):
        return self.shop.get(self.path)

    @property
    def status(self):
        return self.read()["status"]

    @property
    def period(self):
        read = self.read()
        return read["currentPeriodStart"][:10], read["currentPeriodEnd"][:10]

    @property
    def usage(self):
        return self.shop.get(f"{self.path}/usage")

    @property
    def current(self):
        return self.usage["currentPeriod"]

    @property
    def quantity(self):
        return self.current["meters"][0]["quantity"]

    @property
    def balance(self):
        return self.shop.get(f"/customers/{self.customer_id}/credits")["balance"]

    @property
    def invoices(self):
        return self.shop.listed("/invoices", subscription_id=self.id)

    @property
    def bills(self):
        return [(invoice["status"], invoice["total"]) for invoice in self.invoices]

    @property
    def last_lines(self):
        return [(line["description"], line["amount"]) for line in self.invoices[-1]["lines"]]

    @property
    def credit_notes(self):
        return [
            (note["reason"], note["amount"]) for invoice in self.invoices for note in invoice["creditNotes"]
        ]

    def refund(self, invoice=0, **body):
        return self.shop.post(f"/refunds/orders/{self.invoices[invoice]['id']}", body)

    def change(self, product=None, *, later=False, **body):
        when = {"proration_behavior": "END_OF_PERIOD"} if later else {}
        return self.do("change", **body, **when, **({"product_id": product["id"]} if product else {}))

    def gateway_record(self, status):
        return [
            c for c in self.shop.listed("/sandbox/charges", subscription_id=self.id) if c["status"] == status
        ]

    @property
    def charges(self):
        return [charge["amount"] for charge in self.gateway_record("SUCCEEDED")]

    @property
    def declines(self):
        return [charge["createdAt"][:16] for charge in self.gateway_record("DECLINED")]

    @property
    def forgone(self):
        return list(self.row.write_offs.order_by("pk").values_list("amount", flat=True))
