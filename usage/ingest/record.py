"""The one ingest path, behind every API and the importer."""

from collections.abc import Sequence

from django.db import transaction
from django.utils import timezone

from usage.ingest.batch import Batch
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.ingest.targets import StartOver
from usage.models import Rejection

REJECTIONS_KEPT = 1000


def record_usage(store_id: int, readings: Sequence[Reading | Rejected], *, want_ids: bool = False) -> Outcome:
    """Stores what is acceptable and counts it, in one transaction. Says what became of each reading."""
    while True:
        try:
            with transaction.atomic():
                outcome = Batch(store_id, readings).record(want_ids=want_ids)
                if outcome.rejected:
                    _log_rejections(store_id, readings, outcome)
                return outcome
        except StartOver:
            continue


def _log_rejections(store_id: int, readings: Sequence[Reading | Rejected], outcome: Outcome) -> None:
    now, entries = timezone.now(), []
    for index, rejected in sorted(outcome.rejected.items())[-REJECTIONS_KEPT:]:
        given = readings[index]
        reading = given if isinstance(given, Reading) else rejected.reading or Reading("")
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
