"""`meterbook up --demo` as a user runs it, with real processes and its own data folder."""

import json
import os
import re
import signal
import socket
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil
import pytest
import redis
import requests

from tests.support.fake_stripe import SECRET_KEY, FakeStripe
from tests.support.installation import COMMAND, PROJECT, Installation
from tests.support.receivers import MailServer, Receiver, eventually
from tests.support.shop import Shop
from tests.support.visitor import Visitor

pytestmark = [pytest.mark.ci, pytest.mark.xdist_group("up")]


@pytest.fixture(scope="module")
def running():
    with MailServer() as mail, FakeStripe() as stripe:
        outside = {
            "EMAIL_URL": f"smtp://127.0.0.1:{mail.port}",
            "STRIPE_API_BASE": stripe.url,
            "WEBHOOK_ALLOW_PRIVATE": "true",
        }
        with Installation(METRICS_TOKEN="scrape", **outside) as installation:
            installation.mail = mail
            installation.stripe = stripe
            installation.process = installation.up("--demo")
            yield installation


def printed(running, label):
    return re.search(rf"{label} +(\S+)", running.process.log.read_text())[1]


def bash(running, script):
    env = running.env | {"HOST": running.site, "PATH": f"{Path(COMMAND[0]).parent}:{os.environ['PATH']}"}
    return subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script], env=env, check=True, capture_output=True, text=True
    ).stdout


def test_what_it_prints_works(running):
    output = running.process.log.read_text()
    assert json.loads(bash(running, re.search(r"curl .*?}'", output, re.DOTALL)[0]))["data"]["accepted"] == 1
    assert re.search(r"input_tokens \(model: any other\) · [\d,]+ × \$3.00 / 1,000,000", output)
    login = {"username": printed(running, "Username"), "password": printed(running, "Password")}
    assert "Demo Store" in Visitor().submit(f"{printed(running, 'Admin')}login/", login).text
    demo = Shop(running.site, printed(running, "Store"), printed(running, "Token"))
    assert len(demo.get(f"/subscriptions/{demo.listed('/subscriptions')[0]['id']}/usage")["pastPeriods"]) == 3


def blocks(page, language="bash"):
    return re.findall(rf"```{language}\n(.*?)```", (PROJECT / "docs" / f"{page}.md").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "total"),
    [
        ("paymentkit", '"paid_amount_atom":624'),
        ("paylera", '"amount_paid":"22.50"'),
        ("getpaidhq", '"total":3704'),
    ],
)
def test_a_vendors_page(running, page, total):
    invoices = bash(running, "\n".join([blocks("first-invoice")[0], *blocks(page)])).splitlines()[-1]
    assert ['"status":"paid"' in invoices, total in invoices] == [True, True], invoices


def test_the_first_invoice_page(running):
    output = bash(running, "\n".join(blocks("first-invoice")))
    assert ['"ok":false' in output, '"projectedTotal":2970' in output, '"total":3534' in output] == [
        False,
        True,
        True,
    ]
    assert blocks("first-invoice", "text")[0].replace("\n", "\\n") in output
    assert output.endswith("0 differences.\n")


def test_beat_and_a_worker_renew_on_real_time_and_the_email_arrives(running):
    live = Shop(running.site, *running.create_store())
    live.put("/gateways/stripe", {"secretKey": SECRET_KEY})
    product = live.product(meters=[{}], billingInterval="WEEKLY")
    customer = live.customer(card=running.stripe.add_card())
    with Receiver() as receiver:
        live.listen(receiver.url, ["SUBSCRIPTION_RENEWED"])
        start = datetime.now(UTC) - timedelta(days=7, seconds=-8)
        sub = live.sign_up(customer, product, startAt=start.isoformat(), billPastPeriods=True)
        sub.report(500, at=sub.read()["currentPeriodStart"])

        eventually(lambda: len(running.mail.messages) == 2 and receiver.requests)

    assert (running.stripe.charges, receiver.payloads[0]["data"]["order"]["amount"]) == ([1000, 1500], 1500)
    assert any(
        "units · 500 × $0.01 / unit = $5.00" in message.get_body("plain").get_content()
        for message in running.mail.messages
    )


def test_a_chunked_body_and_an_oversized_one(running):
    demo = Shop(running.site, printed(running, "Store"), printed(running, "Token"))
    pieces = iter([b'{"email": ', b'"chunked@example.com"}'])
    assert (
        requests.post(
            f"{demo.base}/customers", pieces, headers={"Authorization": f"Bearer {demo.token}"}
        ).status_code
        == 201
    )
    assert demo.refused("POST", "/usage", b" " * (8 * 2**20 + 1))[0] == 413
    assert demo.send("GET", "/exports/events").text.count("\n") > 2000


def test_env_metrics_and_no_open_service_port(running):
    with running.connect() as connection:
        assert connection.execute("SHOW listen_addresses").fetchone() == ("",)
    assert redis.Redis.from_url(running.urls["REDIS_URL"]).config_get("port") == {"port": "0"}
    assert requests.get(f"{running.site}/metrics").status_code == 401
    metrics = requests.get(f"{running.site}/metrics", headers={"Authorization": "Bearer scrape"}).text
    assert re.search(r"meterbook_events_total \d{4}", metrics)
    assert "meterbook_unknown_payments 0.0" in metrics


def test_a_backup_restores_into_an_empty_folder_with_its_key(running):
    live = Shop(running.site, *running.create_store())
    secret, backup = live.listen()["secret"], running.folder / "backup.zip"
    live.sign_up(live.customer(card=None), live.product())  # Its first invoice is being retried.
    running.run("backup", backup)
    assert "not empty" in running.run("restore", backup, check=False).stderr
    with Installation() as restored:
        assert "Parked 1 subscription that may have been charged" in restored.run("restore", backup).stdout
        read = (
            "from django.core.management import call_command; call_command('verify'); "
            "print(Endpoint.objects.latest('pk').secret)"
        )
        output = restored.run("shell", "-c", read).stdout
        assert re.search(
            rf"Checked [1-9]\d* customers in \d+ stores: 0 differences.\n{re.escape(secret)}", output
        )


def test_a_restore_that_only_moves_an_installation_parks_nothing(running):
    live, backup = Shop(running.site, *running.create_store()), running.folder / "moved.zip"
    live.sign_up(live.customer(card=None), live.product())
    running.run("backup", backup)
    with Installation() as moved:
        assert "Parked" not in moved.run("restore", backup, "--no-park").stdout


def test_reasons_not_to_start_are_plain(running):
    def refusal(*arguments, installation=running, **settings):
        done = installation.run(*arguments, check=False, **settings)
        assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
        return done.stderr

    assert "already running with the data folder" in refusal("up", "--port", "0")
    assert "ENCRYPTION_KEY is not the key" in refusal("worker", ENCRYPTION_KEY="another" * 5)
    for name, value in (
        ("ENCRYPTION_KEY", "x"),
        ("EMAIL_FROM", "billing"),
        ("ALLOWED_HOSTS", "https://a.example"),
    ):
        assert f"The setting {name} is wrong" in refusal("up", **{name: value})
    assert "Ab3" not in refusal("up", DATABASE_URL="postgresql://me:Ab3/xY@127.0.0.1/db")
    assert "EMAIL_URL is not set" in refusal("sendtestemail", "a@example.com", EMAIL_URL="")
    second_host = running.urls | {
        "METERBOOK_HOME": str(running.folder / "second"),
        "ENCRYPTION_KEY": (running.home / "keys" / "encryption").read_text(),
    }
    assert "SECRET_KEY is not set" in refusal("worker", **second_host)
    assert "The setting RATE_LIMIT_API is wrong" in refusal("up", RATE_LIMIT_API="many")
    assert "The setting DATABASE_URL is wrong" in refusal("up", DATABASE_URL="sqlite:///db")
    assert "Cannot use the data folder /dev/null/data" in refusal("up", METERBOOK_HOME="/dev/null/data")
    with socket.create_server(("127.0.0.1", 0)) as taken, Installation() as other:
        port = taken.getsockname()[1]
        assert f"port {port}: address already in use" in refusal("up", "--port", port, installation=other)
        assert "Run `meterbook migrate` first" in refusal("verify", installation=other)


def test_it_starts_cleanly_after_a_kill_with_its_data_and_stops_everything_on_sigterm(running):
    token = printed(running, "Token")
    running.stop(running.process, signal.SIGKILL)
    running.process = running.up("--demo")
    assert Shop(running.site, printed(running, "Store"), token).get("")["name"] == "Demo Store"

    family = psutil.Process(running.process.pid).children(recursive=True)
    assert running.stop(running.process) == 0
    assert psutil.wait_procs(family, 30)[1] == []
