"""The one ingest path, behind every API and the importer."""

from collections.abc import Collection, Sequence

from django.db import transaction

from usage.ingest.batch import Batch
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.ingest.rejections import log_rejections
from usage.ingest.targets import Busy, StartOver


def record_usage(
    store_id: int,
    readings: Sequence[Reading | Rejected],
    *,
    want_ids: bool = False,
    upload_id: int | None = None,
    secret_hashes: Collection[str] = (),
    wait: bool = True,
    all_new: bool = False,
) -> Outcome:
    """Stores what is acceptable and counts it, in one transaction. Says what became of each reading.

    Raises `TokenGone` unless each of `secret_hashes` is a token's that may report to the store. Without `wait`, it
    raises `Busy` where it would wait for a customer, and the caller's transaction must end on any error.
    `all_new` hopes that none is stored yet, and raises IntegrityError if that was wrong.
    """
    while True:
        try:
            with transaction.atomic(savepoint=wait):
                batch = Batch(
                    store_id, readings, upload_id, secret_hashes=secret_hashes, wait=wait, all_new=all_new
                )
                outcome = batch.record(want_ids=want_ids)
                if outcome.rejected:
                    log_rejections(store_id, readings, outcome)
                return outcome
        except StartOver:
            if not wait:
                raise Busy(set()) from None
