"""Writing the audit log, in words that a person can read."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.contrib.auth.models import User
from django.db.models import Field, Model, QuerySet

from catalog.currencies import money
from catalog.foundation.changes import Change
from catalog.foundation.fields import AmountField
from catalog.foundation.times import iso
from catalog.numbers import plain
from catalog.stores.models import AuditEntry, Store

LONGEST_VALUE = 200
# Those that hold minor units, beside every `AmountField`.
AMOUNTS = frozenset(
    {"unit_amount", "flat_amount", "tiers", "dimension_rates", "alert_at", "customer_alert_at"}
)


def in_words(value: object, currency: str = "") -> str:
    """With a currency, its numbers are amounts."""
    match value:
        case None:
            return ""
        case bool():
            return "Yes" if value else "No"
        case int() | Decimal():
            return money(value, currency) if currency else plain(value)
        case datetime():
            return iso(value)
        case msgspec.Struct():
            return ", ".join(
                f"{name.replace('_', ' ')} {in_words(part, currency * (name in AMOUNTS))}"
                for name, part in msgspec.structs.asdict(value).items()
                if part and part is not msgspec.UNSET
            )
        case Mapping():
            return ", ".join(f"{key}: {in_words(part, currency)}" for key, part in value.items())
        case list() | tuple() | set() | QuerySet():
            return "; ".join(in_words(part, currency) for part in value)
    return str(value)


def _shown(name: str, value: object) -> str:
    if "secret" in name or "password" in name:
        return "(hidden)"
    return "(an image)" if name == "logo" and value else in_words(value)[:LONGEST_VALUE]


def _field(row: Model, name: str) -> Field[Any, Any] | None:
    return next((field for field in row._meta.fields if field.name == name), None)


def _as_of_field(row: Model, name: str, value: object) -> str:
    field = _field(row, name)
    if field and field.choices:
        value = dict(field.flatchoices).get(value, value)
    return in_words(
        value, getattr(row, "currency", "") if isinstance(field, AmountField) or name in AMOUNTS else ""
    )


def field_in_words(row: Model, name: str) -> str:
    return _as_of_field(row, name, getattr(row, name, None)) or "—"


def _described(change: Change) -> list[str]:
    row, name, *values = change
    what = str(field.verbose_name) if (field := _field(row, name)) else name.replace("_", " ")
    return [what[:1].upper() + what[1:], *(_shown(name, _as_of_field(row, name, value)) for value in values)]


def _first_of_each(changes: Iterable[Change]) -> list[Change]:
    """An action may go on to make the same change to copies of the row."""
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
    AuditEntry.objects.create(
        store_id=store_id,
        actor=actor,
        action=action,
        target=target,
        details={name: _shown(name, value) for name, value in details.items()},
        changes=[_described(change) for change in _first_of_each(changes)],
    )


def record_login_change(user: User, actor: str, action: str) -> None:
    """In the log of each store that the login can get into."""
    stores = Store.objects.all() if user.is_superuser else Store.objects.filter(operators__user=user)
    AuditEntry.objects.bulk_create(
        AuditEntry(store_id=pk, actor=actor, action=action, target=user.username)
        for pk in stores.values_list("pk", flat=True)
    )
