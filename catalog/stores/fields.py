"""Column types that every app shares."""

import secrets
import string
from decimal import Decimal
from functools import partial
from typing import Any

from django import forms
from django.db import models
from typing_extensions import TypeVar

from catalog.stores.encryption import decrypt, encrypt

ID_ALPHABET = string.digits + string.ascii_lowercase


def spell_id(prefix: str, number: int) -> str:
    characters = []
    for _ in range(24):
        number, digit = divmod(number, len(ID_ALPHABET))
        characters.append(ID_ALPHABET[digit])
    return f"{prefix}_{''.join(characters)}"


def new_id(prefix: str) -> str:
    return spell_id(prefix, secrets.randbits(160))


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
