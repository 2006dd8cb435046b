"""The steps that actions share when they create or edit a row: applying changes, and validating them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from django.core.exceptions import ValidationError
from django.db import IntegrityError, models, transaction

from catalog.foundation.refusals import Conflict, Invalid


class Change(NamedTuple):
    """One field of a row, with its value before and after an edit."""

    row: models.Model
    field: str
    before: object
    after: object


_watched: ContextVar[list[Change] | None] = ContextVar("changes", default=None)


@contextmanager
def collect_changes() -> Iterator[list[Change]]:
    """Yields a list that collects each change that `apply_changes` makes to a stored row, for the
    audit log.
    """
    changes: list[Change] = []
    token = _watched.set(changes)
    try:
        yield changes
    finally:
        _watched.reset(token)


def apply_changes(row: models.Model, changes: Mapping[str, Any]) -> set[str]:
    """Sets the fields, and returns the names of those whose value is now different."""
    changed = []
    for name, new in changes.items():
        old = getattr(row, name)
        if old != new:
            changed.append(Change(row, name, old, new))
    for change in changed:
        setattr(row, change.field, change.after)
    if row.pk and (watched := _watched.get()) is not None:
        watched += changed
    return {change.field for change in changed}


def validate(row: models.Model) -> None:
    """Runs the fields' own validators, so that a limit binds every API and the admin alike. Raises
    `Invalid`.
    """
    for each in row._meta.fields:
        longest = each.max_length if isinstance(each, models.TextField) else None
        # Django checks a TextField's length only in forms. A longer text that is already stored may stay.
        if longest and len(text := getattr(row, each.name)) > longest:
            stored = type(row)._default_manager.filter(pk=row.pk, **{each.name: text})
            if not stored.exists():
                raise Invalid(f"is longer than {longest} characters", each.name)
    try:
        row.clean_fields(exclude=[field.name for field in row._meta.fields if field.is_relation])
    except ValidationError as error:
        field, (message, *_) = next(iter(error.message_dict.items()))
        raise Invalid(f"is not valid: {message[0].lower()}{message[1:].rstrip('.')}", field) from None


@contextmanager
def refuse_duplicate(constraint: str, conflict: Conflict) -> Iterator[None]:
    """Raises `conflict` if the block violates the named unique constraint. The outer transaction stays
    usable.
    """
    try:
        with transaction.atomic():
            yield
    except IntegrityError as error:
        if constraint not in str(error):
            raise
        raise conflict from None
