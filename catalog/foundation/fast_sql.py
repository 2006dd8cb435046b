"""Prepared statements, for the few queries that run on every usage report or step of billing."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

import psycopg
from django.db import DEFAULT_DB_ALIAS, connections


class _Cursors(threading.local):
    """One for each statement, since a cursor that runs the same again skips most of its preparation."""

    def __init__(self) -> None:
        self.by_statement: dict[str, psycopg.Cursor] = {}


_cursors = _Cursors()


def fetch(statement: str, parameters: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    """Runs on Django's connection and in its transaction. Django's own cursor cannot prepare.

    Behind a pooler the connection has preparing turned off.
    """
    database = connections[DEFAULT_DB_ALIAS]
    database.ensure_connection()
    with database.wrap_database_errors:
        cursor = _cursors.by_statement.get(statement)
        if cursor is None or cursor.connection is not database.connection:
            cursor = _cursors.by_statement[statement] = psycopg.Cursor(database.connection)
        return cursor.execute(statement, parameters, prepare=True).fetchall()


def text_array(texts: Iterable[str]) -> str:
    """For a parameter that is cast to `text[]`. psycopg takes several times as long over a list."""
    quoted = ('"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts)
    return f"{{{','.join(quoted)}}}"
