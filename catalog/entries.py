"""Saving and locking catalog entries: products, plans, meters, prices and coupons."""

from typing import TypeVar

from django.db import transaction

from catalog.dated_terms import record_entry_terms
from catalog.foundation.changes import validate
from catalog.foundation.refusals import NotFound
from catalog.models import CatalogEntry

E = TypeVar("E", bound=CatalogEntry)


@transaction.atomic
def save_entry(entry: E) -> E:
    """Validates and saves an entry, and records a version of its terms if bills depend on it."""
    entry.updated_at = entry.store.now()
    if entry.pk is None:
        entry.created_at = entry.updated_at
    validate(entry)
    entry.save()
    record_entry_terms(entry)
    return entry


def lock_entry(entry: E) -> E:
    """Locks the entry's row until commit, and returns a fresh copy. Use that copy, not the argument."""
    current = type(entry)._default_manager.select_for_update(no_key=True).filter(pk=entry.pk).first()
    if current is None:
        raise NotFound(f"this {entry._meta.verbose_name} has been deleted")
    return current
