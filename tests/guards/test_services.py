"""Redis and the mail server, when they are silent or are not who they say; and changing keys."""

import os
import shutil
import signal
import socket
import ssl
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import redis
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Sink
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from kombu import Connection
from kombu.exceptions import OperationalError

from config.celery import broker_url
from tests.support.installation import Installation
from tests.support.receivers import eventually, free_port
from tests.support.shop import Shop
from tests.support.visitor import Visitor

pytestmark = pytest.mark.ci

OLD, NEW = "an old key of thirty-two letters!", "a new key of thirty-two letters!!"


@pytest.fixture
def certificate(tmp_path):
    """A file with a key and a certificate for `localhost`, signed by itself."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=localhost")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    signed = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False).sign(
        key, hashes.SHA256()
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (path := tmp_path / "localhost.pem").write_bytes(private + signed.public_bytes(pem))
    return str(path)


def test_the_broker_and_the_rate_limiter_check_the_certificate_and_its_name(certificate):
    port = free_port()
    tls = ["--tls-port", str(port), "--tls-cert-file", certificate, "--tls-key-file", certificate]
    command = [shutil.which("redis-server"), "--bind", "127.0.0.1", "--port", "0", "--save", "", *tls]
    with subprocess.Popen([*command, "--tls-auth-clients", "no"], stdout=subprocess.DEVNULL) as server:
        try:
            eventually(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
            good = f"rediss://localhost:{port}/0?ssl_ca_certs={certificate}"
            assert Connection(broker_url(good)).connect()
            assert redis.Redis.from_url(good).ping()
            for url in (good.partition("?")[0], good.replace("//localhost", "//127.0.0.1")):
                with pytest.raises(OperationalError, match="certificate"):
                    Connection(broker_url(url)).ensure_connection(max_retries=0)
                with pytest.raises(redis.ConnectionError, match="certificate"):
                    redis.Redis.from_url(url).ping()
        finally:
            server.terminate()


def test_smtps_starts_with_tls_and_checks_the_certificate(site, certificate):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate)
    server = Controller(
        Sink(), hostname="127.0.0.1", port=free_port(), ssl_context=context, server_hostname="localhost"
    )
    server.start()

    def send(**more):
        command = [sys.executable, "-m", "config", "sendtestemail", "you@example.com"]
        settings = os.environ | {"EMAIL_URL": f"smtps://localhost:{server.port}"} | more
        return subprocess.run(command, env=settings, capture_output=True, text=True)

    try:
        assert (send(SSL_CERT_FILE=certificate).returncode, "CERTIFICATE_VERIFY_FAILED" in send().stderr) == (
            0,
            True,
        )
    finally:
        server.stop()


def test_a_frozen_redis_and_refused_bodies_leave_the_web_process_as_it_was():
    with Installation(WEBHOOK_ALLOW_PRIVATE="true") as installation:
        family = psutil.Process(installation.up().pid).children(recursive=True)
        shop = Shop(installation.site, *installation.create_store("--sandbox"))
        shop.listen(f"http://127.0.0.1:{free_port()}/")
        product = shop.product()
        shop.buy(product)

        (valkey,) = (each for each in family if "valkey" in each.name())
        valkey.send_signal(signal.SIGSTOP)
        try:
            assert Shop(shop.site, shop.id, "").buy(product).id
        finally:
            valkey.send_signal(signal.SIGCONT)

        web = [each for each in family if "granian" in " ".join(each.cmdline())]
        before = sum(each.memory_info().rss for each in web)
        padded = b'{"subscription_id": "x", "events": [], "pad": "%s"}' % (b"a" * 7_000_000)
        for caller, body, status in (
            (Shop(shop.site, shop.id, "sk_wrong"), padded, 401),
            (shop, padded, 422),
            (shop, padded[:-1], 400),
            (shop, padded.replace(b"[]", b"[{}]"), 400),
        ):
            assert {caller.send("POST", "/usage", body).status_code for _ in range(50)} == {status}
        assert sum(each.memory_info().rss for each in web) - before < 50_000_000


def test_both_keys_are_rotated_with_nothing_lost():
    old = {"SECRET_KEY": OLD, "ENCRYPTION_KEY": OLD}
    new = {"SECRET_KEY": NEW, "ENCRYPTION_KEY": NEW}
    both = new | {"SECRET_KEY_FALLBACKS": OLD, "ENCRYPTION_KEY_FALLBACKS": f"{OLD},"}
    with Installation(**old) as installation, Installation() as restored:
        installation.up(SECRET_KEY_FALLBACKS=NEW, ENCRYPTION_KEY_FALLBACKS=NEW)
        shop = Shop(installation.site, *installation.create_store("--sandbox"))
        request = "POST", "/webhooks", {"url": "https://receiver.example/", "eventTypes": ["PAYMENT_FAILED"]}
        secret = shop.send(*request, {"Idempotency-Key": "one hook"}).json()
        link = shop.post(f"/customers/{shop.customer()['id']}/portal-sessions")["url"]
        assert "ENCRYPTION_KEY is not the key" in installation.run("rotate-keys", check=False, **new).stderr
        installation.run("backup", "before.zip", **both)

        assert installation.run("rotate-keys", **both).stdout.startswith("Encrypted 2 secrets anew.")

        assert shop.send(*request, {"Idempotency-Key": "one hook"}).json() == secret
        installation.web(port := free_port(), **both | {"ENCRYPTION_KEY_FALLBACKS": ""})
        later = Shop(f"http://127.0.0.1:{port}", shop.id, shop.token)
        assert later.send(*request, {"Idempotency-Key": "one hook"}).json() == secret
        assert not Visitor().get(link.replace(shop.site, later.site)).url.endswith("sign-in")
        restored.run("restore", installation.folder / "before.zip")
        assert restored.run("rotate-keys").stdout.startswith("Encrypted 2 secrets anew.")
