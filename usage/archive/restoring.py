"""Restores a customer's archived events to the database, so that they can be voided or erased."""

from django.db import transaction

from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.stores.audit import record_change
from subscriptions.models import Customer
from usage.archive.archiving import exclusive_archive_access, save_files_and_parts
from usage.archive.files import archived_rows, new_file, read_part, write_file
from usage.archive.rows import restore_rows
from usage.models import ArchivedTime, ArchiveFile, ArchivePart, Segment


def _write_without(customer: Customer, file: ArchiveFile) -> list[ArchivePart]:
    """Writes a copy of the file without this customer's rows, if any others remain. Returns the new parts."""
    if not (others := file.parts.exclude(customer=customer).order_by("first_row")):
        return []
    new = new_file(customer.store, file.place, file.month)
    return write_file(new, ((part.customer_id, read_part(part)) for part in others))


def restore_usage(customer: Customer) -> int:
    """Moves all of the customer's archived events back into the database, and returns how many there were.

    Each file that had any of them is replaced by a copy without them.
    """
    with exclusive_archive_access(customer.store):
        files, count = list(ArchiveFile.objects.filter(parts__customer=customer)), 0
        parts = [part for file in files for part in _write_without(customer, file)]
        with transaction.atomic():
            lock_until_commit(Lock.VOIDING, customer.pk)
            for rows in archived_rows(customer.pk):
                restore_rows(customer.pk, rows)
                count += len(rows)
            Segment.objects.filter(subscription__customer=customer, archived=True).update(archived=False)
            ArchivedTime.objects.filter(customer=customer).delete()
            ArchivePart.objects.filter(file__in=files).delete()
            ArchiveFile.objects.filter(pk__in=[file.pk for file in files]).update(kept=False)
            save_files_and_parts(parts)
            record_change(
                customer.store_id,
                actor="the command line",
                action="restored archived events",
                target=customer.public_id,
                details={"events": count},
            )
    return count
