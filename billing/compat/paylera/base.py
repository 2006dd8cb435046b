"""The error format, paging and base view that all of Paylera's routes share."""

from collections.abc import Callable
from http import HTTPStatus
from typing import Annotated, Generic, TypeVar

from django.db import models
from msgspec import UNSET, Meta, UnsetType

from catalog.foundation.refusals import Conflict, Forbidden, Invalid, NotFound, Refusal, WrongState
from catalog.stores.api import errors
from catalog.stores.api.types import Answer, Id, Query
from catalog.stores.api.views import STATUSES, ApiView

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)

# Paylera's `problem` code for each class of error. A subclass gets its nearest parent's code.
ERROR_CODES: dict[type[Refusal], str] = {
    Refusal: "request.malformed",
    Invalid: "validation.failed",
    NotFound: "resource.not_found",
    Conflict: "resource.conflict",
    WrongState: "state.conflict",
    Forbidden: "auth.insufficient_scope",
    errors.Unauthenticated: "auth.invalid_key",
    errors.KeyReused: "idempotency.body_mismatch",
    errors.TooLarge: "request.too_large",
    errors.RateLimited: "rate_limit.exceeded",
    errors.Unavailable: "service.unavailable",
    errors.InternalError: "service.error",
}


class FieldError(Answer):
    """One invalid field of a request."""

    field: str
    """The path to the field."""
    message: str
    """What is wrong with the field."""


class Problem(Answer):
    """An error."""

    type: str = "about:blank"
    """Always `about:blank`."""
    title: str
    """The name of the HTTP status."""
    status: int
    """The HTTP status code."""
    detail: str
    """What went wrong, in words."""
    instance: str
    """The path that was requested."""
    problem: str
    """A code for programs to act on, such as `validation.failed` or `resource.not_found`."""
    trace_id: str
    """The id under which the server's log has this request."""
    errors: list[FieldError] | UnsetType = UNSET
    """The field at fault. It is left out if the error is not about one field."""


class Listing(Answer, Generic[T]):
    """One page of a list, newest first."""

    data: list[T]
    """The objects on this page."""
    has_more: bool
    """True if there are more objects after this page."""
    next_cursor: str | None
    """The `cursor` to send for the next page, or null on the last page."""


class ListQuery(Query):
    limit: Annotated[int, Meta(ge=1, le=100)] = 25
    """The most objects to return."""
    cursor: Id | None = None
    """The `next_cursor` of the previous page. Leave it out for the first page."""


def paginate(rows: models.QuerySet[M], query: ListQuery, present: Callable[[M], T]) -> Listing[T]:
    """Returns one page of `rows`, newest first. The cursor is the id of the last row on the previous page."""
    if query.cursor:
        last = rows.model._default_manager.filter(public_id=query.cursor).first()
        if last is None:
            raise Invalid("is not one that this list gave", "cursor")
        rows = rows.filter(pk__lt=last.pk)
    found = list(rows.order_by("-pk")[: query.limit + 1])
    page, more = found[: query.limit], len(found) > query.limit
    return Listing(
        data=[present(row) for row in page],
        has_more=more,
        next_cursor=vars(page[-1])["public_id"] if more else None,
    )


class PayleraView(ApiView):
    """The base of Paylera's routes, which gives errors in Paylera's format."""

    api_name = "Paylera"
    statuses = {**STATUSES, Invalid: 422, WrongState: 409}
    error_type = Problem
    error_content_type = "application/problem+json"

    def error_body(self, refusal: Refusal, status: int) -> Problem:
        return Problem(
            title=HTTPStatus(status).phrase,
            status=status,
            detail=str(refusal),
            instance=self.request._request.get_full_path().partition("?")[0],
            problem=next(ERROR_CODES[kind] for kind in type(refusal).__mro__ if kind in ERROR_CODES),
            trace_id=self.request.META["REQUEST_ID"],
            errors=[FieldError(field=refusal.field, message=refusal.message)] if refusal.field else UNSET,
        )
