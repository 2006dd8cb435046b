"""Key rotation: encrypts every stored secret again with the current key."""

from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.conf import settings
from django.db import models, transaction

from catalog.foundation.database.fields import SecretField
from catalog.stores.models import KeyCheck
from catalog.stores.tokens import digest

ROWS_AT_A_TIME = 200


def secret_columns() -> Iterator[tuple[Any, list[str]]]:
    """Yields each model that has encrypted fields, with their names."""
    for model in apps.get_models():
        if names := [field.name for field in model._meta.fields if isinstance(field, SecretField)]:
            yield model, names


def _encrypt_anew(rows: models.QuerySet[Any], names: list[str]) -> int:
    """Rewrites the rows' secrets, and returns their number.

    Each row is locked while it is rewritten, so that an edit made meanwhile is not undone.
    """
    count, after = 0, 0
    while True:
        with transaction.atomic():
            later = rows.filter(pk__gt=after).order_by("pk").select_for_update(no_key=True)
            if not (some := list(later.values("pk", *names)[:ROWS_AT_A_TIME])):
                return count
            for values in some:
                after = values.pop("pk")
                rows.filter(pk=after).update(**values)
                count += sum(map(bool, values.values()))


def rotate_keys() -> int:
    """Encrypts every secret with the current key, and returns how many secrets there are."""
    count = sum(
        _encrypt_anew(model.objects.all(), names)
        for model, names in secret_columns()
        if model is not KeyCheck
    )
    # This comes last, so that a host without the old key cannot start while anything still needs it.
    KeyCheck.objects.update(secret_key_digest=digest(settings.SECRET_KEY))
    return count
