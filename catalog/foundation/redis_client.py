"""Access to Redis. It stores only what is safe to lose, so nothing waits for it or fails with it."""

import logging
import time
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from django.conf import settings

# The libraries are slow to load, and many commands never use Redis, so the functions import them.
if TYPE_CHECKING:
    from redis import Redis

logger = logging.getLogger(__name__)

T = TypeVar("T")

PAUSE_SECONDS = 2
_paused_until = 0.0


@cache
def _client(url: str) -> "Redis":
    from redis import Redis
    from redis.backoff import NoBackoff
    from redis.retry import Retry

    return Redis.from_url(url, socket_timeout=1, socket_connect_timeout=1, retry=Retry(NoBackoff(), 1))


def _connection_errors() -> tuple[type[Exception], ...]:
    from kombu.exceptions import KombuError
    from redis import RedisError

    return RedisError, KombuError


def try_redis(use: Callable[["Redis"], T]) -> T | None:
    """Calls `use` with the client, and returns its result, or None if Redis is down.

    After a failure, calls return None at once for a few seconds, which spares each caller the timeout.
    """
    global _paused_until
    if (started := time.monotonic()) < _paused_until:
        return None
    try:
        return use(_client(settings.REDIS_URL))
    except _connection_errors() as error:
        waited = time.monotonic() - started
        _paused_until = time.monotonic() + max(PAUSE_SECONDS, min(10, 4 * waited))
        logger.warning("Redis is unreachable: %s", error)
        return None
