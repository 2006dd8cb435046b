"""PostgreSQL advisory locks. Unlike shared row locks they queue fairly, so a writer is never starved.

Each ends with its transaction, as a pooler requires. What must last longer is in `leases`.
"""

import zlib
from enum import IntEnum

from django.db import connection


class Lock(IntEnum):
    """The first half of a lock's key. The second half is the id of what is locked."""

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


def number_of(key: int | str) -> int:
    return (zlib.crc32(key.encode()) if isinstance(key, str) else key) % 2**31


def _call(function: str, lock: Lock, key: int | str) -> bool:
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {function}(%s, %s)", [int(lock), number_of(key)])
        return cursor.fetchone()[0] is not False


def lock_until_commit(lock: Lock, key: int | str, *, shared: bool = False) -> None:
    assert connection.in_atomic_block
    _call(f"pg_advisory_xact_lock{'_shared' if shared else ''}", lock, key)


def try_lock_until_commit(lock: Lock, key: int | str) -> bool:
    assert connection.in_atomic_block
    return _call("pg_try_advisory_xact_lock", lock, key)
