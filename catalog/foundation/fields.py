"""Column types that every app shares."""

import hashlib
import secrets
import string
from collections.abc import Iterable
from decimal import Decimal
from functools import partial
from typing import Any

from django import forms
from django.db import models
from typing_extensions import TypeVar

from catalog.foundation.encryption import decrypt, encrypt

_LETTERS = (string.digits + string.ascii_lowercase)[:32].encode() * 8


def _spell(prefix: str, entropy: bytes) -> str:
    """Base 32, in the digits and the letters from a to v."""
    return f"{prefix}_{entropy[:24].translate(_LETTERS).decode()}"


def new_id(prefix: str) -> str:
    return _spell(prefix, secrets.token_bytes(24))


def derived_id(prefix: str, pk: int) -> str:
    """For rows that are never looked up by id, which saves them a column and an index."""
    return _spell(prefix, hashlib.blake2s(b"%d" % pk, person=prefix.encode()).digest())


def pk_behind(derived: str, among: Iterable[int]) -> int | None:
    prefix = derived.partition("_")[0]
    return next((pk for pk in among if derived_id(prefix, pk) == derived), None)


def public_id(prefix: str) -> models.CharField[str, str]:
    return models.CharField("id", max_length=48, unique=True, editable=False, default=partial(new_id, prefix))


Whole = TypeVar("Whole", bound=int | None, default=int)
Exact = TypeVar("Exact", bound=Decimal | None, default=Decimal)


class AmountField(models.Field[Whole, Whole]):
    """Whole minor units, with no bound."""

    def db_type(self, connection: Any) -> str:
        return "numeric"

    def from_db_value(self, value: Decimal | None, *_: Any) -> int | None:
        return None if value is None else int(value)

    def formfield(self, *args: Any, **kwargs: Any) -> Any:
        return super().formfield(**{"form_class": forms.IntegerField, **kwargs})


class ExactField(models.Field[Exact, Exact]):
    """An exact decimal with no bound. Django's DecimalField would round to its declared size."""

    def db_type(self, connection: Any) -> str:
        return "numeric"

    def formfield(self, *args: Any, **kwargs: Any) -> Any:
        return super().formfield(**{"form_class": forms.DecimalField, **kwargs})


class SecretField(models.TextField[str, str]):
    """Text that the database holds only encrypted. It cannot be searched."""

    def get_prep_value(self, value: Any) -> Any:
        return encrypt(value) if value else value

    def from_db_value(self, value: str | None, *_: Any) -> str | None:
        return decrypt(value) if value else value
