"""Checks that run before a web, worker or beat process starts. Each failure names the setting or command to
fix.
"""

import logging
import os

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from catalog.foundation.redis_client import try_redis
from catalog.stores.models import KeyCheck
from catalog.stores.tokens import digest
from config.installation.data_folder import StartupError

logger = logging.getLogger(__name__)


def check_keys() -> None:
    """Refuses to start with keys other than those that the database's secrets and links were made with."""
    if KeyCheck._meta.db_table not in connection.introspection.table_names():
        raise StartupError("The database holds no Meterbook installation. Run `meterbook migrate` first.")
    ours = digest(settings.SECRET_KEY)
    advice = (
        "Every host needs the same one. If it was never set, it is in keys/ in the first host's data folder."
    )
    try:
        check, _ = KeyCheck.objects.get_or_create(pk=1, defaults={"secret_key_digest": ours})
    except ImproperlyConfigured as error:
        raise StartupError(f"{error} {advice}") from None
    if check.secret_key_digest not in [ours, *map(digest, settings.SECRET_KEY_FALLBACKS)]:
        # An operator changes the key by setting another. A generated key that differs is an oversight.
        if not os.environ.get("SECRET_KEY"):
            raise StartupError(
                f"SECRET_KEY is not set, and this database's links are signed with another. {advice}"
            )
        logger.warning("SECRET_KEY has changed, so earlier logins and links no longer work")
        check.secret_key_digest = ours
        check.save()


def check_database() -> None:
    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        raise StartupError("The database needs migrating. Run `meterbook migrate` first.")
    check_keys()
    connection.close()


def check_redis() -> None:
    if not try_redis(lambda redis: redis.ping()):
        raise StartupError("Cannot reach Redis at REDIS_URL.")
