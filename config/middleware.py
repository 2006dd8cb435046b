import logging
import secrets
import time
from collections.abc import Callable

from django.db import InterfaceError, OperationalError
from django.http import HttpRequest, HttpResponseBase
from django.utils.deprecation import MiddlewareMixin

from config.health import healthz, unavailable
from config.logs import request_id

Handler = Callable[[HttpRequest], HttpResponseBase]

logger = logging.getLogger(__name__)
requests_log = logging.getLogger("meterbook.requests")


def answer_probes(get_response: Handler) -> Handler:
    """A load balancer probes by IP address and over plain HTTP, which the later middleware would refuse."""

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
    def middleware(request: HttpRequest) -> HttpResponseBase:
        identifier = request.META["REQUEST_ID"] = f"req_{secrets.token_hex(12)}"
        request_id.set(identifier)
        started = time.perf_counter()
        response = get_response(request)
        response["X-Request-ID"] = identifier
        if requests_log.isEnabledFor(logging.INFO):
            facts = {"status": response.status_code, "ms": round((time.perf_counter() - started) * 1000, 1)}
            requests_log.info("%s %s", request.method, request.path, extra={"facts": facts})
        return response

    return middleware


def ignore_final_slash(get_response: Handler) -> Handler:
    """Serves API paths with and without a final slash. A redirect would lose a POST's body."""

    def middleware(request: HttpRequest) -> HttpResponseBase:
        request.path_info = request.path_info.removesuffix("/")
        return get_response(request)

    return middleware
