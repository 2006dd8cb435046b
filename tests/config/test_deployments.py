"""Installing outside the checkout, and running on Debian's own PostgreSQL and Redis."""

import json
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
import requests

from config.services.processes import Child, stop
from tests.support.installation import PROJECT, Installation
from tests.support.receivers import MailServer, Receiver, eventually, free_port
from tests.support.shop import Shop, in_parallel

pytestmark = pytest.mark.ci

UV = Path(sys.executable).with_name("uv")
AS_ROOT = os.geteuid() == 0


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, **options
    ).stdout


def find_python(version):
    candidates = [
        shutil.which(f"python{version}", path="/usr/bin"),
        *Path.home().glob(f".pyenv/versions/{version}.*/bin/python"),
        shutil.which(f"python{version}"),
    ]
    return next(filter(None, candidates), None) or pytest.skip(
        f"there is no Python {version} on this machine"
    )


@pytest.mark.parametrize(("source", "version", "user"), [("wheel", "3.11", "nobody"), ("git", "3.13", None)])
def test_it_installs_into_a_clean_environment_and_the_demo_works(source, version, user):
    with Installation(WEBHOOK_ALLOW_PRIVATE="true") as installation:
        folder, venv = installation.folder, installation.folder / "venv"
        run(UV, "venv", "--python", find_python(version), venv)
        if source == "wheel":
            run(UV, "build", "--wheel", "--out-dir", folder, PROJECT)
        location = (
            next(folder.glob("*.whl")).as_uri() if source == "wheel" else f"git+file://localhost{PROJECT}"
        )
        run(
            UV,
            "pip",
            "install",
            "--python",
            venv,
            "--link-mode",
            "copy",
            "--compile-bytecode",
            f"meterbook[embedded] @ {location}",
            cwd=folder,
        )
        installation.command = [venv / "bin" / "meterbook"]
        if user and AS_ROOT:
            installation.home.mkdir()
            shutil.chown(installation.home, user)
            installation.env["HOME"] = str(installation.home)
            installation.command[:0] = [
                "setpriv",
                f"--reuid={user}",
                f"--regid={pwd.getpwnam(user).pw_gid}",
                "--clear-groups",
            ]

        output = installation.up("--demo").log.read_text()

        demo = Shop(
            installation.site, *(re.search(rf"{label} +(\S+)", output)[1] for label in ("Store", "Token"))
        )
        assert demo.send(
            "GET", f"/invoices/{demo.get('/invoices')['items'][0]['id']}/pdf"
        ).content.startswith(b"%PDF")
        for page in ("/admin/login/", "/docs/", f"/portal/{demo.id}/sign-in", "/openapi.json"):
            response = requests.get(installation.site + page)
            files = re.findall(r'"(/static/[^"]+)"', response.text)
            assert {
                response.status_code,
                *(requests.get(installation.site + file).status_code for file in files),
            } == {200}

        # Only beat and a worker can renew this one, and they load packages that the web process does not.
        with Receiver() as receiver:
            demo.listen(receiver.url, ["SUBSCRIPTION_RENEWED"])
            start = (datetime.now(UTC) - timedelta(days=7, seconds=-5)).isoformat()
            demo.sign_up(product=demo.product(billingInterval="WEEKLY"), startAt=start, billPastPeriods=True)
            eventually(lambda: receiver.requests)


@pytest.fixture
def debian(request):
    """An installation whose DATABASE_URL and REDIS_URL lead to Debian's servers, started here on loopback."""
    tools = max(Path("/usr/lib/postgresql").glob("*/bin/initdb")).parent
    with MailServer() as mail, Installation() as installation:
        data = installation.folder / "data"
        ports = (free_port(), free_port())
        account = pwd.getpwnam("postgres") if AS_ROOT else None
        data.mkdir()
        if account:
            os.chown(data, account.pw_uid, account.pw_gid)
        run(
            tools / "initdb",
            "-D",
            data,
            "-U",
            "billing",
            "-E",
            "UTF8",
            "--locale=C.UTF-8",
            user=account and account.pw_uid,
            cwd="/",
        )
        servers = [
            Child(
                "postgres",
                [tools / "postgres", "-D", data, "-h", "127.0.0.1", "-p", str(ports[0]), "-k", ""],
                signal.SIGINT,
                account,
            ),
            Child("redis", ["redis-server", "--bind", "127.0.0.1", "--port", str(ports[1]), "--save", ""]),
        ]
        for server in servers:
            server.start()
        url = f"postgresql://billing@127.0.0.1:{ports[0]}/postgres"
        eventually(lambda: subprocess.run([tools / "pg_isready", "-q", "-d", url]).returncode == 0)
        installation.env |= {
            "DATABASE_URL": url,
            "REDIS_URL": f"redis://127.0.0.1:{ports[1]}/0",
            "EMAIL_URL": f"smtp://127.0.0.1:{mail.port}",
        }
        installation.mail = mail
        try:
            yield installation
        finally:
            for process in installation.started:
                installation.stop(process)
            stop(servers)


def test_web_worker_and_beat_on_debians_servers(debian):
    assert "Run `meterbook migrate` first" in debian.run("web", check=False).stderr
    debian.run("migrate")
    web = debian.web()
    debian.start("worker")
    debian.start("beat")
    sandbox, live = (Shop(debian.site, *debian.create_store(*options)) for options in (["--sandbox"], []))
    start = (datetime.now(UTC) - timedelta(days=7, seconds=-10)).isoformat()
    subs = [
        shop.sign_up(
            shop.customer(card),
            shop.product(meters=[{}], billingInterval="WEEKLY"),
            startAt=start,
            billPastPeriods=True,
            collection=way,
        )
        for shop, card, way in ((sandbox, "pm_card_ok", "CARD"), (live, None, "TRANSFER"))
    ]
    for sub in subs:
        sub.report(500, at=sub.read()["currentPeriodStart"])

    eventually(lambda: subs[0].charges == [1000, 1500] and len(debian.mail.messages) == 2)

    assert (subs[1].bills, (debian.home / "postgres").exists()) == ([("OPEN", 1000), ("OPEN", 1500)], False)
    request_id = live.send("GET", "").headers["X-Request-ID"]
    logged = [json.loads(line) for line in web.log.read_text().splitlines()]
    assert [entry["status"] for entry in logged if entry.get("request_id") == request_id] == [200]

    debian.run("backup", backup := debian.folder / "backup.zip")
    with psycopg.connect(debian.env["DATABASE_URL"], autocommit=True) as connection:
        connection.execute("CREATE DATABASE copy")
        connection.execute("CREATE DATABASE released")
    for name, file in (
        ("copy", backup),
        ("released", min((Path(__file__).parent / "releases").glob("*/demo.zip"))),
    ):
        there = {
            "DATABASE_URL": debian.env["DATABASE_URL"].replace("/postgres", f"/{name}"),
            "METERBOOK_HOME": str(debian.folder / name),
        }
        debian.run("restore", file, **there)
        assert debian.run("verify", **there).stdout.endswith(" 0 differences.\n")


@pytest.fixture(params=["session", "transaction"])
def pooled(debian, request):
    """The same, with Debian's PgBouncer in front of the database, on its default settings."""
    port, direct = free_port(), urlsplit(debian.env["DATABASE_URL"])
    (users := debian.folder / "users.txt").write_text('"billing" ""\n')
    (config := debian.folder / "pgbouncer.ini").write_text(
        f"[databases]\npostgres = host=127.0.0.1 port={direct.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = trust\nauth_file = {users}\npool_mode = {request.param}\n"
        "server_round_robin = 1\n"  # So that whatever outlasts a transaction is missed at once.
    )
    account = pwd.getpwnam("postgres") if AS_ROOT else None
    pooler = Child("pgbouncer", ["/usr/sbin/pgbouncer", config], signal.SIGTERM, account)
    pooler.start()
    eventually(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
    debian.env["DATABASE_URL"] = f"postgresql://billing@127.0.0.1:{port}/postgres"
    try:
        yield debian
    finally:
        for process in debian.started:
            debian.stop(process)
        stop([pooler])


def test_everything_works_behind_pgbouncer(pooled):
    pooled.run("migrate")
    pooled.web()
    pooled.start("worker")
    pooled.start("beat")
    shop, timed = (
        Shop(pooled.site, *pooled.create_store("--sandbox", *o)) for o in (["--clock", "2027-03-01"], [])
    )
    start = (datetime.now(UTC) - timedelta(days=7, seconds=-5)).isoformat()
    by_beat = timed.sign_up(
        product=timed.product(billingInterval="WEEKLY"), startAt=start, billPastPeriods=True
    )
    subs = [shop.subscribe() for _ in range(2)]
    shop.put(f"{subs[1].path}/limits", {"spendCap": 30})

    def report(sub, reporter):
        body = {"subscription_id": sub.id, "events": [{"event_name": "units", "quantity": 1}]}
        keys = [{"Idempotency-Key": f"{sub.id}-{reporter}-{n // 2}"} for n in range(30)]
        return {shop.send("POST", "/usage", body, key).status_code for key in keys}

    assert in_parallel(*(partial(report, sub, n) for sub in subs for n in range(4))) == [{201}] * 8
    (file := pooled.folder / "usage.csv").write_text(
        f"subscription_id,event_name,quantity,event_at\n{subs[0].id},units,40,2027-03-01\n"
    )
    assert [pooled.run("usage", "import", file, "--store", shop.id).stdout[:10] for _ in range(2)] == [
        "1 accepted",
        "0 accepted",
    ]
    in_parallel(*[partial(shop.advance_to, "2027-04-01")] * 2)

    assert [sub.charges for sub in subs] == [[1000, 1100], [1000, 1030]]
    assert len(shop.send("GET", "/exports/events").text.splitlines()) == 1 + 91
    eventually(lambda: by_beat.charges == [1000, 1000])
    assert pooled.run("verify").stdout.endswith(" 0 differences.\n")
    logged = [line for each in pooled.started for line in each.log.read_text().splitlines()]
    assert not (errors := [line for line in logged if '"ERROR"' in line]), "\n".join(errors)
