"""PostgreSQL advisory locks. Unlike shared row locks they queue fairly, so a writer is never starved."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum

from django.db import Error, connection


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


def _call(function: str, lock: Lock, key: int | str) -> bool:
    number = zlib.crc32(key.encode()) if isinstance(key, str) else key
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {function}(%s, %s)", [int(lock), number % 2**31])
        return cursor.fetchone()[0] is not False


def lock_until_commit(lock: Lock, key: int | str, *, shared: bool = False) -> None:
    assert connection.in_atomic_block
    _call(f"pg_advisory_xact_lock{'_shared' if shared else ''}", lock, key)


@contextmanager
def holding(lock: Lock, key: int | str, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
    """Holds a lock across transactions, and yields whether it was had. A crash releases it."""
    mode = "_shared" if shared else ""
    held = _call(f"pg_{'' if wait else 'try_'}advisory_lock{mode}", lock, key)
    try:
        yield held
    finally:
        if held:
            with suppress(Error):  # A lost connection has released it already.
                _call(f"pg_advisory_unlock{mode}", lock, key)
