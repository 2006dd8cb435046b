"""Loads `config.wsgi` in a process that is pinned to one core."""

from importlib import import_module

from config.services.cores import take_a_core

take_a_core()
application = import_module("config.wsgi").application
