"""Two web processes, two workers and two beats on one PostgreSQL and one Redis, and traffic to run on them."""

import random
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import count

import psycopg
import requests

from config.installation.data_folder import DataFolder
from config.services import postgres, valkey
from config.services.processes import stop
from tests.support.installation import PROJECT, Installation
from tests.support.receivers import MailServer, Receiver, eventually, free_port
from tests.support.shop import Client, Shop

BASE = 1000
START = "2027-03-01T00:00:00Z"
SECONDS_A_DAY = 1.5
GIVE_UP_SECONDS = 180


class Cluster(Installation):
    def __init__(self, **settings):
        self.mail, self.receiver, self.servers = MailServer().__enter__(), Receiver().__enter__(), {}
        outside = {"EMAIL_URL": f"smtp://127.0.0.1:{self.mail.port}", "WEBHOOK_ALLOW_PRIVATE": "true"}
        small = {
            "WORKER_PROCESSES": "1",
            "WORKER_THREADS": "6",
            "LOG_REQUESTS": "false",
            "PYTHONPATH": str(PROJECT),
        }
        super().__init__(SANDBOX_DELAY_MS="300", **outside, **small, **settings)
        self.ports, self.database_url = [self.port], DataFolder(self.home).database_url

    def start_roles(self):
        home = DataFolder(self.home)
        home.create()
        home.sockets.mkdir(mode=0o711)
        for service in (postgres, valkey):
            self.start_server(service)
        self.env |= {"DATABASE_URL": home.database_url, "REDIS_URL": home.redis_url}
        self.run("migrate")
        self.ports.append(free_port())
        self.workers = [self.start("worker") for _ in range(2)]
        for _ in range(2):
            self.start("beat")
        self.webs = [self.web(port) for port in self.ports]

    def start_server(self, service):
        server = self.servers[service] = service.server(DataFolder(self.home))
        server.start()
        server.wait_until(lambda: service.is_ready(DataFolder(self.home)))

    def connect(self):
        return psycopg.connect(self.database_url, autocommit=True)

    def __exit__(self, *error):
        self.receiver.__exit__()
        for process in self.started:
            process.terminate()
        for process in self.started:
            self.stop(process)
        stop(list(self.servers.values()))
        self.mail.stop()
        super().__exit__(*error)


class Traffic:
    """Reporters that retry and keep their own record, while a sandbox's days pass in seconds."""

    def __init__(self, cluster, seed):
        self.cluster, self.seed, self.done = cluster, seed, threading.Event()
        self.acknowledged, self.surprises, self.unavailable, self.threads = {}, [], 0, []
        self.shop = Shop(cluster.site, *cluster.create_store("--sandbox", "--clock", START))
        self.live = Shop(cluster.site, *cluster.create_store())
        self.endpoint = self.shop.listen(cluster.receiver.url, ["SUBSCRIPTION_RENEWED"])
        product = self.shop.product(BASE, [{"lateEvents": "NEXT_PERIOD"}], billingInterval="DAILY")
        self.subs = [self.shop.buy(product) for _ in range(3)]
        # A sandbox sends no mail, so a live store's periods end on real time, spread over the drill.
        product = self.live.product(BASE, billingInterval="DAILY")
        self.address = f"{self.live.id}@example.com"
        for seconds in (3, 6, 9):
            start = (datetime.now(UTC) - timedelta(days=1, seconds=-seconds)).isoformat()
            self.live.sign_up(
                self.live.customer(None, email=self.address),
                product,
                collection="TRANSFER",
                startAt=start,
                billPastPeriods=True,
            )

    def __enter__(self):
        jobs = [(self.pass_days, ()), *((self.report, (number,)) for number in range(3))]
        self.threads = [threading.Thread(target=job, args=arguments, daemon=True) for job, arguments in jobs]
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *error):
        self.done.set()
        for thread in self.threads:
            thread.join()

    def tick(self, by):
        """Only the time moves. Whatever falls due is left to beat and the workers."""
        self.cluster.sql("UPDATE stores_store SET clock = clock + %s WHERE public_id = %s", by, self.shop.id)

    def pass_days(self):
        for _ in range(20):
            if self.done.wait(SECONDS_A_DAY):
                return
            with suppress(psycopg.OperationalError):
                self.tick(timedelta(days=1))

    def report(self, number):
        dice, deadline = random.Random(f"{self.seed} {number}"), time.monotonic() + GIVE_UP_SECONDS
        clients = [
            Client(f"http://127.0.0.1:{port}/v2/core/stores/{self.shop.id}", self.shop.token)
            for port in self.cluster.ports
        ]
        for batch in count():
            if self.done.is_set():
                return
            sub = dice.choice(self.subs)
            quantities = {f"{number}-{batch}-{n}": dice.randint(1, 9) for n in range(100)}
            # A late event joins whichever period is open, so it races with that period's close. One stamped
            # on arrival is already bound for the next period by then.
            at = dice.choice([None, START, START])
            events = [
                {"event_name": "units", "quantity": q, "external_id": name, "event_at": at}
                for name, q in quantities.items()
            ]
            while not self.send(dice.choice(clients), {"subscription_id": sub.id, "events": events}):
                if time.monotonic() > deadline:
                    self.surprises.append("a batch was never acknowledged")
                    return
                time.sleep(0.1)
            self.acknowledged |= {name: (sub.id, quantity) for name, quantity in quantities.items()}

    def send(self, client, body):
        try:
            response = client.send("POST", "/usage", body)
        except requests.RequestException:
            return False
        if response.status_code == 503 and "Retry-After" in response.headers:
            self.unavailable += 1
        elif response.status_code != 201 or response.json()["data"]["rejected"]:
            self.surprises.append(response.text)
        return response.status_code == 201

    def caught_up(self):
        self.tick(timedelta(minutes=2))  # Lets the sweep take over what a killed worker left.
        now = self.shop.get("")["now"]
        return all(sub.read()["currentPeriodEnd"] > now for sub in self.subs)

    def check(self):
        self.tick(timedelta(days=1))
        eventually(self.caught_up, GIVE_UP_SECONDS)
        assert (self.surprises, len(self.acknowledged) > 0) == ([], True)

        stored = self.cluster.sql(
            """SELECT external_id, sub.public_id, quantity FROM usage_event event
            JOIN usage_segment segment ON segment.id = event.segment_id
            JOIN subscriptions_subscription sub ON sub.id = segment.subscription_id WHERE sub.public_id = ANY(%s)""",
            [sub.id for sub in self.subs],
        )
        assert sorted(stored) == sorted((name, *facts) for name, facts in self.acknowledged.items())
        for sub in self.subs:
            signup, *renewals = invoices = sub.invoices
            assert [invoice["periodStart"] for invoice in renewals] == [
                signup["periodStart"],
                *(i["periodEnd"] for i in renewals[:-1]),
            ]
            assert sub.charges == [invoice["total"] for invoice in invoices]
            used = sum(quantity for to, quantity in self.acknowledged.values() if to == sub.id)
            assert sum(sub.charges) == BASE * len(invoices) + used, (
                "the charges are not what was acknowledged"
            )
        numbers = [invoice["number"] for invoice in self.shop.listed("/invoices")]
        assert numbers == list(range(1, len(numbers) + 1))

        renewed = {
            invoice["orderId"] for invoice in self.shop.listed("/invoices") if invoice["kind"] == "RENEWAL"
        }
        eventually(
            lambda: renewed <= {p["data"]["order"]["id"] for p in self.cluster.receiver.payloads},
            GIVE_UP_SECONDS,
        )
        eventually(
            lambda: (
                len({m["Message-ID"] for m in self.cluster.mail.messages if m["To"] == self.address}) == 6
            ),
            GIVE_UP_SECONDS,
        )
        self.cluster.run("verify", "--store", self.shop.id)
