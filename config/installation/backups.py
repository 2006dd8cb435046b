"""Writes and restores backups.

A backup is one zip file: the database as SQL, and the keys without which its secrets are unreadable.
"""

import os
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

from django.conf import settings
from django.core.management import CommandError
from django.db import connection
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from config.services.postgres import binaries

DUMP = "database.sql"
KEYS = {"secret": "SECRET_KEY", "encryption": "ENCRYPTION_KEY"}


def _start(tool: str, *options: str, **pipes: object) -> subprocess.Popen[bytes]:
    """Starts pg_dump or psql on our database.

    For an external database it prefers the system's tools to the embedded ones, as those should match its
    version.
    """
    system_tool = shutil.which(tool) if os.environ.get("DATABASE_URL") else None
    path = system_tool or binaries(settings.HOME) / tool
    details = {name: str(value) for name, value in conninfo_to_dict(settings.DATABASE_URL).items()}
    # The password goes in the environment, because anyone on the machine can read a command line.
    password = {"PGPASSWORD": details.pop("password")} if "password" in details else {}
    command = [path, *options, "--dbname", make_conninfo(**details)]
    return subprocess.Popen(command, env=os.environ | password, **pipes)  # type: ignore[call-overload, no-any-return]


def back_up(target: Path) -> None:
    """Writes a backup, which is safe beside live traffic.

    The file appears only once it is complete, and only its owner can read it.
    """
    with tempfile.NamedTemporaryFile(dir=target.parent, prefix=f".{target.name}.") as draft:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
            for name, setting in KEYS.items():
                archive.writestr(f"keys/{name}", getattr(settings, setting))
                if fallbacks := getattr(settings, f"{setting}_FALLBACKS"):
                    archive.writestr(f"keys/{name}-fallbacks", ",".join(fallbacks))
            if (demo := settings.HOME.path / "keys" / "demo").exists():
                archive.write(demo, "keys/demo")
            with (
                _start("pg_dump", "--no-owner", "--no-privileges", stdout=subprocess.PIPE) as dump,
                archive.open(DUMP, "w", force_zip64=True) as entry,
            ):
                assert dump.stdout
                shutil.copyfileobj(dump.stdout, entry)
        if dump.returncode:
            raise CommandError("pg_dump failed, so no backup was written.")
        draft.flush()
        os.fsync(draft.fileno())
        whole = Path(f"{draft.name}.whole")
        os.link(draft.name, whole)
        whole.replace(target)


def _load(archive: zipfile.ZipFile) -> None:
    options = ("--quiet", "--no-psqlrc", "--single-transaction", "--set=ON_ERROR_STOP=1", "--file=-")
    psql = _start("psql", *options, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=1 << 20)
    assert psql.stdin
    try:
        with archive.open(DUMP) as sql:
            # PostgreSQL 15 and 16 do not know this setting, which newer dumps begin with.
            psql.stdin.writelines(line for line in sql if line != b"SET transaction_timeout = 0;\n")
        psql.stdin.close()
    except BaseException as error:
        psql.kill()  # The end of its input would otherwise commit half a database.
        if not isinstance(error, BrokenPipeError):
            raise
    if psql.wait():
        raise CommandError("psql failed, so nothing was restored.")


def restore(source: Path) -> None:
    """Loads a backup into an empty database, all or nothing, and puts its keys into the data folder."""
    if connection.introspection.table_names():
        raise CommandError("The database is not empty. Restore into a new data folder, or a new database.")
    with zipfile.ZipFile(source) as archive:
        keys = {
            name: archive.read(f"keys/{name}").decode()
            for name in (*KEYS, *(f"{name}-fallbacks" for name in KEYS), "demo")
            if f"keys/{name}" in archive.namelist()
        }
        if DUMP not in archive.namelist() or not keys.keys() >= KEYS.keys():
            raise CommandError(f"{source} is not a Meterbook backup.")
        if os.environ.get("ENCRYPTION_KEY", keys["encryption"]) != keys["encryption"]:
            raise CommandError(
                "ENCRYPTION_KEY differs from the backup's. Unset it, or set it to keys/encryption in the file."
            )
        _load(archive)
    settings.HOME.create()
    for name, key in keys.items():
        (settings.HOME.folder("keys") / name).write_text(key)
    settings.ENCRYPTION_KEY = keys["encryption"]
    settings.ENCRYPTION_KEY_FALLBACKS += [
        key for key in keys.get("encryption-fallbacks", "").split(",") if key
    ]
