"""Pages get all of Django's middleware. The APIs have no cookies or static files, and skip what serves those."""

import gc
import os
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from django.conf import settings
from django.core.handlers.exception import convert_exception_to_response
from django.core.handlers.wsgi import WSGIHandler
from django.core.wsgi import get_wsgi_application
from django.utils.module_loading import import_string

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")

API_PREFIXES = ("/v2/", "/v1/", "/api/")


class ApiHandler(WSGIHandler):
    _view_middleware = _template_response_middleware = _exception_middleware = ()

    def load_middleware(self, is_async: bool = False) -> None:
        chain: Any = convert_exception_to_response(self._get_response)  # type: ignore[attr-defined]
        for name in reversed(settings.API_MIDDLEWARE):
            chain = import_string(name)(chain)
        self._middleware_chain = chain


_pages, _apis = get_wsgi_application(), ApiHandler()

# What is loaded by now lives as long as the process, and the collector need not walk it again and again.
import_module(settings.ROOT_URLCONF)
gc.freeze()
gc.set_threshold(10_000)


def application(environ: Any, start_response: Any) -> Iterable[bytes]:
    return (_apis if environ["PATH_INFO"].startswith(API_PREFIXES) else _pages)(environ, start_response)
