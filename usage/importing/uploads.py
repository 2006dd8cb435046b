"""Imports files that were uploaded in the admin, on a worker.

An import that a crash interrupts simply starts again, since the rows already stored are then duplicates.
"""

import io
import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import timedelta
from decimal import Decimal
from typing import IO

from django.db import DatabaseError, transaction
from django.utils import timezone

from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.concurrency.thread_limits import thread_slot
from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.workers.enqueueing import enqueue_on_commit
from catalog.numbers import decimal_text
from catalog.stores.models import Store
from usage.importing.importer import BatchResult, RowPreview, import_usage
from usage.importing.limits import MAX_COLUMNS
from usage.importing.tables import NoHeader
from usage.importing.values import ImportOptions
from usage.ingest.incoming import IncomingEvent
from usage.models import Upload

logger = logging.getLogger(__name__)

LARGEST_UPLOAD = 64 * 1024 * 1024
REJECTIONS_KEPT = 1000
THREADS = 3
KEPT_FOR = timedelta(days=7)


@transaction.atomic
def queue_upload(
    store: Store, name: str, content: bytes, conventions: ImportOptions, *, dry_run: bool
) -> Upload:
    if len(content) > LARGEST_UPLOAD:
        raise Invalid(f"is larger than {LARGEST_UPLOAD >> 20} MiB; use `meterbook usage import`", "file")
    upload = Upload.objects.create(
        store=store, name=name, content=content, conventions=asdict(conventions), dry_run=dry_run
    )
    enqueue_on_commit("usage.tasks.import_uploads", queue="delivery")
    return upload


def can_run_again(upload: Upload) -> bool:
    """Returns whether the import has finished and its file is still kept."""
    return Upload.objects.filter(pk=upload.pk, finished=True).exclude(content=b"").exists()


@transaction.atomic
def run_again(upload: Upload, conventions: ImportOptions, *, dry_run: bool) -> None:
    """Queues a finished import again with new options. The file is kept only if none of its rows was
    stored.
    """
    afresh = {"finished": False, "percent_read": 0, "error": "", "report": [], "first_rows": []}
    kept = Upload.objects.filter(pk=upload.pk, finished=True).exclude(content=b"")
    if not kept.update(
        conventions=asdict(conventions), dry_run=dry_run, accepted=0, duplicates=0, rejected=0, **afresh
    ):
        raise WrongState("this file is being read, or is no longer kept")
    enqueue_on_commit("usage.tasks.import_uploads", queue="delivery")


def _preview_cells(row: RowPreview) -> list[object]:
    event = row.reading or IncomingEvent("")
    external_id = "From its values" if (event.external_id or "").startswith("import-") else event.external_id
    quantity = decimal_text(event.quantity) if isinstance(event.quantity, int | Decimal) else None
    metadata = ", ".join(f"{key}: {value}" for key, value in (event.metadata or {}).items())
    owner = event.subscription_id or event.customer_id or event.external_customer_id
    return [row.line, owner, event.event_name, quantity, event.event_at, external_id, metadata, row.verdict]


def _keep_headings(upload: Upload, headings: Sequence[str]) -> None:
    storable = [_storable_text(each)[:200] for each in headings if each]
    upload.headings = list(dict.fromkeys([*upload.headings, *storable]))[:MAX_COLUMNS]


_PROGRESS = ["accepted", "duplicates", "rejected", "report", "percent_read", "headings", "first_rows"]


def _import_with_progress(upload: Upload, file: IO[bytes]) -> Iterator[BatchResult]:
    """Imports the file, and saves the progress on `upload` after each batch."""
    if not upload.dry_run and upload.first_step is None:
        upload.first_step = next_sequence_number()
        upload.save(update_fields=["first_step"])
    upload.accepted = upload.duplicates = upload.rejected = 0
    upload.report, upload.first_rows = [], []
    conventions = ImportOptions(**upload.conventions)
    for batch in import_usage(upload.store, file, conventions, dry_run=upload.dry_run, upload_id=upload.pk):
        upload.accepted += batch.accepted
        upload.duplicates += batch.duplicates
        upload.rejected += len(batch.rejected)
        upload.report = [*upload.report, *batch.rejected][:REJECTIONS_KEPT]
        upload.percent_read = batch.percent_read
        upload.first_rows = upload.first_rows or [_preview_cells(row) for row in batch.first_rows]
        _keep_headings(upload, batch.headings)
        upload.save(update_fields=_PROGRESS)
        yield batch


def _storable_text(text: object) -> str:
    return str(text).replace("\0", "").encode(errors="replace").decode()


def import_and_record_upload(
    store: Store, name: str, file: IO[bytes], conventions: ImportOptions
) -> Iterator[BatchResult]:
    """Imports a file in this process, as the command does, and yields the result of each batch.

    An `Upload` is recorded without the file's content, so that the admin lists the import and can undo it.
    """
    upload = Upload.objects.create(
        store=store,
        name=_storable_text(name)[:255],
        conventions=asdict(conventions),
        dry_run=False,
        finished=True,
    )
    try:
        yield from _import_with_progress(upload, file)
    except Invalid as refusal:
        Upload.objects.filter(pk=upload.pk).update(error=_storable_text(refusal))
        raise


def _run(upload: Upload) -> None:
    """Imports an uploaded file, and records the result. A database error leaves it unfinished, to be
    retried.
    """
    try:
        for _ in _import_with_progress(upload, io.BytesIO(upload.content)):
            pass
    except Invalid as refusal:
        upload.error = _storable_text(refusal)
        _keep_headings(upload, refusal.headings if isinstance(refusal, NoHeader) else ())
    except DatabaseError:
        raise
    except Exception as error:
        logger.exception("Upload %s could not be read", upload.pk)
        upload.error = f"the file could not be read: {type(error).__name__}"
    upload.finished, upload.percent_read = True, 100
    changed = [*_PROGRESS, "finished", "error"]
    # The file is kept after a dry run, or if problems kept every row out, so that it can be run again.
    had_problems = upload.rejected or upload.error
    if not upload.dry_run and (upload.accepted or not had_problems):
        upload.content = b""
        changed.append("content")
    upload.save(update_fields=changed)


def import_next_upload() -> None:
    """Imports the oldest waiting upload of a store that has no import running.

    Each store runs one import at a time, so that it cannot keep other stores waiting. At most `THREADS` of
    a worker's threads import at once.
    """
    waiting = Upload.objects.filter(finished=False).order_by("pk")
    with thread_slot("imports", THREADS) as free:
        if not free:
            return
        for store_id in dict.fromkeys(waiting.values_list("store", flat=True)):
            with hold_lease(Lock.IMPORT, store_id, wait=False) as acquired:
                if acquired and (upload := waiting.filter(store=store_id).first()):
                    _run(upload)
                    return


def forget_old_files() -> None:
    """Empties the content of finished uploads that are older than `KEPT_FOR`. Their reports stay."""
    old = Upload.objects.filter(finished=True, created_at__lt=timezone.now() - KEPT_FOR)
    old.exclude(content=b"").update(content=b"")
