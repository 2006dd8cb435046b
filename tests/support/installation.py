"""The product as it is deployed: real processes, started through the `meterbook` command."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import psutil
import psycopg
import requests

from tests.support.receivers import eventually, free_port

PROJECT = Path(__file__).resolve().parents[2]
COMMAND = (str(Path(sys.executable).with_name("meterbook")),)
NOT_INHERITED = (
    "DATABASE_URL",
    "REDIS_URL",
    "PUBLIC_URL",
    "EMAIL_URL",
    "DJANGO_SETTINGS_MODULE",
    "LOG_REQUESTS",
)


def is_healthy(site):
    with suppress(requests.RequestException):
        return requests.get(f"{site}/healthz", timeout=5).status_code == 200
    return False


def kill_family(process):
    """SIGKILL for a process that we started and for all its descendants, as a power cut would."""
    with suppress(psutil.NoSuchProcess):
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


class Installation:
    def __init__(self, command=COMMAND, **settings):
        self.command, self.started = command, []
        self.folder = Path(tempfile.mkdtemp(prefix="meterbook-"))
        self.folder.chmod(0o755)
        self.home, self.port = self.folder / "home", free_port()
        self.site = f"http://127.0.0.1:{self.port}"
        inherited = {name: value for name, value in os.environ.items() if name not in NOT_INHERITED}
        self.env = (
            inherited
            | {"METERBOOK_HOME": str(self.home), "SWEEP_SECONDS": "1", "WEB_WORKERS": "1"}
            | settings
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in reversed(self.started):
            self.stop(process)
        shutil.rmtree(self.folder)

    def run(self, *arguments, check=True, **settings):
        done = subprocess.run(
            [*self.command, *map(str, arguments)],
            env=self.env | settings,
            cwd=self.folder,
            capture_output=True,
            text=True,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def start(self, *arguments, **settings):
        log = self.folder / f"{arguments[0]}-{len(self.started)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [*self.command, *map(str, arguments)],
                env=self.env | settings,
                cwd=self.folder,
                stdout=output,
                stderr=output,
            )
        process.log = log
        self.started.append(process)
        return process

    def wait_for(self, process, ready):
        eventually(lambda: ready() or process.poll() is not None, 180)
        assert process.poll() is None, process.log.read_text()
        return process

    def up(self, *options, **settings):
        process = self.start("up", "--port", self.port, *options, **settings)
        return self.wait_for(process, lambda: "is running" in process.log.read_text())

    def web(self, port=None, **settings):
        port = port or self.port
        return self.wait_for(
            self.start("web", "--port", port, **settings), lambda: is_healthy(f"http://127.0.0.1:{port}")
        )

    def stop(self, process, number=signal.SIGTERM):
        process.send_signal(number)
        try:
            return process.wait(60)
        except subprocess.TimeoutExpired:
            kill_family(process)
            raise

    def create_store(self, *options):
        made = json.loads(self.run("store", "create", "Test Store", "--json", *options).stdout)
        return made["storeId"], made["token"]

    @cached_property
    def urls(self):
        return dict(line.split("=", 1) for line in self.run("env").stdout.splitlines())

    def connect(self):
        return psycopg.connect(self.urls["DATABASE_URL"], autocommit=True)

    def sql(self, statement, *parameters):
        with self.connect() as connection:
            cursor = connection.execute(statement, parameters)
            return cursor.fetchall() if cursor.description else None
