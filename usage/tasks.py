"""Celery tasks for importing uploaded files and archiving old events."""

from contextlib import nullcontext

from django.conf import settings

from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.workers.celery_app import app
from usage.archive.archiving import archive_what_is_due
from usage.importing.uploads import forget_old_files, import_next_upload


@app.task
def import_uploads() -> None:
    import_next_upload()


@app.task
def forget_uploaded_files() -> None:
    forget_old_files()


@app.task
def archive_old_events() -> None:
    """Runs the scheduled archive, unless none is configured or another worker is already running it."""
    with hold_lease(Lock.ARCHIVE, 0, wait=False) if settings.ARCHIVE_TO else nullcontext(False) as acquired:
        if acquired:
            archive_what_is_due()
