"""Writes the audit log, which records who changed what, in words that a person can read."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.contrib.auth.models import User
from django.db.models import Field, Model, QuerySet

from catalog.currencies import money
from catalog.foundation.changes import Change
from catalog.foundation.database.fields import AmountField
from catalog.foundation.formats.times import iso
from catalog.numbers import decimal_text
from catalog.stores.models import AuditEntry, Store

MAX_VALUE_LENGTH = 200
# The names of the fields that are in minor units although they are not an `AmountField`.
AMOUNT_FIELD_NAMES = frozenset(
    {"unit_amount", "flat_amount", "tiers", "dimension_rates", "alert_at", "customer_alert_at"}
)


def in_words(value: object, currency: str = "") -> str:
    """Returns any value as readable text. If `currency` is given, numbers are formatted as amounts in it."""
    match value:
        case None:
            return ""
        case bool():
            return "Yes" if value else "No"
        case int() | Decimal():
            return money(value, currency) if currency else decimal_text(value)
        case datetime():
            return iso(value)
        case msgspec.Struct():
            return _struct_in_words(value, currency)
        case Mapping():
            return ", ".join(f"{key}: {in_words(part, currency)}" for key, part in value.items())
        case list() | tuple() | set() | QuerySet():
            return "; ".join(in_words(part, currency) for part in value)
    return str(value)


def _struct_in_words(struct: msgspec.Struct, currency: str) -> str:
    """Lists the struct's fields that are not empty. Only those that are amounts get the currency."""
    phrases = []
    for name, value in msgspec.structs.asdict(struct).items():
        if value and value is not msgspec.UNSET:
            text = in_words(value, currency if name in AMOUNT_FIELD_NAMES else "")
            phrases.append(f"{name.replace('_', ' ')} {text}")
    return ", ".join(phrases)


def _loggable(name: str, value: object) -> str:
    """Returns a value as the log may store it: secrets and images are left out, and long text is cut."""
    if "secret" in name or "password" in name:
        return "(hidden)"
    if name == "logo" and value:
        return "(an image)"
    return in_words(value)[:MAX_VALUE_LENGTH]


def _field(row: Model, name: str) -> Field[Any, Any] | None:
    return next((field for field in row._meta.fields if field.name == name), None)


def _field_value_in_words(row: Model, name: str, value: object) -> str:
    """Returns a value of the row's field as text: a choice by its label, an amount in the row's currency."""
    field = _field(row, name)
    if field and field.choices:
        value = dict(field.flatchoices).get(value, value)
    if isinstance(field, AmountField) or name in AMOUNT_FIELD_NAMES:
        return in_words(value, getattr(row, "currency", ""))
    return in_words(value)


def field_in_words(row: Model, name: str) -> str:
    """Returns the present value of a row's field as text, or a dash if it is empty."""
    return _field_value_in_words(row, name, getattr(row, name, None)) or "—"


def _describe_change(change: Change) -> list[str]:
    """Returns a change as three texts: the field's label, the value before, and the value after."""
    row, name, before, after = change
    field = _field(row, name)
    label = str(field.verbose_name) if field else name.replace("_", " ")
    return [
        label[:1].upper() + label[1:],
        _loggable(name, _field_value_in_words(row, name, before)),
        _loggable(name, _field_value_in_words(row, name, after)),
    ]


def _first_change_per_field(changes: Iterable[Change]) -> list[Change]:
    """Keeps only the first change to each field of a row, as an action may repeat it on copies of the row."""
    first: dict[tuple[object, str], Change] = {}
    for change in changes:
        first.setdefault((change.row, change.field), change)
    return list(first.values())


def record_change(
    store_id: int,
    actor: str,
    action: str,
    target: str,
    details: Mapping[str, Any],
    changes: Sequence[Change] = (),
) -> None:
    """Adds an entry to a store's audit log. `AuditEntry` explains the arguments."""
    AuditEntry.objects.create(
        store_id=store_id,
        actor=actor,
        action=action,
        target=target,
        details={name: _loggable(name, value) for name, value in details.items()},
        changes=[_describe_change(change) for change in _first_change_per_field(changes)],
    )


def record_login_change(user: User, actor: str, action: str) -> None:
    """Logs a change to a login, such as a two-factor reset, in every store that the login can access."""
    stores = Store.objects.all() if user.is_superuser else Store.objects.filter(operators__user=user)
    AuditEntry.objects.bulk_create(
        AuditEntry(store_id=pk, actor=actor, action=action, target=user.username)
        for pk in stores.values_list("pk", flat=True)
    )
