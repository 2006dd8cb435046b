"""The one ingest path, behind every API and the importer."""

from collections.abc import Sequence

from django.db import transaction

from usage.ingest.batch import Batch
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.ingest.rejections import log_rejections
from usage.ingest.targets import StartOver


def record_usage(
    store_id: int,
    readings: Sequence[Reading | Rejected],
    *,
    want_ids: bool = False,
    upload_id: int | None = None,
) -> Outcome:
    """Stores what is acceptable and counts it, in one transaction. Says what became of each reading."""
    while True:
        try:
            with transaction.atomic():
                outcome = Batch(store_id, readings, upload_id).record(want_ids=want_ids)
                if outcome.rejected:
                    log_rejections(store_id, readings, outcome)
                return outcome
        except StartOver:
            continue
