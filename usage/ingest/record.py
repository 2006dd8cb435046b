"""The entry point of ingest, which every API and the importer call."""

from collections.abc import Collection, Sequence

from django.db import transaction

from usage.ingest.batch import Batch
from usage.ingest.context import CustomersBusy, StaleSnapshot
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected
from usage.ingest.rejections import log_rejections


def record_usage(
    store_id: int,
    readings: Sequence[IncomingEvent | Rejected],
    *,
    want_ids: bool = False,
    upload_id: int | None = None,
    secret_hashes: Collection[str] = (),
    wait: bool = True,
    all_new: bool = False,
) -> IngestOutcome:
    """Stores the acceptable events and updates the totals, in one transaction. Returns what became of each.

    - `want_ids` asks for the events' public ids in the outcome.
    - `secret_hashes` identifies the tokens that sent the events. `TokenNoLongerValid` is raised unless
      every one of them may still report usage to the store.
    - `wait=False` raises `CustomersBusy` instead of waiting for a customer's lock. No savepoint is made
      then, so the caller must end its transaction on any error.
    - `all_new` uses a faster insert, which raises `IntegrityError` if an event turns out to be a duplicate.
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
        except StaleSnapshot:
            if not wait:
                raise CustomersBusy(set()) from None
