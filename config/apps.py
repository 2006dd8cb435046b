from importlib import import_module

from django.apps import AppConfig
from django.db.backends.signals import connection_created

from catalog.foundation.connections import set_up_connection


class Config(AppConfig):
    name = "config"

    def ready(self) -> None:
        # Tasks sent from any process must go through this Celery app's broker.
        import_module("config.celery")
        connection_created.connect(set_up_connection)
