"""Tells whether the workers are running. A heartbeat is noted only if beat, Redis and a worker all work."""

from django.conf import settings

from catalog.foundation.redis_client import try_redis

# Slow receivers of mail and webhooks get a queue of their own, so that they never hold up a charge.
QUEUES = ("billing", "delivery")


def note_heartbeat(queue: str) -> None:
    try_redis(lambda redis: redis.set(f"heartbeat:{queue}", 1, ex=60 + 2 * settings.SWEEP_SECONDS))


def stopped_queues() -> list[str]:
    """Returns the queues that no worker has served for about a minute."""
    return [queue for queue in QUEUES if not try_redis(lambda redis: redis.exists(f"heartbeat:{queue}"))]  # noqa: B023
