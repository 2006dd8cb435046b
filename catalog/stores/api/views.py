"""The base view of all four APIs. A subclass for each gives its envelope, its errors and its field names."""

import logging
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, ClassVar, TypeVar

import msgspec
from django.conf import settings
from django.core.exceptions import TooManyFieldsSent
from django.db import InterfaceError, OperationalError, models, transaction
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.utils.functional import cached_property
from rest_framework import exceptions
from rest_framework.negotiation import DefaultContentNegotiation
from rest_framework.request import Request
from rest_framework.views import APIView

from catalog.foundation.changes import Change, watching
from catalog.foundation.refusals import Conflict, Forbidden, NotFound, Refusal
from catalog.foundation.snapshots import snapshot
from catalog.stores.api import errors
from catalog.stores.api.authentication import Caller, authenticate, recall
from catalog.stores.api.bodies import read_as_sent, stated_length, unpack
from catalog.stores.api.endpoints import Endpoint
from catalog.stores.api.idempotency import Reply, run_once
from catalog.stores.api.parsing import check_storable, decode_body, decode_query
from catalog.stores.api.rate_limits import count_request
from catalog.stores.api.types import Body, given
from catalog.stores.audit import record_change
from catalog.stores.models import Store
from catalog.stores.tokens import Scope

logger = logging.getLogger(__name__)

M = TypeVar("M", bound=models.Model)

SMALL_BODY = 64 * 1024
_NEGOTIATOR = DefaultContentNegotiation()

# A decimal goes out as a JSON number only where a vendor's shape has one, and then with its exact digits.
encode = msgspec.json.Encoder(decimal_format="number").encode

# What every API agrees on. Bad input and a wrong state are each API's own to number.
STATUSES: dict[type[Refusal], int] = {
    Refusal: 400,
    errors.Unauthenticated: 401,
    Forbidden: 403,
    NotFound: 404,
    errors.WrongMethod: 405,
    Conflict: 409,
    errors.TooLarge: 413,
    errors.KeyReused: 422,
    errors.RateLimited: 429,
    errors.Fault: 500,
    errors.Unavailable: 503,
}


class ApiView(APIView):
    authentication_classes = ()
    permission_classes = ()
    parser_classes = renderer_classes = ()
    http_method_names = ["get", "post", "put", "patch", "delete"]

    api_name: ClassVar[str]
    statuses: ClassVar[dict[type[Refusal], int]] = STATUSES
    error_type: ClassVar[type[msgspec.Struct]]
    error_content_type: ClassVar[str] = "application/json"
    key_header: ClassVar[str | None] = None
    shortest_key: ClassVar[int] = 1
    # What this route's requests call the fields that actions name in their refusals.
    field_names: ClassVar[dict[str, str]] = {}
    decode: Callable[[bytes, Any], Any] = staticmethod(decode_body)

    largest_body: ClassVar[int | None] = None

    caller: Caller
    store: Store
    # What this request has needed beyond its route's scope, and so what a replay of its answer needs.
    used_scopes: Collection[str] = ()
    # The hash of a token that was taken from memory, until it has been checked. No answer leaves before then.
    unchecked: Sequence[str] = ()

    # Not the standard library's, under which one slow sender would hold up every other thread.
    @cached_property
    def sent_body(self) -> bytes:
        return read_as_sent(self.request._request, self.largest_body)

    @cached_property
    def raw_body(self) -> bytes:
        return unpack(self.request._request, self.sent_body, self.largest_body)

    # What each API decides

    def envelope(self, answer: Any) -> Any:
        return answer

    def error_body(self, refusal: Refusal, status: int) -> msgspec.Struct:
        raise NotImplementedError

    def wire_name(self, field: str) -> str:
        return self.field_names.get(field, field)

    def idempotency_key(self, body: Any) -> str | None:
        return self.request._request.META.get("HTTP_IDEMPOTENCY_KEY")

    # For handlers

    def find(self, rows: models.QuerySet[M] | models.Manager[M], public_id: str) -> M:
        """One of this store's rows. Another store's row is as absent as one that never existed."""
        check_storable(public_id, "an id")
        row = rows.filter(store=self.store, public_id=public_id).first()
        if row is None:
            raise NotFound(f"{rows.model._meta.verbose_name} '{public_id[:64]}' not found")
        return row

    def require(self, scope: Scope) -> None:
        if scope not in self.caller.scopes:
            raise Forbidden(f"the token lacks the scope {scope}")
        self.used_scopes = {*self.used_scopes, scope}

    # The way of a request

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        """Django's, like DRF's below, has the view refer to itself, which leaves work for the collector."""
        self.request, self.args, self.kwargs = request, args, kwargs  # type: ignore[assignment]

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        return Request(request, negotiator=_NEGOTIATOR)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """There is nothing to negotiate: every API speaks JSON, whatever the request's headers say."""

    def identify(self) -> Caller:
        """It reads the body only to check a signature, which may be of the body as sent or unpacked."""
        forms = (getattr(self, form) for form in ("sent_body", "raw_body"))
        return authenticate(self.request._request, forms, self.key_header)

    def _recall(self) -> Caller | None:
        """A small report's token is checked with its events, which saves it a query. Any other's comes first."""
        request = self.request._request
        plain = "HTTP_CONTENT_ENCODING" not in request.META and "HTTP_IDEMPOTENCY_KEY" not in request.META
        if not (
            plain and 0 < stated_length(request) <= SMALL_BODY and (known := recall(request, self.key_header))
        ):
            return None
        self.unchecked = known[1:]
        return known[0]

    def _check_recalled(self) -> None:
        if self.unchecked:
            self.unchecked = ()
            self.identify()

    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        usage = endpoint.reports_usage
        self.caller = (usage and self._recall()) or self.identify()
        self.store = self.caller.store
        limit = settings.RATE_LIMIT_USAGE if usage else settings.RATE_LIMIT_API
        self.limit(f"{self.caller.token_id}:{usage:d}", limit, seconds=1)
        if store_id not in (None, self.store.public_id):
            raise NotFound("store not found: the token belongs to another")
        if endpoint.scope:
            self.require(endpoint.scope)

    def limit(self, key: str, limit: int, seconds: int, kind: str = "StoreResource") -> None:
        allowance = count_request(key, limit, seconds, kind)
        self.headers.update(allowance.headers)
        if allowance.exceeded:
            raise errors.RateLimited(f"too many requests: the limit is {limit} in {seconds} s")

    def serve(self, endpoint: Endpoint, path: dict[str, str]) -> HttpResponseBase:
        check_storable(path)
        self.admit(endpoint, path.pop("store_id", None))
        arguments = path | self.parse(endpoint)
        if endpoint.only_reads or self.request.method == "GET":
            return self.read(endpoint, arguments)
        key = self.idempotency_key(arguments.get("body"))
        if key is None:
            reply = self.write(endpoint, arguments)
            self._check_recalled()
            return self.respond(reply)
        return self.respond(self.write_once(endpoint, arguments, key))

    def parse(self, endpoint: Endpoint) -> dict[str, Any]:
        parsed = {}
        if endpoint.query:
            parsed["query"] = decode_query(self.request.query_params.dict(), endpoint.query)
        if endpoint.body:
            parsed["body"] = self.decode(self.raw_body, endpoint.body)
        elif self.request.method != "GET":
            decode_body(self.raw_body, Body)  # Refuses any field, which would otherwise be ignored.
        return parsed

    def read(self, endpoint: Endpoint, arguments: dict[str, Any]) -> HttpResponseBase:
        with snapshot():
            answer = self.call(endpoint, arguments)
        if isinstance(answer, HttpResponseBase):
            return answer
        return self.respond(Reply(endpoint.status, encode(self.envelope(answer))))

    def write(self, endpoint: Endpoint, arguments: dict[str, Any]) -> Reply:
        try:
            if endpoint.reports_usage:
                answer = self.call(endpoint, arguments)
            else:
                with nullcontext() if endpoint.calls_gateway else transaction.atomic(), watching() as changes:
                    answer = self.call(endpoint, arguments)
                    self.audit(endpoint, arguments.get("body"), answer, changes)
        except Refusal as refusal:
            return self.refuse(refusal)
        return Reply(endpoint.status, encode(self.envelope(answer)), needs=self.used_scopes)

    def write_once(self, endpoint: Endpoint, arguments: dict[str, Any], key: str) -> Reply:
        if not (self.shortest_key <= len(key) <= 255 and key.isprintable()):
            raise errors.Malformed(
                f"must be {self.shortest_key} to 255 printable characters", "idempotency-key"
            )
        route = f"{self.request.method} {self.request.path_info[:512]}"
        write, held = partial(self.write, endpoint, arguments), self.caller.scopes
        return run_once(
            self.store, route, key, self.raw_body, write, atomic=not endpoint.calls_gateway, scopes=held
        )

    def call(self, endpoint: Endpoint, arguments: dict[str, Any]) -> Any:
        try:
            return endpoint.handler(self, **arguments)
        except Refusal as refusal:
            refusal.field = refusal.field and self.wire_name(refusal.field)
            raise

    def audit(
        self, endpoint: Endpoint, body: msgspec.Struct | None, answer: Any, changes: Sequence[Change] = ()
    ) -> None:
        if endpoint.scope and not endpoint.reports_usage:
            record_change(
                self.store.pk,
                actor=f"token {self.caller.token_name} ({self.caller.token_id})",
                action=f"{self.request.method} {self.request.path_info.split(self.store.public_id)[-1]}",
                target=getattr(answer, "id", ""),
                details=given(body) if body else {},
                changes=changes,
            )

    def refuse(self, refusal: Refusal) -> Reply:
        status = next(self.statuses[kind] for kind in type(refusal).__mro__ if kind in self.statuses)
        return Reply(status, encode(self.error_body(refusal, status)))

    def respond(self, reply: Reply) -> HttpResponse:
        content_type = self.error_content_type if reply.status >= 400 else "application/json"
        response = HttpResponse(reply.content, status=reply.status, content_type=content_type)
        if reply.replayed:
            response["Idempotent-Replay"] = "true"
        return response

    def handle_exception(self, exc: Exception) -> Any:
        try:
            if isinstance(exc, Refusal):
                self._check_recalled()
        except (errors.Unauthenticated, OperationalError, InterfaceError) as first:
            exc = first
        if isinstance(exc, errors.Unauthenticated):
            self.headers["WWW-Authenticate"] = "Bearer"
        elif isinstance(exc, exceptions.MethodNotAllowed):
            exc = errors.WrongMethod(f"this route does not take {self.request.method}")
        elif isinstance(exc, TooManyFieldsSent):
            exc = errors.Malformed(
                f"the query has more than {settings.DATA_UPLOAD_MAX_NUMBER_FIELDS} parameters"
            )
        elif isinstance(exc, OperationalError | InterfaceError):
            logger.error("The database is unavailable: %s", exc)
            self.headers["Retry-After"] = "1"
            exc = errors.Unavailable("the database is unavailable; send the request again")
        if not isinstance(exc, Refusal):
            logger.exception("%s %s failed", self.request.method, self.request.path)
            exc = errors.Fault("an internal error; the server's log has it under this request's id")
        return self.respond(self.refuse(exc))

    def finalize_response(self, request: Request, response: Any, *args: Any, **kwargs: Any) -> Any:
        """A refusal's traceback holds the view, so the body would otherwise wait for the collector."""
        for name in ("sent_body", "raw_body"):
            vars(self).pop(name, None)
        return super().finalize_response(request, response, *args, **kwargs)


def unknown_route(api: type[ApiView]) -> Any:
    """A view that answers 404 in the API's own shape."""

    def initial(self: ApiView, request: Request, *args: Any, **kwargs: Any) -> None:
        raise NotFound("no such route")

    view: type[ApiView] = type("UnknownRoute", (api,), {"initial": initial, "schema": None})
    return view.as_view()
