import secrets
from collections.abc import Callable

from django.http import HttpRequest, HttpResponseBase

from config.logs import request_id

Handler = Callable[[HttpRequest], HttpResponseBase]

API_PREFIXES = ("/v2/", "/v1/", "/api/")


def identify_request(get_response: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponseBase:
        identifier = request.META["REQUEST_ID"] = f"req_{secrets.token_hex(12)}"
        request_id.set(identifier)
        response = get_response(request)
        response["X-Request-ID"] = identifier
        return response

    return middleware


def ignore_final_slash(get_response: Handler) -> Handler:
    """Serves API paths with and without a final slash. A redirect would lose a POST's body."""

    def middleware(request: HttpRequest) -> HttpResponseBase:
        if request.path_info.startswith(API_PREFIXES):
            request.path_info = request.path_info.removesuffix("/")
        return get_response(request)

    return middleware
