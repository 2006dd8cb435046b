"""Sets up each database connection, which may lead to PostgreSQL itself or to a pooler such as PgBouncer."""

from typing import Any

from django.db import connection as database

# Only the busiest paths prepare statements, and planning them anew would cost more than running them.
_TUNE = """
    SELECT set_config('plan_cache_mode', 'force_generic_plan', false), set_config('jit', 'off', false)
    WHERE pg_backend_pid() = %s
"""


def set_up_connection(connection: Any, **_: object) -> None:
    """Tunes a new connection, or turns off session state if it leads to a pooler.

    A pooler reports a process id of its own making, which is how we recognise one. It gives each transaction
    to any server connection, so prepared statements and server-side cursors cannot be used behind it.
    """
    raw = connection.connection
    direct = raw.execute(_TUNE, [raw.info.backend_pid], prepare=False).fetchone() is not None
    if not direct:
        raw.prepare_threshold = None
    connection.settings_dict["DISABLE_SERVER_SIDE_CURSORS"] = not direct


def drop_if_lost() -> None:
    """Closes this thread's connection if it is dead, as after a database restart. The next query
    reconnects.
    """
    if database.connection and not database.in_atomic_block and not database.is_usable():
        database.close()
