"""Pages get all of Django's middleware. The APIs have no cookies or static files, and skip what serves those."""

import gc
import os
import sys
from collections.abc import Iterable
from functools import lru_cache
from importlib import import_module
from typing import Any, cast

from django.conf import settings
from django.core.cache import close_caches
from django.core.handlers.exception import convert_exception_to_response
from django.core.handlers.wsgi import WSGIHandler
from django.core.signals import request_finished, request_started
from django.core.wsgi import get_wsgi_application
from django.db import close_old_connections, reset_queries
from django.http import HttpRequest
from django.urls import ResolverMatch, resolve
from django.utils.module_loading import import_string

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")

API_PREFIXES = ("/v2/", "/v1/", "/api/")


_resolve_again = lru_cache(256)(resolve)


class ApiHandler(WSGIHandler):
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


_pages, _apis = get_wsgi_application(), ApiHandler()

# These are a tenth of a small report's time. We have no cache, and a request's end checks its connection.
request_started.disconnect(close_old_connections)
request_finished.disconnect(close_caches)
if not settings.DEBUG:
    request_started.disconnect(reset_queries)

# What is loaded by now lives as long as the process, and the collector need not walk it again and again.
import_module(settings.ROOT_URLCONF)
gc.freeze()
# A committer needs the interpreter back as soon as the database has answered.
sys.setswitchinterval(0.001)
gc.set_threshold(10_000)


def application(environ: Any, start_response: Any) -> Iterable[bytes]:
    if not environ["PATH_INFO"].startswith(API_PREFIXES):
        return _pages(environ, start_response)
    response: Any = _apis(environ, start_response)
    if response.streaming:
        return cast(Iterable[bytes], response)
    response.close()
    return [response.content]  # The server sends a list in one piece, and anything else through a channel.
