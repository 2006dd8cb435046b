"""The `meterbook` command: Django's manage.py, with the embedded services started where needed."""

import atexit
import gc
import io
import os
import sys
from contextlib import AbstractContextManager, nullcontext

from django.core.exceptions import ImproperlyConfigured
from django.core.management import execute_from_command_line
from django.db import OperationalError, ProgrammingError
from psycopg.errors import UndefinedColumn, UndefinedTable

from config.installation.data_folder import DataFolder
from config.services.embedded import borrow_services

# `up` owns the services itself; the others never touch them.
NEEDS_NO_SERVICES = {"up", "env", "help", "version", "check", "makemigrations", "diffsettings"}

USAGE = """usage: meterbook COMMAND [--help]

  up [--demo]        Run everything on one machine
  web, worker, beat  Run one role, for production
  migrate            Create or upgrade the database's tables
  createsuperuser    Make a login for the admin
  reset-two-factor   Let in someone who has lost their authenticator app
  store create       Make a store, and print its token
  usage import       Import events from a file
  usage archive      Move old events into Parquet files
  usage restore      Bring one customer's archived events back
  export             Write invoices, their lines or events as CSV
  verify             Work every bill out again from the raw events
  reconcile          Compare a store's payments with Stripe's
  backup, restore    Write or read the whole installation
  rotate-keys        Encrypt every stored secret with a new key
  env                Print DATABASE_URL and REDIS_URL

`meterbook help` lists Django's own commands too."""


def services_for(arguments: list[str]) -> AbstractContextManager[None]:
    """Returns a context in which PostgreSQL and Redis are running, if the command needs them."""
    command = arguments[0] if arguments else "help"
    if command in NEEDS_NO_SERVICES or command.startswith("-") or {"-h", "--help"} & set(arguments):
        return nullcontext()
    return borrow_services(DataFolder.from_environment())


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # Exports and reports hold users' text, whatever the locale.
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        print(USAGE)
        return
    # Python would spend a fifth of a short command on collecting, at exit, objects that are about to go anyway.
    atexit.register(gc.freeze)
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")
    try:
        # Django would swallow an error in the settings and then claim that our commands do not exist.
        __import__(os.environ["DJANGO_SETTINGS_MODULE"])
        with services_for(sys.argv[1:]):
            execute_from_command_line(["meterbook", *sys.argv[1:]])
    except ImproperlyConfigured as error:
        sys.exit(f"meterbook: {error}")
    except OperationalError as error:
        sys.exit(f"meterbook: cannot use the database (DATABASE_URL): {error}")
    except ProgrammingError as error:
        if not isinstance(error.__cause__, UndefinedTable | UndefinedColumn):
            raise
        sys.exit("meterbook: The database needs migrating. Run `meterbook migrate` first.")
