"""Loads `config.wsgi` in a process that is pinned to one core."""

from importlib import import_module

from config.services.cores import pin_to_free_core

pin_to_free_core()
application = import_module("config.wsgi").application
