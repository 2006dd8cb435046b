"""Leases: locks that outlast a transaction.

A pooler would hand a PostgreSQL session lock on to another client, so a lease is a row with an expiry time.
One thread in each process keeps renewing that process's leases, and after a crash they lapse within
`SECONDS`. Leases only keep work from being done twice at once. No bill depends on them for being right.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.db import Error, connection, transaction

from catalog.foundation.concurrency.locks import Lock, lock_number, lock_until_commit
from catalog.foundation.database.prepared_sql import fetch

logger = logging.getLogger(__name__)

SECONDS = 15
_UNTIL = f"clock_timestamp() + interval '{SECONDS} seconds'"
_THIS = "lock = %(lock)s AND key = %(key)s"
_TAKE = f"""
    WITH lapsed AS (DELETE FROM stores_lease WHERE {_THIS} AND until < clock_timestamp() RETURNING id)
    INSERT INTO stores_lease (lock, key, shared, until) SELECT %(lock)s, %(key)s, %(shared)s, {_UNTIL}
    WHERE NOT EXISTS (SELECT FROM stores_lease WHERE {_THIS} AND NOT shared AND id NOT IN (SELECT id FROM lapsed))
    RETURNING id
"""
_SHARERS = f"SELECT FROM stores_lease WHERE {_THIS} AND shared AND until >= clock_timestamp() LIMIT 1"
_RENEW = f"UPDATE stores_lease SET until = {_UNTIL} WHERE id = ANY(%(ids)s::bigint[]) RETURNING id"
_RELEASE = "DELETE FROM stores_lease WHERE id = %(id)s RETURNING id"

_held: set[int] = set()
_starting = threading.Lock()
_keeper: threading.Thread | None = None


def _keep_renewing() -> None:
    while True:
        time.sleep(SECONDS / 4)
        try:
            if ids := list(_held):
                fetch(_RENEW, {"ids": ids})
                continue
        except Error as error:
            logger.warning("Leases could not be renewed: %s", error)
        connection.close()


def _keep(lease_id: int) -> None:
    """Has the renewing thread keep this lease alive, and starts that thread if need be."""
    global _keeper
    _held.add(lease_id)
    with _starting:
        if _keeper is None or not _keeper.is_alive():
            _keeper = threading.Thread(target=_keep_renewing, name="leases", daemon=True)
            _keeper.start()


@contextmanager
def hold_lease(
    lock: Lock, key: int | str, *, shared: bool = False, wait: bool = True, seconds: float = float("inf")
) -> Iterator[bool]:
    """Holds a lease for the length of the block, and yields whether it was acquired.

    It waits for at most `seconds`, or not at all without `wait`. While an exclusive lease waits for the
    shared ones to end, no new shared one is granted.
    """
    this = {"lock": int(lock), "key": lock_number(key), "shared": shared}
    give_up = time.monotonic() + (seconds if wait else 0)
    lease_id = None
    try:
        while True:
            if lease_id is None:
                with transaction.atomic():
                    lock_until_commit(lock, key)
                    taken = fetch(_TAKE, this)
                if taken:
                    lease_id = taken[0][0]
                    _keep(lease_id)
            acquired = lease_id is not None and (shared or not fetch(_SHARERS, this))
            if acquired or time.monotonic() >= give_up:
                break
            time.sleep(0.05)
        yield acquired
    finally:
        if lease_id is not None:
            _held.discard(lease_id)
            with suppress(Error):  # A lease that cannot be deleted lapses by itself.
                fetch(_RELEASE, {"id": lease_id})
