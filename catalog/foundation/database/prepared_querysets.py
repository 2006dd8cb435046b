"""Querysets that Django compiles once and PostgreSQL plans once. Each of those takes longer than
the query.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from django.db import DEFAULT_DB_ALIAS, connection
from django.db.models import BooleanField, F, Func, Model, QuerySet
from django.db.models.expressions import RawSQL
from django.db.models.query import get_related_populators

from catalog.foundation.database.prepared_sql import fetch

M = TypeVar("M", bound=Model)


def placeholder(name: str, kind: str = "bigint") -> Any:
    """Returns a placeholder for a value that is passed by name on each run. `kind` is its SQL type."""
    return RawSQL(f"%%({name})s::{kind}", ())


def in_placeholder(field: str, name: str, kind: str = "bigint") -> Func:
    """Returns a filter like `field__in`, for a list that is passed by name on each run."""
    return Func(
        F(field),
        placeholder(name, f"{kind}[]"),
        template="%(expressions)s",
        arg_joiner=" = ANY",
        output_field=BooleanField(),
    )


def number_array(values: Iterable[int]) -> str:
    """Writes numbers as an array literal, for `in_placeholder`. psycopg takes several times as long to
    convert a list.
    """
    return f"{{{','.join(map(str, values))}}}"


class _Compiled(NamedTuple):
    statement: str
    compiler: Any
    converters: dict[int, Any]


class Prepared(Generic[M]):
    """A queryset that is compiled on its first run, and then run again with other values.

    `build` returns the queryset. Each value that varies must be a `placeholder` in it, and no constant
    in it may contain a `%`.
    """

    def __init__(self, build: Callable[[], QuerySet[M, Any]]) -> None:
        self.build = build

    @cached_property
    def _compiled(self) -> _Compiled:
        compiler: Any = self.build().query.get_compiler(DEFAULT_DB_ALIAS)
        statement = connection.ops.compose_sql(*compiler.as_sql())  # type: ignore[attr-defined]
        return _Compiled(statement, compiler, compiler.get_converters([each[0] for each in compiler.select]))

    @cached_property
    def _shape(self) -> tuple[type[M], list[str], list[Any]]:
        compiler = self._compiled.compiler
        names = [compiler.select[at][0].target.attname for at in compiler.klass_info["select_fields"]]
        related = get_related_populators(compiler.klass_info, compiler.select, DEFAULT_DB_ALIAS)  # type: ignore[call-arg]
        return compiler.klass_info["model"], names, related

    def rows(self, **values: Any) -> list[Any]:
        """Runs a `values_list` queryset, and returns its rows."""
        statement, compiler, converters = self._compiled
        rows = fetch(statement, values)
        return list(compiler.apply_converters(rows, converters)) if converters else rows

    def objects(self, **values: Any) -> list[M]:
        """Runs the queryset, and returns model instances with their `select_related` rows.

        The queryset must have no annotations.
        """
        model, names, related = self._shape
        found = []
        for row in self.rows(**values):
            found.append(model.from_db(DEFAULT_DB_ALIAS, names, row[: len(names)]))
            for each in related:
                each.populate(row, found[-1])
        return found

    def get(self, **values: Any) -> M:
        if not (found := self.objects(**values)):
            raise self._shape[0].DoesNotExist  # type: ignore[attr-defined]
        return found[0]
