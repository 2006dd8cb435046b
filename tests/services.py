"""A pytest plugin that starts the embedded services once, before Django reads its settings.

Each pytest-xdist worker gets a database of its own in them. Tests commit for real and never clean up:
each makes its own store.
"""

import os
import re
import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest

from config.installation.data_folder import DataFolder
from config.services.embedded import own_services

_running = ExitStack()
LATEST_RELEASE = max((Path(__file__).parent / "config" / "releases").iterdir())


def load_released_tables(database_url):
    """Creates the latest release's tables, empty, so that only the migrations since then have to run.

    Running all of them would take longer than fifty tests do. Every `Installation` still runs them all.
    """
    with zipfile.ZipFile(LATEST_RELEASE / "demo.zip") as backup:
        dump = backup.read("database.sql").decode()
    table_rows = re.compile(
        r"^(COPY public\.(\w+) [^\n]* FROM stdin);\n(.*?)^\\\.\n", re.MULTILINE | re.DOTALL
    )
    psql_commands = re.compile(r"^\\.*", re.MULTILINE)
    with psycopg.connect(database_url) as connection:
        connection.execute(psql_commands.sub("", table_rows.sub("", dump)))
        for statement, table, rows in table_rows.findall(dump):
            if table == "django_migrations":
                with connection.cursor().copy(statement) as copy:
                    copy.write(rows)


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests():
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker is None:
        for name in ("DATABASE_URL", "REDIS_URL", "EMAIL_URL", "PUBLIC_URL"):
            os.environ.pop(name, None)
        # Not pytest's own temporary folder: as root, PostgreSQL's user could not enter it.
        folder = os.environ["METERBOOK_HOME"] = tempfile.mkdtemp(prefix="meterbook-tests-")
        _running.callback(shutil.rmtree, folder)
        _running.enter_context(own_services(DataFolder(Path(folder))))

    home, name = DataFolder.from_environment(), f"tests_{worker or 'main'}_{os.getpid()}"
    with psycopg.connect(home.database_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        connection.execute(f"ALTER DATABASE {name} SET synchronous_commit = off")
        # On tables this small, choosing an order of joins takes longer than any order does.
        connection.execute(f"ALTER DATABASE {name} SET join_collapse_limit = 1")
    os.environ["DATABASE_URL"] = home.database_url.replace("/meterbook?", f"/{name}?")
    load_released_tables(os.environ["DATABASE_URL"])
    os.environ["STRIPE_API_BASE"] = "http://127.0.0.1:1"  # No test may reach Stripe by accident.
    os.environ["LOG_REQUESTS"] = "false"
    os.environ["DJANGO_SETTINGS_MODULE"] = "config.settings"


def pytest_unconfigure():
    _running.close()
