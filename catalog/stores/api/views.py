"""The base view of all four APIs. Each API subclasses it to supply its envelope, errors and field names."""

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

from catalog.foundation.changes import Change, collect_changes
from catalog.foundation.database.snapshots import snapshot
from catalog.foundation.refusals import Conflict, Forbidden, NotFound, Refusal
from catalog.stores.api import errors
from catalog.stores.api.authentication import Caller, authenticate, cached_caller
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

# A usage report of up to this many bytes may be read before its cached token has been verified.
SMALL_BODY = 64 * 1024
_NEGOTIATOR = DefaultContentNegotiation()

# A decimal goes out as a JSON number only where a vendor's shape has one, and then with its exact digits.
encode = msgspec.json.Encoder(decimal_format="number").encode

# The HTTP statuses that all four APIs share. Each API may add its own for bad input and for a wrong state.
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
    errors.InternalError: 500,
    errors.Unavailable: 503,
}


class ApiView(APIView):
    """Serves one route: authenticates, limits, parses, calls the handler, and encodes its answer or
    refusal.
    """

    authentication_classes = ()
    permission_classes = ()
    parser_classes = renderer_classes = ()
    http_method_names = ["get", "post", "put", "patch", "delete"]

    api_name: ClassVar[str]
    statuses: ClassVar[dict[type[Refusal], int]] = STATUSES
    error_type: ClassVar[type[msgspec.Struct]]
    error_content_type: ClassVar[str] = "application/json"
    # A header that may carry the token instead of `Authorization`, such as `x-api-key`.
    key_header: ClassVar[str | None] = None
    # The least length of an idempotency key.
    shortest_key: ClassVar[int] = 1
    # Maps a field's name in an action's refusal to its name in this route's request, where the two differ.
    field_names: ClassVar[dict[str, str]] = {}
    decode: Callable[[bytes, Any], Any] = staticmethod(decode_body)

    largest_body: ClassVar[int | None] = None

    caller: Caller
    store: Store
    # The scopes that this request has needed. An idempotent replay of its answer needs the same ones.
    used_scopes: Collection[str] = ()
    # The secret's hash, if the token came from the cache and has not been checked against the database yet.
    # No answer is sent until it has been.
    unchecked: Sequence[str] = ()

    # This is Django's `cached_property`. The standard library's takes one lock for all instances, so one
    # slow sender would block every other thread.
    @cached_property
    def sent_body(self) -> bytes:
        return read_as_sent(self.request._request, self.largest_body)

    @cached_property
    def raw_body(self) -> bytes:
        return unpack(self.request._request, self.sent_body, self.largest_body)

    # Hooks that each API overrides

    def envelope(self, answer: Any) -> Any:
        """Wraps a handler's answer as this API sends it."""
        return answer

    def error_body(self, refusal: Refusal, status: int) -> msgspec.Struct:
        raise NotImplementedError

    def wire_name(self, field: str) -> str:
        """Returns what the request calls a field that an action has named in a refusal."""
        return self.field_names.get(field, field)

    def idempotency_key(self, body: Any) -> str | None:
        return self.request._request.META.get("HTTP_IDEMPOTENCY_KEY")

    # Helpers for handlers

    def find(self, rows: models.QuerySet[M] | models.Manager[M], public_id: str) -> M:
        """Returns this store's row with that public id. Another store's row is a 404, as if it did
        not exist.
        """
        check_storable(public_id, "an id")
        row = rows.filter(store=self.store, public_id=public_id).first()
        if row is None:
            raise NotFound(f"{rows.model._meta.verbose_name} '{public_id[:64]}' not found")
        return row

    def require(self, scope: Scope) -> None:
        """Refuses the request unless its token has `scope`, and records that the scope was needed."""
        if scope not in self.caller.scopes:
            raise Forbidden(f"the token lacks the scope {scope}")
        self.used_scopes = {*self.used_scopes, scope}

    # The steps of serving a request, in order

    def setup(self, request: HttpRequest, *args: Any, **kwargs: Any) -> None:
        """Replaces Django's `setup`, which makes the view refer to itself.

        DRF's `initialize_request`, replaced below, does the same. Such a cycle would leave every request for
        the garbage collector to free.
        """
        self.request, self.args, self.kwargs = request, args, kwargs  # type: ignore[assignment]

    def initialize_request(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Request:
        return Request(request, negotiator=_NEGOTIATOR)

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        """Skips DRF's content negotiation and checks. Every API speaks JSON, whatever the headers ask for."""

    def authenticate_caller(self) -> Caller:
        """Authenticates the token against the database.

        The body is read only to check an HMAC signature, which may be of the body as sent or as unpacked.
        """
        forms = (getattr(self, form) for form in ("sent_body", "raw_body"))
        return authenticate(self.request._request, forms, self.key_header)

    def _cached_caller(self) -> Caller | None:
        """Returns the caller from the token cache, if this is a small, plain usage report.

        Ingest then verifies the token in the transaction that stores the events, which saves a query. A
        large, compressed or idempotent request gets None, so that its token is verified before its body is
        read.
        """
        request = self.request._request
        plain = "HTTP_CONTENT_ENCODING" not in request.META and "HTTP_IDEMPOTENCY_KEY" not in request.META
        if not (plain and 0 < stated_length(request) <= SMALL_BODY):
            return None
        known = cached_caller(request, self.key_header)
        if known is None:
            return None
        caller, secret_hash = known
        self.unchecked = (secret_hash,)
        return caller

    def _verify_cached_token(self) -> None:
        """Checks the token against the database, if it came from the cache and ingest has not checked it."""
        if self.unchecked:
            self.unchecked = ()
            self.authenticate_caller()

    def admit(self, endpoint: Endpoint, store_id: str | None) -> None:
        """Authenticates the request, and checks its rate limit, its store and its scope."""
        usage = endpoint.reports_usage
        cached = self._cached_caller() if usage else None
        self.caller = cached or self.authenticate_caller()
        self.store = self.caller.store
        limit = settings.RATE_LIMIT_USAGE if usage else settings.RATE_LIMIT_API
        self.enforce_rate_limit(f"{self.caller.token_id}:{usage:d}", limit, seconds=1)
        if store_id not in (None, self.store.public_id):
            raise NotFound("store not found: the token belongs to another")
        if endpoint.scope:
            self.require(endpoint.scope)

    def enforce_rate_limit(self, key: str, limit: int, seconds: int, kind: str = "StoreResource") -> None:
        """Counts the request against a rate limit, adds the `X-RateLimit-*` headers, and refuses it
        if over.
        """
        allowance = count_request(key, limit, seconds, kind)
        self.headers.update(allowance.headers)
        if allowance.exceeded:
            raise errors.RateLimited(f"too many requests: the limit is {limit} in {seconds} s")

    def serve(self, endpoint: Endpoint, path: dict[str, str]) -> HttpResponseBase:
        """Handles a request from start to finish. `@endpoint` routes every request here."""
        check_storable(path)
        self.admit(endpoint, path.pop("store_id", None))
        arguments = path | self.parse(endpoint)
        if endpoint.only_reads or self.request.method == "GET":
            return self.read(endpoint, arguments)
        key = self.idempotency_key(arguments.get("body"))
        if key is None:
            reply = self.write(endpoint, arguments)
            self._verify_cached_token()
            return self.respond(reply)
        return self.respond(self.write_idempotently(endpoint, arguments, key))

    def parse(self, endpoint: Endpoint) -> dict[str, Any]:
        """Returns the handler's `query` and `body` arguments, parsed into their types."""
        parsed = {}
        if endpoint.query:
            parsed["query"] = decode_query(self.request.query_params.dict(), endpoint.query)
        if endpoint.body:
            parsed["body"] = self.decode(self.raw_body, endpoint.body)
        elif self.request.method != "GET":
            decode_body(self.raw_body, Body)  # Refuses any field, which would otherwise be ignored.
        return parsed

    def read(self, endpoint: Endpoint, arguments: dict[str, Any]) -> HttpResponseBase:
        """Runs a read-only handler in one database snapshot, so that all of its answer is consistent."""
        with snapshot():
            answer = self.call(endpoint, arguments)
        if isinstance(answer, HttpResponseBase):
            return answer
        return self.respond(Reply(endpoint.status, encode(self.envelope(answer))))

    def write(self, endpoint: Endpoint, arguments: dict[str, Any]) -> Reply:
        """Runs a handler that changes something, and adds an entry to the audit log.

        The handler runs in one transaction, unless it calls a gateway or reports usage. A refusal is returned
        as a `Reply` and not raised, so that it can be stored under an idempotency key.
        """
        try:
            if endpoint.reports_usage:
                answer = self.call(endpoint, arguments)
            else:
                with (
                    nullcontext() if endpoint.calls_gateway else transaction.atomic(),
                    collect_changes() as changes,
                ):
                    answer = self.call(endpoint, arguments)
                    self.audit(endpoint, arguments.get("body"), answer, changes)
        except Refusal as refusal:
            return self.refuse(refusal)
        return Reply(endpoint.status, encode(self.envelope(answer)), needs=self.used_scopes)

    def write_idempotently(self, endpoint: Endpoint, arguments: dict[str, Any], key: str) -> Reply:
        """Runs `write` under an idempotency key, or replays the answer that is stored for the key."""
        if not (self.shortest_key <= len(key) <= 255 and key.isprintable()):
            raise errors.Malformed(
                f"must be {self.shortest_key} to 255 printable characters", "idempotency-key"
            )
        route = f"{self.request.method} {self.request.path_info[:512]}"
        write, scopes = partial(self.write, endpoint, arguments), self.caller.scopes
        return run_once(
            self.store, route, key, self.raw_body, write, atomic=not endpoint.calls_gateway, scopes=scopes
        )

    def call(self, endpoint: Endpoint, arguments: dict[str, Any]) -> Any:
        """Calls the handler, and translates the field in any refusal to its name on the wire."""
        try:
            return endpoint.handler(self, **arguments)
        except Refusal as refusal:
            if refusal.field:
                refusal.field = self.wire_name(refusal.field)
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
        """Turns any exception into an error in this API's format.

        A cached token is verified first, so that a revoked token gets 401 and learns nothing else.
        """
        try:
            if isinstance(exc, Refusal):
                self._verify_cached_token()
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
            exc = errors.InternalError("an internal error; the server's log has it under this request's id")
        return self.respond(self.refuse(exc))

    def finalize_response(self, request: Request, response: Any, *args: Any, **kwargs: Any) -> Any:
        """Frees the request's body at once.

        A refusal's traceback refers to the view, which would keep the body in memory until the next
        collection.
        """
        for name in ("sent_body", "raw_body"):
            vars(self).pop(name, None)
        return super().finalize_response(request, response, *args, **kwargs)


def unknown_route(api: type[ApiView]) -> Any:
    """Returns a view that answers 404 in the given API's error format."""

    def initial(self: ApiView, request: Request, *args: Any, **kwargs: Any) -> None:
        raise NotFound("no such route")

    view: type[ApiView] = type("UnknownRoute", (api,), {"initial": initial, "schema": None})
    return view.as_view()
