"""The column types and public ids that every app shares."""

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

from catalog.foundation.database.encryption import decrypt, encrypt

_LETTERS = (string.digits + string.ascii_lowercase)[:32].encode() * 8


def _spell(prefix: str, entropy: bytes) -> str:
    """Returns the prefix and 24 characters of base 32, which uses the digits and the letters a to v."""
    return f"{prefix}_{entropy[:24].translate(_LETTERS).decode()}"


def new_id(prefix: str) -> str:
    """Returns a random public id with the prefix, such as `cus_` and 24 characters."""
    return _spell(prefix, secrets.token_bytes(24))


def derived_id(prefix: str, pk: int) -> str:
    """Returns a public id that is computed from a primary key.

    It serves rows that are rarely looked up by id, such as events, and saves them a column and an index.
    """
    return _spell(prefix, hashlib.blake2s(b"%d" % pk, person=prefix.encode()).digest())


def pk_for_derived_id(derived: str, among: Iterable[int]) -> int | None:
    """Returns the primary key in `among` whose derived id is `derived`, or None."""
    prefix = derived.partition("_")[0]
    return next((pk for pk in among if derived_id(prefix, pk) == derived), None)


def public_id(prefix: str) -> models.CharField[str, str]:
    """Returns the model field for a row's random public id."""
    return models.CharField("id", max_length=48, unique=True, editable=False, default=partial(new_id, prefix))


Whole = TypeVar("Whole", bound=int | None, default=int)
Exact = TypeVar("Exact", bound=Decimal | None, default=Decimal)


class AmountField(models.Field[Whole, Whole]):
    """An amount of money in whole minor units, of any size."""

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
