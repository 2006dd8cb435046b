"""Runs SQL as prepared statements, for the few queries that every usage report or renewal makes."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

import psycopg
from django.db import DEFAULT_DB_ALIAS, connections


class _Cursors(threading.local):
    """Keeps a cursor for each statement and thread. A cursor that repeats its statement skips most setup."""

    def __init__(self) -> None:
        self.by_statement: dict[str, psycopg.Cursor] = {}


_cursors = _Cursors()


def fetch(statement: str, parameters: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    """Runs a prepared statement on Django's connection and in its transaction, and returns all the rows.

    It uses psycopg directly, because Django's own cursor cannot prepare. Behind a pooler the connection has
    preparing turned off, and the statement runs as an ordinary one.
    """
    database = connections[DEFAULT_DB_ALIAS]
    database.ensure_connection()
    with database.wrap_database_errors:
        cursor = _cursors.by_statement.get(statement)
        if cursor is None or cursor.connection is not database.connection:
            cursor = _cursors.by_statement[statement] = psycopg.Cursor(database.connection)
        return cursor.execute(statement, parameters, prepare=True).fetchall()


def text_array(texts: Iterable[str]) -> str:
    """Writes texts as an array literal, for a parameter that is cast to `text[]`.

    Passing the list itself would work too, but psycopg takes several times as long to convert it.
    """
    quoted = ('"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts)
    return f"{{{','.join(quoted)}}}"
