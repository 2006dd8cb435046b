"""The error format, paging and base view that all of PaymentKit's routes share."""

from collections.abc import Callable
from http import HTTPStatus
from typing import Annotated, Generic, Literal, Self, TypeVar

from django.db import models
from msgspec import Meta, field

from catalog.foundation.refusals import Conflict, Invalid, Refusal
from catalog.stores.api.errors import KeyReused, Malformed
from catalog.stores.api.types import Answer, Query
from catalog.stores.api.views import STATUSES, ApiView
from usage.ingest.decoding import normalize_metadata

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)


class LooseMetadata(dict[str, str]):
    """Metadata in a request that may have numbers and booleans as values. They are stored as text."""

    schema = {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}}

    @classmethod
    def read(cls, value: object) -> Self:
        if not isinstance(value, dict):
            raise Invalid("must be an object")
        return cls(normalize_metadata(value))


class FieldError(Answer):
    """One invalid part of a request."""

    loc: list[str]
    """Where the fault is: `body` or `query`, followed by the path to the field."""
    msg: str
    """What is wrong, in words."""
    type: str = "value_error"
    """Always `value_error`."""


class Problem(Answer):
    """An error."""

    type: str = "about:blank"
    """Always `about:blank`."""
    title: str
    """The name of the HTTP status."""
    status: int
    """The HTTP status code."""
    detail: str | list[FieldError]
    """What went wrong. It is a list with one entry if the status is 422, and otherwise a sentence."""
    request_id: str
    """The id under which the server's log has this request."""


class Listing(Answer, Generic[T]):
    """One page of a list."""

    items: list[T]
    """The objects on this page."""
    total: int
    """How many objects there are on all pages together."""
    has_more: bool
    """True if there are more objects after this page."""


class ListQuery(Query):
    limit: Annotated[int, Meta(ge=1, le=100)] = 50
    """The most objects to return."""
    offset: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 0
    """How many objects to skip."""
    sort_by: Literal["created_at"] = field(name="sortBy", default="created_at")
    """The field to sort by. Only `created_at` is supported."""
    sort_order: Literal["1", "-1"] = field(name="sortOrder", default="-1")
    """The order of the list: `1` for oldest first, or `-1` for newest first."""
    filter: Annotated[str, Meta(max_length=0)] = ""
    """Not supported. A filter is refused, since ignoring it would return objects that you meant to leave out.
    """
    search: Annotated[str, Meta(max_length=0)] = ""
    """Not supported on this list. Only an empty value is accepted."""


def paginate(rows: models.QuerySet[M], query: ListQuery, present: Callable[[M], T]) -> Listing[T]:
    """Returns the page of `rows` that the query asks for, with each row converted by `present`."""
    total, end = rows.count(), query.offset + query.limit
    rows = rows.order_by("pk" if query.sort_order == "1" else "-pk")
    return Listing(
        items=[present(row) for row in rows[query.offset : end]], total=total, has_more=end < total
    )


class PaymentKitView(ApiView):
    """The base of PaymentKit's routes, which gives errors in PaymentKit's format."""

    api_name = "PaymentKit"
    # A conflict is a 400, because PaymentKit's client would send the request again after a 409.
    statuses = {**STATUSES, Invalid: 422, Malformed: 422, KeyReused: 422, Conflict: 400}
    error_type = Problem

    def error_body(self, refusal: Refusal, status: int) -> Problem:
        detail: str | list[FieldError] = str(refusal)
        if status == 422:  # PaymentKit's client reads the detail of a 422 as a list.
            request_part = "query" if self.request.method == "GET" else "body"
            field_path = filter(None, (refusal.field or "").split("."))
            detail = [FieldError(loc=[request_part, *field_path], msg=str(refusal))]
        return Problem(
            title=HTTPStatus(status).phrase,
            status=status,
            detail=detail,
            request_id=self.request.META["REQUEST_ID"],
        )
