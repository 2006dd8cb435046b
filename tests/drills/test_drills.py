"""Faults under traffic. After each, nothing acknowledged is lost and nothing is billed or charged twice."""

import signal
import time

import duckdb
import psutil
import pytest
import redis
import requests

from config.installation.data_folder import DataFolder
from config.services import postgres, valkey
from config.services.processes import stop
from tests.drills.cluster import START, Cluster, Traffic
from tests.support.installation import kill_family
from tests.support.receivers import eventually
from tests.support.shop import Shop

pytestmark = pytest.mark.xdist_group("drills")

OUTAGE_SECONDS = 4


def kill_a_web_process(cluster, traffic):
    kill_family(cluster.webs[0])
    cluster.webs[0] = cluster.web(cluster.ports[0])


# Each report has 100 events. A lone one dawdles, so that the others gather, and a group then stays in flight.
LINGER = """
    CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_sleep(CASE WHEN (SELECT count(*) FROM added) > 100 THEN 2 ELSE 0.05 END);
        RETURN NULL;
    END $$
"""
ON_INSERT = """CREATE TRIGGER linger AFTER INSERT ON usage_event REFERENCING NEW TABLE AS added
    FOR EACH STATEMENT EXECUTE FUNCTION linger()"""
LINGERING = """SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'
    AND clock_timestamp() - query_start BETWEEN '0.5 s' AND '1.5 s'"""


def kill_the_web_with_a_group_in_flight(cluster, traffic):
    cluster.sql(LINGER)
    cluster.sql(ON_INSERT)
    eventually(lambda: cluster.sql(LINGERING))
    for web in cluster.webs:
        kill_family(web)
    cluster.sql("DROP FUNCTION linger CASCADE")
    cluster.webs = [cluster.web(port) for port in cluster.ports]


def kill_the_archiver_between_writing_and_deleting(cluster, traffic):
    shop = Shop(cluster.site, *cluster.create_store("--sandbox", "--clock", START))
    sub, folder = shop.subscribe(), cluster.folder / shop.id
    sub.send(*({"quantity": 3, "event_name": "units", "external_id": f"old-{n}"} for n in range(100)))
    shop.advance_to("2027-08-01")
    archive = ("usage", "archive", "--store", shop.id, "--before", "2027-04-01", "--to", folder)
    old = "SELECT id FROM usage_event WHERE external_id LIKE 'old-%%'"
    with cluster.connect() as connection, connection.transaction():
        connection.execute(f"{old} ORDER BY id DESC LIMIT 1 FOR UPDATE", [])
        archiver = cluster.start(*archive)
        blocked = "SELECT 1 FROM pg_stat_activity WHERE %s = ANY(pg_blocking_pids(pid))"
        cluster.wait_for(archiver, lambda: cluster.sql(blocked, connection.info.backend_pid))
        kill_family(archiver)
    assert (len(list(folder.rglob("*.parquet"))), len(cluster.sql(old))) == (1, 100)
    cluster.run("verify", "--store", shop.id)

    assert cluster.run(*archive).stdout == "Archived 100 events in 1 file.\n"
    in_files = duckdb.sql(f"SELECT count(*), sum(quantity) FROM '{folder}/*/*/*.parquet'").fetchall()
    assert (in_files, cluster.sql(old), sub.charges[1]) == ([(100, 300)], [], 1300)
    cluster.run("verify", "--store", shop.id)


def kill_the_workers_in_mid_charge(cluster, traffic):
    taken_but_not_recorded = """SELECT 1 FROM billing_sandboxcharge charge
        JOIN billing_attempt attempt ON attempt.id = charge.attempt_id WHERE attempt.check_at IS NOT NULL"""
    caught = False
    while not caught:
        eventually(lambda: cluster.sql(taken_but_not_recorded))
        for worker in cluster.workers:
            kill_family(worker)
        caught = cluster.sql(taken_but_not_recorded)
        cluster.workers = [cluster.start("worker") for _ in range(2)]
        # One that finds the database down at its start stops with a message, and no supervisor is here.
        eventually(lambda: all(psutil.Process(worker.pid).children() for worker in cluster.workers))


def crash_postgresql(cluster, traffic):
    kill_family(cluster.servers[postgres].process)
    time.sleep(OUTAGE_SECONDS)
    assert traffic.unavailable > 0
    assert requests.get(f"{cluster.site}/portal/{traffic.shop.id}/sign-in").status_code == 503
    cluster.start_server(postgres)


def empty_and_stop_redis(cluster, traffic):
    redis.Redis.from_url(DataFolder(cluster.home).redis_url).flushall()
    time.sleep(1)
    stop([cluster.servers[valkey]])
    before = len(traffic.acknowledged)
    time.sleep(OUTAGE_SECONDS)
    assert len(traffic.acknowledged) > before
    cluster.start_server(valkey)


def stop_the_mail_server(cluster, traffic):
    cluster.mail.stop()
    eventually(
        lambda: cluster.sql("SELECT 1 FROM subscriptions_email WHERE failures > 0 AND sent_at IS NULL")
    )
    cluster.mail.start()


def hang_the_webhook_receiver(cluster, traffic):
    cluster.receiver.answering.clear()
    before = len(traffic.subs[0].charges)
    eventually(lambda: len(traffic.subs[0].charges) >= before + 2)
    cluster.receiver.answering.set()


FAULTS = [
    kill_a_web_process,
    kill_the_workers_in_mid_charge,
    crash_postgresql,
    empty_and_stop_redis,
    stop_the_mail_server,
    hang_the_webhook_receiver,
    kill_the_web_with_a_group_in_flight,
    kill_the_archiver_between_writing_and_deleting,
]


def drill(cluster, *faults, seed=1):
    with Traffic(cluster, seed) as traffic:
        for fault in faults:
            time.sleep(2)
            fault(cluster, traffic)
        time.sleep(OUTAGE_SECONDS)
    traffic.check()


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as running:
        running.start_roles()
        yield running


@pytest.mark.ci
def test_a_short_drill(cluster):
    drill(cluster, kill_the_workers_in_mid_charge, crash_postgresql)


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault(cluster, fault):
    drill(cluster, fault, seed=FAULTS.index(fault))


@pytest.mark.long
def test_killing_up_itself():
    def kill_up(cluster, traffic):
        cluster.stop(cluster.started[-1], signal.SIGKILL)
        cluster.up()

    with Cluster() as cluster:
        cluster.up()
        drill(cluster, kill_up)


@pytest.mark.long
def test_the_control_run_without_the_ingest_lock_fails():
    with Cluster(DJANGO_SETTINGS_MODULE="tests.drills.no_lock") as cluster:
        cluster.start_roles()
        with pytest.raises(AssertionError, match="the charges are not what was acknowledged"):
            drill(cluster, lambda *_: time.sleep(24))
