from importlib import import_module

from django.apps import AppConfig


class Config(AppConfig):
    name = "config"

    def ready(self) -> None:
        # Tasks sent from any process must go through this Celery app's broker.
        import_module("config.celery")
