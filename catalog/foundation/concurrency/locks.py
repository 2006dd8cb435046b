"""PostgreSQL advisory locks. Unlike shared row locks they queue fairly, so a writer is never starved.

Each lock ends with its transaction, as a pooler requires. For a lock that must last longer, see `leases`.
"""

import zlib
from enum import IntEnum

from django.db import connection


class Lock(IntEnum):
    """The kind of thing that is locked. It is the first half of a lock's key, and the thing's id is the
    second.
    """

    CUSTOMER = 1
    CLOCK = 2
    WEBHOOK_ENDPOINT = 3
    IDEMPOTENCY_KEY = 4
    CUSTOMER_EMAIL = 5
    FAILING_WEBHOOK_LANE = 6
    MAIL_LANE = 7
    IMPORT = 8
    TERMS = 9
    AUDIT = 10
    TROUBLE = 11
    VOIDING = 12
    ARCHIVE = 13


def lock_number(key: int | str) -> int:
    """Returns an id or a text as the 31-bit number that is the second half of a lock's key."""
    return (zlib.crc32(key.encode()) if isinstance(key, str) else key) % 2**31


def _call(function: str, lock: Lock, key: int | str) -> bool:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {function}(%s, %s)", [int(lock), lock_number(key)])
        return cursor.fetchone()[0] is not False


def lock_until_commit(lock: Lock, key: int | str, *, shared: bool = False) -> None:
    """Waits for the lock, and holds it until the transaction ends."""
    assert connection.in_atomic_block
    _call(f"pg_advisory_xact_lock{'_shared' if shared else ''}", lock, key)


def try_lock_until_commit(lock: Lock, key: int | str) -> bool:
    """Takes the lock until the transaction ends if it is free, and returns whether it was."""
    assert connection.in_atomic_block
    return _call("pg_try_advisory_xact_lock", lock, key)
