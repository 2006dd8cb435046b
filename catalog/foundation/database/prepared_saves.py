"""Saves the rows that every renewal writes, by prepared statements with all the values in one JSON
parameter.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from decimal import Decimal
from functools import cache
from typing import Any

import msgspec
from django.db import DEFAULT_DB_ALIAS, transaction
from django.db.models import Model
from django.db.models.expressions import DatabaseDefault

from catalog.foundation.database.prepared_sql import fetch


def as_base_type(value: object) -> str:
    """Converts a subclass of datetime, str or Decimal to text for msgspec, which encodes no
    subclass itself.
    """
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, str):
        return "".join(value)
    if isinstance(value, Decimal):
        return str(value)
    raise TypeError(f"a {type(value).__name__} cannot be stored as it is")


_encode = msgspec.json.Encoder(enc_hook=as_base_type).encode


def _listed(columns: Collection[str]) -> str:
    return ", ".join(f'"{column}"' for column in columns)


@cache
def _columns(model: type[Model]) -> dict[str, str]:
    """Maps each field's name and attribute name to its column, leaving out the primary key."""
    fields = [field for field in model._meta.concrete_fields if not field.primary_key]
    return {name: field.attname for field in fields for name in (field.name, field.attname)}


@cache
def _insert(model: type[Model], columns: tuple[str, ...]) -> tuple[str, list[str]]:
    """Returns an INSERT for these columns, and the other columns, which the database fills in and returns."""
    table = model._meta.db_table
    left = [field.attname for field in model._meta.concrete_fields if field.attname not in columns]
    statement = f"""
        INSERT INTO {table} ({_listed(columns)})
        SELECT {_listed(columns)} FROM jsonb_populate_recordset(NULL::{table}, %(rows)s::jsonb)
        RETURNING {_listed(left)}
    """
    return statement, left


@cache
def _update(model: type[Model], columns: tuple[str, ...]) -> str:
    table = model._meta.db_table
    return f"""
        UPDATE {table} SET ({_listed(columns)}) = (
            SELECT {_listed(columns)} FROM jsonb_populate_record(NULL::{table}, %(row)s::jsonb)
        ) WHERE id = %(id)s::bigint RETURNING id
    """


def _run(statement: str, parameters: dict[str, Any]) -> list[tuple[Any, ...]]:
    with transaction.mark_for_rollback_on_error():
        return fetch(statement, parameters)


def _new_values(row: Model) -> dict[str, Any]:
    """Returns the values to insert for a row, without the columns whose default the database computes."""
    values = {column: getattr(row, column) for column in _columns(type(row)).values()}
    fields: Any = row._meta.db_returning_fields
    for field in fields:
        if isinstance(values.get(field.attname), DatabaseDefault):
            if hasattr(field.db_default, "resolve_expression"):
                del values[field.attname]
            else:
                setattr(row, field.attname, field.db_default)
                values[field.attname] = field.db_default
    return values


def insert_all(rows: Sequence["OftenSaved"]) -> None:
    """Inserts rows of one model, as `bulk_create` does. Their ids rise in the order given."""
    if not rows:
        return
    values = list(map(_new_values, rows))
    statement, left = _insert(type(rows[0]), tuple(values[0]))
    for row, filled in zip(rows, _run(statement, {"rows": _encode(values).decode()}), strict=True):
        vars(row).update(zip(left, filled, strict=True))
        row._state.adding, row._state.db = False, DEFAULT_DB_ALIAS


class OftenSaved(Model):
    """A model whose `save` uses a prepared statement.

    Values are stored without their field's conversion, so the model can have no encrypted field. No signal is
    sent.
    """

    class Meta:
        abstract = True

    def save(self, *arguments: Any, **options: Any) -> None:
        try:
            saved = not arguments and self._save_quickly(options.get("update_fields"), options)
        except (TypeError, KeyError):
            saved = False  # Django's own save handles an expression, a deferred field or a wrong name.
        if not saved:
            super().save(*arguments, **options)

    def _save_quickly(self, fields: Collection[str] | None, options: dict[str, Any]) -> bool:
        self._prepare_related_fields_for_save("save")  # type: ignore[attr-defined]
        if self.pk is None and fields is None and not options.get("force_update"):
            insert_all([self])
            return True
        if self._state.adding or options.get("force_insert"):
            return False
        columns, own = _columns(type(self)), vars(self)
        values = {columns[name]: own[columns[name]] for name in (columns if fields is None else fields)}
        parameters = {"id": self.pk, "row": _encode(values).decode()}
        return bool(values and _run(_update(type(self), tuple(values)), parameters))
