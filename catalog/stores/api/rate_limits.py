"""Fixed-window request counts in Redis. With Redis down there is no limit."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from django.conf import settings
from django.http import HttpRequest

from catalog.foundation.redis_client import try_redis

_COUNT = """local n = redis.call('INCRBY', KEYS[1], ARGV[2])
    if n == tonumber(ARGV[2]) then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n"""
# Of a large limit, a process takes so many places at a time. Those that it does not use are lost with the window.
AT_A_TIME, LARGE = 50, 5000
MOST_KEYS = 1000

# By key: the end of the window, and the places in it that this process has left.
_places: dict[str, tuple[int, Iterator[int]]] = {}


@dataclass(frozen=True)
class Allowance:
    exceeded: bool
    headers: dict[str, str]


def _next_place(key: str, reset: int, seconds: int, taking: int) -> int | None:
    window, places = _places.get(key) or (0, iter(()))
    if window == reset and (place := next(places, None)):
        return place
    last = try_redis(lambda redis: redis.eval(_COUNT, 1, f"rate:{key}:{reset}", seconds + 1, taking))
    if not isinstance(last, int):
        return None
    if taking > 1:
        if len(_places) >= MOST_KEYS:
            _places.clear()
        window, places = _places.get(key) or (0, iter(()))
        # Another thread may have taken some meanwhile.
        _places[key] = (
            reset,
            iter([*(places if window == reset else ()), *range(last - taking + 2, last + 1)]),
        )
    return last - taking + 1


def count_request(key: str, limit: int, seconds: int, kind: str = "StoreResource") -> Allowance:
    now = int(time.time())
    reset = now - now % seconds + seconds
    used = _next_place(key, reset, seconds, AT_A_TIME if limit >= LARGE else 1)
    if used is None:
        return Allowance(False, {})
    headers = {
        "X-RateLimit-Limit": str(limit),
        "X-RateLimit-Remaining": str(max(0, limit - used)),
        "X-RateLimit-Reset": str(reset),
        "X-RateLimit-Type": kind,
    }
    if used > limit:
        headers["Retry-After"] = str(reset - now)
    return Allowance(used > limit, headers)


def client_address(request: HttpRequest) -> str:
    """The last address that our own proxies did not add. A client can forge anything before it."""
    hops = [*request.headers.get("X-Forwarded-For", "").split(","), request.META.get("REMOTE_ADDR", "")]
    hops = [hop.strip() for hop in hops if hop.strip()] or [""]
    return str(hops[max(0, len(hops) - 1 - settings.TRUSTED_PROXIES)])
