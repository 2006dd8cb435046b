"""Fixed-window request counts in Redis. With Redis down there is no limit."""

import time
from dataclasses import dataclass

from django.conf import settings
from django.http import HttpRequest

from catalog.foundation.redis_client import try_redis

_COUNT = (
    "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n"
)


@dataclass(frozen=True)
class Allowance:
    exceeded: bool
    headers: dict[str, str]


def count_request(key: str, limit: int, seconds: int, kind: str = "StoreResource") -> Allowance:
    now = int(time.time())
    reset = now - now % seconds + seconds
    used = try_redis(lambda redis: redis.eval(_COUNT, 1, f"rate:{key}:{reset}", seconds + 1))
    if not isinstance(used, int):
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
