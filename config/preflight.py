"""What must hold before a role starts. Each failure names the setting or the command that mends it."""

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from catalog.stores.models import KeyCheck
from catalog.stores.redis_client import try_redis
from config.home import StartupError


def check_key() -> None:
    if KeyCheck._meta.db_table not in connection.introspection.table_names():
        raise StartupError("The database holds no Meterbook installation. Run `meterbook migrate` first.")
    try:
        KeyCheck.objects.get_or_create(pk=1, defaults={"sample": "readable"})
    except ImproperlyConfigured as error:
        raise StartupError(
            f"{error} Every host needs the same one; if unset, it is in {settings.HOME.path / 'keys'}."
        ) from None


def check_database() -> None:
    executor = MigrationExecutor(connection)
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        raise StartupError("The database needs migrating. Run `meterbook migrate` first.")
    check_key()
    connection.close()


def check_redis() -> None:
    if not try_redis(lambda redis: redis.ping()):
        raise StartupError("Cannot reach Redis at REDIS_URL.")
