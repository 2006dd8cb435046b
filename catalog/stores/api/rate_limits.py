"""Rate limits, as request counts per fixed window in Redis. While Redis is down, nothing is limited."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from django.conf import settings
from django.http import HttpRequest

from catalog.foundation.redis_client import try_redis

_COUNT = """local n = redis.call('INCRBY', KEYS[1], ARGV[2])
    if n == tonumber(ARGV[2]) then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n"""
# At limits of 5,000 or more, each web process reserves requests in blocks of 50, to save calls to Redis.
# Reservations that are unused when the window ends are lost, so a token may get 429 up to 50 requests per
# process early.
BLOCK_SIZE, MIN_LIMIT_FOR_BLOCKS = 50, 5000
MAX_KEYS = 1000

# Maps each key to the end of its window, and the request numbers that this process has reserved and not used.
_places: dict[str, tuple[int, Iterator[int]]] = {}


@dataclass(frozen=True)
class RateLimitResult:
    """The result of counting a request: whether it is over the limit, and the headers to answer with."""

    exceeded: bool
    headers: dict[str, str]


def _next_request_number(key: str, reset: int, seconds: int, block_size: int) -> int | None:
    """Returns this request's number in the window, counting from 1, or None if Redis is down."""
    window, places = _places.get(key) or (0, iter(()))
    if window == reset and (place := next(places, None)):
        return place
    last = try_redis(lambda redis: redis.eval(_COUNT, 1, f"rate:{key}:{reset}", seconds + 1, block_size))
    if not isinstance(last, int):
        return None
    first = last - block_size + 1
    if block_size > 1:
        if len(_places) >= MAX_KEYS:
            _places.clear()
        window, places = _places.get(key) or (0, iter(()))
        # Another thread may have reserved a block meanwhile, so keep what is left of that one too.
        unused = list(places) if window == reset else []
        _places[key] = (reset, iter([*unused, *range(first + 1, last + 1)]))
    return first


def count_request(key: str, limit: int, seconds: int, kind: str = "StoreResource") -> RateLimitResult:
    """Counts one request against `limit` requests in each window of `seconds`."""
    now = int(time.time())
    reset = now - now % seconds + seconds
    used = _next_request_number(key, reset, seconds, BLOCK_SIZE if limit >= MIN_LIMIT_FOR_BLOCKS else 1)
    if used is None:
        return RateLimitResult(False, {})
    headers = {
        "X-RateLimit-Limit": str(limit),
        "X-RateLimit-Remaining": str(max(0, limit - used)),
        "X-RateLimit-Reset": str(reset),
        "X-RateLimit-Type": kind,
    }
    if used > limit:
        headers["Retry-After"] = str(reset - now)
    return RateLimitResult(used > limit, headers)


def client_address(request: HttpRequest) -> str:
    """Returns the client's IP address, skipping the `TRUSTED_PROXIES` last hops, which are our own proxies.

    Any earlier address in `X-Forwarded-For` could have been forged by the client.
    """
    hops = [*request.headers.get("X-Forwarded-For", "").split(","), request.META.get("REMOTE_ADDR", "")]
    hops = [hop.strip() for hop in hops if hop.strip()] or [""]
    return str(hops[max(0, len(hops) - 1 - settings.TRUSTED_PROXIES)])
