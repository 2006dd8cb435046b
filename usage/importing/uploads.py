"""Files uploaded in the admin, which a worker imports. One that a crash interrupts simply starts again."""

import io
import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import timedelta
from decimal import Decimal
from typing import IO

from django.db import DatabaseError, transaction
from django.utils import timezone

from catalog.foundation.hurry import hurry
from catalog.foundation.lanes import lane
from catalog.foundation.leases import holding
from catalog.foundation.locks import Lock
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.steps import next_step
from catalog.numbers import plain
from catalog.stores.models import Store
from usage.importing.importer import Step, Understood, import_usage
from usage.importing.limits import MOST_COLUMNS
from usage.importing.tables import NoHeader
from usage.importing.values import Conventions
from usage.ingest.readings import Reading
from usage.models import Upload

logger = logging.getLogger(__name__)

LARGEST_UPLOAD = 64 * 1024 * 1024
REJECTIONS_KEPT = 1000
THREADS = 3
KEPT_FOR = timedelta(days=7)


@transaction.atomic
def queue_upload(
    store: Store, name: str, content: bytes, conventions: Conventions, *, dry_run: bool
) -> Upload:
    if len(content) > LARGEST_UPLOAD:
        raise Invalid(f"is larger than {LARGEST_UPLOAD >> 20} MiB; use `meterbook usage import`", "file")
    upload = Upload.objects.create(
        store=store, name=name, content=content, conventions=asdict(conventions), dry_run=dry_run
    )
    hurry("usage.tasks.import_uploads", queue="delivery")
    return upload


def can_run_again(upload: Upload) -> bool:
    return Upload.objects.filter(pk=upload.pk, finished=True).exclude(content=b"").exists()


@transaction.atomic
def run_again(upload: Upload, conventions: Conventions, *, dry_run: bool) -> None:
    """For a file of which nothing has been stored."""
    afresh = {"finished": False, "percent_read": 0, "error": "", "report": [], "first_rows": []}
    kept = Upload.objects.filter(pk=upload.pk, finished=True).exclude(content=b"")
    if not kept.update(
        conventions=asdict(conventions), dry_run=dry_run, accepted=0, duplicates=0, rejected=0, **afresh
    ):
        raise WrongState("this file is being read, or is no longer kept")
    hurry("usage.tasks.import_uploads", queue="delivery")


def _shown(row: Understood) -> list[object]:
    r = row.reading or Reading("")
    external_id = "From its values" if (r.external_id or "").startswith("import-") else r.external_id
    quantity = plain(r.quantity) if isinstance(r.quantity, int | Decimal) else None
    metadata = ", ".join(f"{key}: {value}" for key, value in (r.metadata or {}).items())
    whose = r.subscription_id or r.customer_id or r.external_customer_id
    return [row.line, whose, r.event_name, quantity, r.event_at, external_id, metadata, row.verdict]


def _keep_headings(upload: Upload, headings: Sequence[str]) -> None:
    legible = [_legible(each)[:200] for each in headings if each]
    upload.headings = list(dict.fromkeys([*upload.headings, *legible]))[:MOST_COLUMNS]


_PROGRESS = ["accepted", "duplicates", "rejected", "report", "percent_read", "headings", "first_rows"]


def _steps(upload: Upload, file: IO[bytes]) -> Iterator[Step]:
    """Imports the file, and keeps the upload's row up to date."""
    if not upload.dry_run and upload.first_step is None:
        upload.first_step = next_step()
        upload.save(update_fields=["first_step"])
    upload.accepted = upload.duplicates = upload.rejected = 0
    upload.report, upload.first_rows = [], []
    conventions = Conventions(**upload.conventions)
    for step in import_usage(upload.store, file, conventions, dry_run=upload.dry_run, upload_id=upload.pk):
        upload.accepted += step.accepted
        upload.duplicates += step.duplicates
        upload.rejected += len(step.rejected)
        upload.report = [*upload.report, *step.rejected][:REJECTIONS_KEPT]
        upload.percent_read = step.percent_read
        upload.first_rows = upload.first_rows or [_shown(row) for row in step.first_rows]
        _keep_headings(upload, step.headings)
        upload.save(update_fields=_PROGRESS)
        yield step


def _legible(text: object) -> str:
    return str(text).replace("\0", "").encode(errors="replace").decode()


def import_and_list(store: Store, name: str, file: IO[bytes], conventions: Conventions) -> Iterator[Step]:
    """For a file that no worker reads. The admin lists it all the same, so that it can be undone."""
    upload = Upload.objects.create(
        store=store, name=_legible(name)[:255], conventions=asdict(conventions), dry_run=False, finished=True
    )
    try:
        yield from _steps(upload, file)
    except Invalid as refusal:
        Upload.objects.filter(pk=upload.pk).update(error=_legible(refusal))
        raise


def _run(upload: Upload) -> None:
    try:
        for _ in _steps(upload, io.BytesIO(upload.content)):
            pass
    except Invalid as refusal:
        upload.error = _legible(refusal)
        _keep_headings(upload, refusal.headings if isinstance(refusal, NoHeader) else ())
    except DatabaseError:
        raise
    except Exception as error:
        logger.exception("Upload %s could not be read", upload.pk)
        upload.error = f"the file could not be read: {type(error).__name__}"
    upload.finished, upload.percent_read = True, 100
    if done := not upload.dry_run and (upload.accepted or not (upload.rejected or upload.error)):
        upload.content = b""
    upload.save(update_fields=[*_PROGRESS, "finished", "error", *(["content"] if done else [])])


def import_next_upload() -> None:
    """One at a time for each store, so that no store waits for another's, on a few of the worker's threads."""
    waiting = Upload.objects.filter(finished=False).order_by("pk")
    with lane("imports", THREADS) as free:
        for store_id in dict.fromkeys(waiting.values_list("store", flat=True)) if free else ():
            with holding(Lock.IMPORT, store_id, wait=False) as ours:
                if ours and (upload := waiting.filter(store=store_id).first()):
                    _run(upload)
                    return


def forget_old_files() -> None:
    old = Upload.objects.filter(finished=True, created_at__lt=timezone.now() - KEPT_FOR)
    old.exclude(content=b"").update(content=b"")
