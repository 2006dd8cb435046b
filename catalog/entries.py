"""Saving and locking catalog rows."""

from typing import TypeVar

from django.db import transaction

from catalog.foundation.changes import validate
from catalog.foundation.refusals import NotFound
from catalog.models import CatalogEntry
from catalog.terms import date_entry

E = TypeVar("E", bound=CatalogEntry)


@transaction.atomic
def save_entry(entry: E) -> E:
    entry.updated_at = entry.store.now()
    if entry.pk is None:
        entry.created_at = entry.updated_at
    validate(entry)
    entry.save()
    date_entry(entry)
    return entry


def lock_entry(entry: E) -> E:
    """The row as it is now, locked until commit."""
    current = type(entry)._default_manager.select_for_update(no_key=True).filter(pk=entry.pk).first()
    if current is None:
        raise NotFound(f"this {entry._meta.verbose_name} has been deleted")
    return current
