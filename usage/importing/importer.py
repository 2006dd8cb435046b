"""Imports a file through the one ingest path. Each batch commits alone, and a repeat adds nothing."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import IO

from django.db import transaction

from catalog.models import Meter
from catalog.stores.models import Store
from usage.importing.files import read_records
from usage.importing.rows import Occurrences, RowReader
from usage.importing.values import Conventions
from usage.ingest.readings import Outcome, Reading, Rejected
from usage.ingest.record import record_usage

BATCH = 1000


@dataclass(frozen=True)
class Step:
    """What one batch came to."""

    accepted: int
    duplicates: int
    # Each row's line in the file, and the reason.
    rejected: list[tuple[int, str]]
    percent_read: int


def _try_out(store: Store, readings: Sequence[Reading | Rejected], tried: Occurrences) -> Outcome:
    with transaction.atomic():
        outcome = record_usage(store.pk, readings)
        transaction.set_rollback(True)
    # Earlier batches were rolled back, so the database cannot tell that a row repeats one of theirs.
    for index, reading in enumerate(readings):
        if isinstance(reading, Reading) and index not in outcome.rejected and index not in outcome.duplicates:
            key = f"{reading.subscription_id} {reading.event_name} {reading.external_id}"
            if tried.count(key.encode()) > 1:
                outcome.accepted -= 1
                outcome.duplicates.add(index)
    return outcome


def import_usage(
    store: Store, file: IO[bytes], conventions: Conventions, *, dry_run: bool = False
) -> Iterator[Step]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    keys = {
        key
        for pair in Meter.objects.filter(store=store).values_list("value_key", "dimension_key")
        for key in pair
    }
    with closing(Occurrences()) as occurrences, closing(Occurrences()) as tried:
        reader = RowReader(conventions, keys, occurrences)
        records = read_records(file, conventions.encoding)
        while batch := list(islice(records, BATCH)):
            readings = [reader.read(record) for record in batch]
            outcome = _try_out(store, readings, tried) if dry_run else record_usage(store.pk, readings)
            rejected = [(batch[index].line, why.reason) for index, why in sorted(outcome.rejected.items())]
            yield Step(outcome.accepted, len(outcome.duplicates), rejected, 100 * file.tell() // size)
