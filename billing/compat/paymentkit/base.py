from collections.abc import Callable
from http import HTTPStatus
from typing import Annotated, Generic, Literal, Self, TypeVar

from django.db import models
from msgspec import Meta, field

from catalog.foundation.refusals import Conflict, Invalid, Refusal
from catalog.stores.api.errors import KeyReused, Malformed
from catalog.stores.api.types import Answer, Query
from catalog.stores.api.views import STATUSES, ApiView
from usage.ingest.decoding import tidy_metadata

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)


class LooseMetadata(dict[str, str]):
    """Numbers and booleans are kept as text."""

    schema = {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}}

    @classmethod
    def read(cls, value: object) -> Self:
        if not isinstance(value, dict):
            raise Invalid("must be an object")
        return cls(tidy_metadata(value))


class FieldError(Answer):
    loc: list[str]
    msg: str
    type: str = "value_error"


class Problem(Answer):
    type: str = "about:blank"
    title: str
    status: int
    detail: str | list[FieldError]
    request_id: str


class Listing(Answer, Generic[T]):
    items: list[T]
    total: int
    has_more: bool


class ListQuery(Query):
    limit: Annotated[int, Meta(ge=1, le=100)] = 50
    offset: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 0
    sort_by: Literal["created_at"] = field(name="sortBy", default="created_at")
    sort_order: Literal["1", "-1"] = field(name="sortOrder", default="-1")
    # Ignoring a filter would hand back rows that the caller meant to leave out.
    filter: Annotated[str, Meta(max_length=0)] = ""
    search: Annotated[str, Meta(max_length=0)] = ""


def listing(rows: models.QuerySet[M], query: ListQuery, present: Callable[[M], T]) -> Listing[T]:
    total, end = rows.count(), query.offset + query.limit
    rows = rows.order_by("pk" if query.sort_order == "1" else "-pk")
    return Listing(
        items=[present(row) for row in rows[query.offset : end]], total=total, has_more=end < total
    )


class PaymentKitView(ApiView):
    api_name = "PaymentKit"
    # Its client sends a request again after a 409, and reads a 422's detail as a list.
    statuses = {**STATUSES, Invalid: 422, Malformed: 422, KeyReused: 422, Conflict: 400}
    error_type = Problem

    def error_body(self, refusal: Refusal, status: int) -> Problem:
        place = [
            "query" if self.request.method == "GET" else "body",
            *filter(None, (refusal.field or "").split(".")),
        ]
        return Problem(
            title=HTTPStatus(status).phrase,
            status=status,
            detail=[FieldError(loc=place, msg=str(refusal))] if status == 422 else str(refusal),
            request_id=self.request.META["REQUEST_ID"],
        )
