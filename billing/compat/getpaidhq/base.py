"""The error format, paging and base view that all of GetPaidHQ's routes share."""

from collections.abc import Callable
from typing import Annotated, Generic, Literal, TypeVar

from django.db import models
from msgspec import Meta

from catalog.foundation.refusals import Refusal
from catalog.stores.api.types import Answer, Query
from catalog.stores.api.views import ApiView

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)

# GetPaidHQ's error code for each HTTP status. Any other status has the code `bad_request`.
ERROR_CODES = {
    401: "auth_error",
    403: "forbidden",
    404: "not_found",
    409: "conflict",
    422: "validation_error",
    429: "rate_limit_exceeded",
    500: "internal_error",
    503: "internal_error",
}


class Error(Answer):
    """An error."""

    code: str
    """A code for programs to act on, such as `bad_request`, `auth_error` or `not_found`."""
    message: str
    """What went wrong, in words."""
    details: dict[str, str] | None
    """The name of the field at fault, with what is wrong with it. It is null if the error is not about one
    field.
    """


class Paging(Answer):
    """The position of a page in its list."""

    page: int
    """The number of this page, counting from 0."""
    limit: int
    """The most objects on one page."""
    total: int
    """How many objects there are on all pages together."""


class Listing(Answer, Generic[T]):
    """One page of a list."""

    data: list[T]
    """The objects on this page."""
    meta: Paging
    """The position of this page in the list."""


class ListQuery(Query):
    page: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 0
    """The number of the page to return, counting from 0."""
    limit: Annotated[int, Meta(ge=1, le=100)] = 10
    """The most objects on one page."""
    sort_by: Literal["created_at"] = "created_at"
    """The field to sort by. Only `created_at` is supported."""
    sort_order: Literal["asc", "desc"] = "desc"
    """The order of the list: `asc` for oldest first, or `desc` for newest first."""


def paginate(rows: models.QuerySet[M], query: ListQuery, present: Callable[[M], T]) -> Listing[T]:
    """Returns the page of `rows` that the query asks for, with each row converted by `present`."""
    start = query.page * query.limit
    order = "pk" if query.sort_order == "asc" else "-pk"
    return Listing(
        data=[present(row) for row in rows.order_by(order)[start : start + query.limit]],
        meta=Paging(page=query.page, limit=query.limit, total=rows.count()),
    )


class GetPaidHqView(ApiView):
    """The base of GetPaidHQ's routes, which accepts its `x-api-key` header and gives errors in its format."""

    api_name = "GetPaidHQ"
    error_type = Error
    key_header = "x-api-key"

    def error_body(self, refusal: Refusal, status: int) -> Error:
        details = {refusal.field: refusal.message} if refusal.field else None
        return Error(code=ERROR_CODES.get(status, "bad_request"), message=str(refusal), details=details)
