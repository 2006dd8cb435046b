"""The Django app for stores."""

from django.apps import AppConfig


class StoresConfig(AppConfig):
    name = "catalog.stores"
    label = "stores"
