"""Keeps each store's most recent rejections for operators, and counts all rejections for monitoring."""

from collections import Counter
from collections.abc import Sequence

from django.db import transaction
from django.utils import timezone

from catalog.foundation.redis_client import try_redis
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected, RejectionCause
from usage.models import Rejection

REJECTIONS_KEPT = 1000


def _count(causes: Counter[RejectionCause]) -> None:
    try_redis(
        lambda redis: [redis.incrby(f"rejections:{cause.name}", count) for cause, count in causes.items()]
    )


def rejection_counts() -> dict[str, int]:
    """Returns how many events have been rejected for each cause, since Redis was last emptied."""
    counts = (
        try_redis(lambda redis: redis.mget([f"rejections:{cause.name}" for cause in RejectionCause])) or []
    )
    return {cause.name.lower(): int(count or 0) for cause, count in zip(RejectionCause, counts, strict=False)}


def log_rejections(
    store_id: int, readings: Sequence[IncomingEvent | Rejected], outcome: IngestOutcome
) -> None:
    """Saves the batch's rejections, and deletes all but the store's latest `REJECTIONS_KEPT`."""
    now, entries = timezone.now(), []
    for index, rejected in sorted(outcome.rejected.items())[-REJECTIONS_KEPT:]:
        given = readings[index]
        reading = given if isinstance(given, IncomingEvent) else rejected.reading or IncomingEvent("")
        entries.append(
            Rejection(
                store_id=store_id,
                at=now,
                addressed_to=reading.subscription_id
                or reading.customer_id
                or reading.external_customer_id
                or "",
                event_name=reading.event_name,
                external_id=reading.external_id or "",
                reason=rejected.reason,
            )
        )
    Rejection.objects.bulk_create(entries)
    kept = Rejection.objects.filter(store_id=store_id)
    oldest_kept = kept.order_by("-pk").values("pk")[REJECTIONS_KEPT - 1 : REJECTIONS_KEPT]
    surplus = kept.filter(pk__lt=oldest_kept).select_for_update(skip_locked=True)
    Rejection.objects.filter(pk__in=surplus).delete()
    transaction.on_commit(lambda: _count(Counter(rejected.cause for rejected in outcome.rejected.values())))
