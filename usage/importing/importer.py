"""Imports a file through the ingest path. Each batch commits alone, and importing it again adds nothing."""

import os
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO, NamedTuple
from zoneinfo import ZoneInfo

from django.db import connections, transaction

from catalog.foundation.refusals import Invalid
from catalog.stores.models import Store
from usage.importing.duplicate_matching import DuplicateMatcher
from usage.importing.encodings import spellings
from usage.importing.files import ImportFile, unpacked
from usage.importing.meter_keys import MeterKeys
from usage.importing.occurrences import OccurrenceCounter
from usage.importing.row_checks import find_time_column
from usage.importing.rows import ParsedRow, RowReader, to_ingest
from usage.importing.tables import Record
from usage.importing.values import ImportOptions
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected, RejectionCause
from usage.ingest.record import record_usage
from usage.models import Event

BATCH = 2000
BATCHES_AHEAD = 2
PREVIEW_ROWS = 10

# A batch's rows, each as (line, headings, row), and how many bytes of the file have been read so far.
_Batch = tuple[list[tuple[int, Sequence[str], ParsedRow | Rejected]], int]


class RowPreview(NamedTuple):
    """One row as the importer read it, for the admin's preview."""

    line: int
    reading: IncomingEvent | None
    # "New", "Duplicate", or the reason why the row was rejected.
    verdict: str


@dataclass(frozen=True)
class BatchResult:
    """The result of importing one batch of rows."""

    accepted: int
    duplicates: int
    # The line in the file and the reason, for each rejected row.
    rejected: list[tuple[int, str]]
    percent_read: int
    # The file's own headings, and a preview of the batch's first rows.
    headings: Sequence[str] = ()
    first_rows: Sequence[RowPreview] = ()


def _dry_run(
    store: Store, readings: Sequence[IncomingEvent | Rejected], tried: OccurrenceCounter
) -> IngestOutcome:
    """Records the events and rolls back. `tried` counts the events that this dry run has accepted so far."""
    with transaction.atomic():
        outcome = record_usage(store.pk, readings)
        transaction.set_rollback(True)
    # Earlier batches were rolled back, so the database cannot tell that a row repeats a row of theirs.
    for index, reading in enumerate(readings):
        if (
            isinstance(reading, IncomingEvent)
            and index not in outcome.rejected
            and index not in outcome.duplicates
        ):
            owner = reading.subscription_id or reading.customer_id or reading.external_customer_id
            key = f"{owner} {reading.event_name} {reading.external_id}"
            if tried.count(key.encode()) > 1:
                outcome.accepted -= 1
                outcome.duplicates.add(index)
    return outcome


def _stored_before(store: Store, readings: Mapping[int, IncomingEvent], encoding: str) -> set[int]:
    """Returns the indexes of the events that an earlier import stored under the same external id.

    Any spelling of the id counts. Such a row is a duplicate even if today's checks would reject it.
    """
    ids = {index: spellings(reading.external_id or "", encoding) for index, reading in readings.items()}
    events = Event.objects.filter(meter__store=store, external_id__in=set(chain(*ids.values())))
    stored = set(events.values_list("external_id", "meter__event_name", "segment__subscription__public_id"))
    return {
        index
        for index, reading in readings.items()
        for spelt in ids[index]
        if (spelt, reading.event_name, reading.subscription_id) in stored
    }


def _import_batch(
    store: Store,
    read: Sequence[ParsedRow | Rejected],
    matcher: DuplicateMatcher,
    tried: OccurrenceCounter | None,
    upload_id: int | None,
) -> tuple[int, set[int], dict[int, str]]:
    """Imports one batch. Returns the number accepted, the duplicates' indexes, and the rejections by index.

    `tried` is given only in a dry run.
    """
    rows = {index: row for index, row in enumerate(read) if isinstance(row, ParsedRow)}
    duplicates = matcher.find_duplicates(rows)
    # Ingest would not recognise these as duplicates: it is not given a row that failed a check, and it knows
    # only one spelling of an id.
    to_look_up = {
        index: row.reading
        for index, row in rows.items()
        if row.doubt or not (row.reading.external_id or "").isascii()
    }
    if to_look_up:
        duplicates |= _stored_before(store, to_look_up, matcher.misread)
    rest = [index for index in range(len(read)) if index not in duplicates]
    readings = [row if isinstance(row := read[index], Rejected) else to_ingest(row) for index in rest]
    outcome = (
        _dry_run(store, readings, tried) if tried else record_usage(store.pk, readings, upload_id=upload_id)
    )
    duplicates |= {rest[at] for at in outcome.duplicates}
    # Version 0.1.0 read a customer column as metadata, so it may have stored a row whose customer is wrong.
    not_found = (RejectionCause.NO_CUSTOMER, RejectionCause.NO_SUBSCRIPTION)
    ownerless = {
        rest[at]: rows[rest[at]].reading for at, why in outcome.rejected.items() if why.cause in not_found
    }
    if ownerless:
        duplicates |= _stored_before(store, ownerless, matcher.misread)
    rejected = {rest[at]: why.reason for at, why in outcome.rejected.items() if rest[at] not in duplicates}
    return outcome.accepted, duplicates, rejected


def _check_mapped(source: ImportFile) -> None:
    """Raises `Invalid` if the user mapped a heading that the file does not have.

    Each line of JSON has its own keys, so the whole file may have to be searched.
    """
    missing = set(source.headings.columns)
    with closing(source.records()) as records:
        for record in records:
            missing = missing.intersection(source.headings.missing_from(record.headings))
            if not missing:
                return
            if not record.machine_written:
                break
        else:
            if missing:
                raise Invalid(f"the file has no column '{min(missing)}'")


def _read_ahead(
    records: Iterator[Record], reader: RowReader, file: IO[bytes]
) -> Generator[_Batch, None, None]:
    """Yields batches of parsed rows. Another thread parses the next batches while the caller stores this
    one.
    """

    def read() -> _Batch:
        rows = [(record.line, record.headings, reader.row(record)) for record in islice(records, BATCH)]
        return rows, file.tell()

    with ThreadPoolExecutor(1, "import") as thread:
        try:
            coming = deque(thread.submit(read) for _ in range(BATCHES_AHEAD))
            while (batch := coming.popleft().result())[0]:
                coming.append(thread.submit(read))
                yield batch
        finally:
            thread.submit(connections.close_all)


def import_usage(
    store: Store,
    file: IO[bytes],
    conventions: ImportOptions,
    *,
    dry_run: bool = False,
    upload_id: int | None = None,
) -> Iterator[BatchResult]:
    """Imports the file's events into the store, and yields the result of each batch once it has committed.

    A bad row is rejected alone. `Invalid` is raised if the file itself cannot be read. A dry run stores
    nothing.
    """
    keys = MeterKeys(store.pk)
    with ExitStack() as stack:
        plain = stack.enter_context(unpacked(file))
        size = plain.seek(0, os.SEEK_END)
        source = ImportFile(plain, conventions.encoding, conventions.columns, keys.billing_texts)
        if conventions.columns:
            _check_mapped(source)
        headings, zone = source.headings, ZoneInfo(conventions.timezone)
        with closing(source.records()) as records:
            times = find_time_column(records, headings.name, set(headings.mapped.values()), store.now())
        reader = RowReader(
            conventions, keys.names, stack.enter_context(closing(OccurrenceCounter())), keys, times
        )
        matcher = stack.enter_context(closing(DuplicateMatcher(store.pk, headings, source.encoding, zone)))
        tried = stack.enter_context(closing(OccurrenceCounter())) if dry_run else None
        records = stack.enter_context(closing(source.records()))
        for batch, position in stack.enter_context(closing(_read_ahead(records, reader, plain))):
            lines, row_headings, read = zip(*batch, strict=True)
            accepted, duplicates, rejected = _import_batch(store, read, matcher, tried, upload_id)
            yield BatchResult(
                accepted,
                len(duplicates),
                [(lines[index], reason) for index, reason in sorted(rejected.items())],
                100 * position // size,
                list(dict.fromkeys(chain.from_iterable(row_headings[:PREVIEW_ROWS]))),
                [
                    RowPreview(
                        lines[at],
                        row.reading,
                        rejected.get(at) or ("Duplicate" if at in duplicates else "New"),
                    )
                    for at, row in enumerate(read[:PREVIEW_ROWS])
                ],
            )
