"""The middleware for pages and for the APIs, and the page for a bad request."""

import logging
import random
import time
from collections.abc import Callable

from django.conf import settings
from django.core.exceptions import RequestDataTooBig, TooManyFieldsSent, TooManyFilesSent
from django.db import InterfaceError, OperationalError
from django.http import HttpRequest, HttpResponseBadRequest, HttpResponseBase
from django.shortcuts import render
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils.deprecation import MiddlewareMixin

from catalog.stores.admin.access import is_manager
from catalog.stores.api.bodies import LARGEST_PUBLIC_BODY, body_limit, stated_length
from config.monitoring.health import healthz, unavailable
from config.monitoring.logs import request_id
from usage.importing.uploads import LARGEST_UPLOAD

Handler = Callable[[HttpRequest], HttpResponseBase]

logger = logging.getLogger(__name__)
requests_log = logging.getLogger("meterbook.requests")


def answer_probes(get_response: Handler) -> Handler:
    """Answers /healthz first, since the later middleware would refuse a probe by IP address or plain HTTP."""

    def middleware(request: HttpRequest) -> HttpResponseBase:
        return healthz() if request.path_info == "/healthz" else get_response(request)

    return middleware


class DatabaseOutage(MiddlewareMixin):
    """Pages answer 503 while the database is down, as the APIs do."""

    def process_exception(self, request: HttpRequest, error: Exception) -> HttpResponseBase | None:
        if not isinstance(error, OperationalError | InterfaceError):
            return None
        logger.error("The database is unavailable: %s", error)
        return unavailable()


def identify_request(get_response: Handler) -> Handler:
    """Gives each request an id, for its logs and its X-Request-ID header, and logs the request."""

    def middleware(request: HttpRequest) -> HttpResponseBase:
        identifier = request.META["REQUEST_ID"] = f"req_{random.getrandbits(96):024x}"
        request_id.set(identifier)
        started = time.perf_counter()
        response = get_response(request)
        response["X-Request-ID"] = identifier
        if requests_log.isEnabledFor(logging.INFO):
            facts = {"status": response.status_code, "ms": round((time.perf_counter() - started) * 1000, 1)}
            # `info` would first search the stack for its caller, which we do not log.
            record = logging.LogRecord(
                requests_log.name, logging.INFO, "", 0, f"{request.method} {request.path}", (), None
            )
            record.facts = facts
            requests_log.handle(record)
        return response

    return middleware


def ignore_final_slash(get_response: Handler) -> Handler:
    """Serves API paths with and without a final slash. A redirect would lose a POST's body."""

    def middleware(request: HttpRequest) -> HttpResponseBase:
        request.path_info = request.path_info.removesuffix("/")
        return get_response(request)

    return middleware


def limit_bodies(get_response: Handler) -> Handler:
    """Refuses a page's request whose body is too large, before anything reads the form.

    The limit is small for the public, larger for an operator, and largest for the upload of an import.
    """

    def limit_of(request: HttpRequest) -> int:
        if not (request.path_info.startswith("/admin/") and request.user.is_staff):
            return body_limit(LARGEST_PUBLIC_BODY)
        if request.path_info == reverse("admin:usage_upload_add") and is_manager(request):
            return LARGEST_UPLOAD + LARGEST_PUBLIC_BODY
        return body_limit()

    def middleware(request: HttpRequest) -> HttpResponseBase:
        length = stated_length(request)
        if length <= body_limit(LARGEST_PUBLIC_BODY) or length <= (limit := limit_of(request)):
            return get_response(request)
        words = f"What you sent is larger than the limit of {limit} bytes."
        if limit > LARGEST_UPLOAD:
            words = (
                f"A file can be at most {LARGEST_UPLOAD >> 20} MiB. Pack it with gzip, or use the command."
            )
        return render(request, "400.html", {"words": words}, status=413)

    return middleware


def bad_request(request: HttpRequest, exception: Exception) -> HttpResponseBase:
    limits = {
        RequestDataTooBig: f"{body_limit()} bytes",
        TooManyFieldsSent: f"{settings.DATA_UPLOAD_MAX_NUMBER_FIELDS} fields",
        TooManyFilesSent: f"{settings.DATA_UPLOAD_MAX_NUMBER_FILES} files",
    }
    limit = next((words for kind, words in limits.items() if isinstance(exception, kind)), None)
    words = f"The form is over the limit of {limit}." if limit else "The request could not be understood."
    return HttpResponseBadRequest(render_to_string("400.html", {"words": words}))
