"""The WSGI application.

Pages get all of Django's middleware. The APIs have no cookies or static files, and skip what serves those.
"""

import gc
import os
import sys
from collections.abc import Iterable
from functools import lru_cache
from importlib import import_module
from typing import Any, cast

from django.conf import settings
from django.core.handlers.exception import convert_exception_to_response
from django.core.handlers.wsgi import WSGIHandler, WSGIRequest
from django.core.wsgi import get_wsgi_application
from django.db import DEFAULT_DB_ALIAS, connections
from django.http import HttpRequest
from django.urls import ResolverMatch, resolve
from django.utils.module_loading import import_string

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")

API_PREFIXES = ("/v2/", "/v1/", "/api/")


_resolve_again = lru_cache(256)(resolve)


class ApiHandler(WSGIHandler):
    """Serves the APIs through `API_MIDDLEWARE` alone, and caches the resolution of their paths."""

    _view_middleware = _template_response_middleware = _exception_middleware = ()

    def resolve_request(self, request: HttpRequest) -> ResolverMatch:
        path = request.path_info
        request.resolver_match = (_resolve_again if len(path) < 128 else resolve)(path)
        return request.resolver_match

    def load_middleware(self, is_async: bool = False) -> None:
        chain: Any = convert_exception_to_response(self._get_response)  # type: ignore[attr-defined]
        for name in reversed(settings.API_MIDDLEWARE):
            chain = import_string(name)(chain)
        self._middleware_chain = chain

    def answer(self, environ: Any, start_response: Any) -> Iterable[bytes]:
        """Handles a request as `__call__` does, but without Django's signals and per-thread settings.

        Those take a sixth of the time of a small usage report.
        """
        if environ.get("SCRIPT_NAME") or settings.DEBUG:
            return cast(Iterable[bytes], self(environ, start_response))
        response: Any = self._middleware_chain(WSGIRequest(environ))
        start_response(f"{response.status_code} {response.reason_phrase}", [*response.items()])
        if response.streaming:
            return cast(Iterable[bytes], response)
        if (database := connections[DEFAULT_DB_ALIAS]).errors_occurred or not database.autocommit:
            database.close_if_unusable_or_obsolete()
        # The server sends a list in one piece, and any other iterable through a slower channel.
        return [response.content]


_pages, _apis = get_wsgi_application(), ApiHandler()

# A command loads these only if it needs them. Here they are loaded now, so that no request waits for that.
for _module in (settings.ROOT_URLCONF, "config.celery", "redis"):
    import_module(_module)
# What is loaded by now lives as long as the process, and the collector need not walk it again and again.
gc.freeze()
# A thread that commits events needs the interpreter back as soon as the database has answered.
sys.setswitchinterval(0.001)
gc.set_threshold(10_000)


def application(environ: Any, start_response: Any) -> Iterable[bytes]:
    handle = _apis.answer if environ["PATH_INFO"].startswith(API_PREFIXES) else _pages
    return handle(environ, start_response)
