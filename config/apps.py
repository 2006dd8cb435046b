"""Start-up of the Django project. Every command pays for this, so it loads as little as it can."""

from typing import Any

from django.apps import AppConfig
from django.contrib import admin
from django.contrib.admin.apps import SimpleAdminConfig
from django.contrib.admin.checks import check_admin_app, check_dependencies
from django.core import checks
from django.db.backends.signals import connection_created

from catalog.foundation.database.connections import set_up_connection


class Config(AppConfig):
    name = "config"
    default = True

    def ready(self) -> None:
        connection_created.connect(set_up_connection)


class LazyAdminConfig(SimpleAdminConfig):
    """Django's admin, without loading its pages at start-up. They import the whole engine.

    `config.urls` loads them, and so does the system check that looks at them.
    """

    def ready(self) -> None:
        checks.register(check_dependencies, checks.Tags.admin)
        checks.register(_check_admin_pages, checks.Tags.admin)


def _check_admin_pages(app_configs: Any, **options: Any) -> Any:
    admin.autodiscover()
    return check_admin_app(app_configs, **options)
