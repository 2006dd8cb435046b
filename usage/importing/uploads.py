"""Files uploaded in the admin, which a worker imports. One that a crash interrupts simply starts again."""

import io
import logging
from dataclasses import asdict

from django.db import DatabaseError, transaction

from catalog.foundation.hurry import hurry
from catalog.foundation.locks import Lock, holding
from catalog.foundation.refusals import Invalid
from catalog.stores.models import Store
from usage.importing.importer import import_usage
from usage.importing.values import Conventions
from usage.models import Upload

logger = logging.getLogger(__name__)

LARGEST_UPLOAD = 64 * 1024 * 1024
REJECTIONS_KEPT = 1000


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


def _run(upload: Upload) -> None:
    upload.accepted = upload.duplicates = upload.rejected = 0
    upload.report = []
    progress = ["accepted", "duplicates", "rejected", "report", "percent_read"]
    try:
        file = io.BytesIO(upload.content)
        for step in import_usage(
            upload.store, file, Conventions(**upload.conventions), dry_run=upload.dry_run
        ):
            upload.accepted += step.accepted
            upload.duplicates += step.duplicates
            upload.rejected += len(step.rejected)
            upload.report = [*upload.report, *step.rejected][:REJECTIONS_KEPT]
            upload.percent_read = step.percent_read
            upload.save(update_fields=progress)
    except Invalid as refusal:
        upload.error = str(refusal)
    except DatabaseError:
        raise
    except Exception as error:
        logger.exception("Upload %s could not be read", upload.pk)
        upload.error = f"the file could not be read: {type(error).__name__}"
    upload.finished = True
    upload.content = b""
    upload.percent_read = 100
    upload.save()


def import_next_upload() -> None:
    """One at a time, since an import takes a core."""
    with holding(Lock.IMPORT, 0, wait=False) as ours:
        if ours and (upload := Upload.objects.filter(finished=False).order_by("pk").first()):
            _run(upload)
