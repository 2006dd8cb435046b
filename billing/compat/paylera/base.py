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

CODES: dict[type[Refusal], str] = {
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
    errors.Fault: "service.error",
}


class FieldError(Answer):
    field: str
    message: str


class Problem(Answer):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    instance: str
    problem: str
    trace_id: str
    errors: list[FieldError] | UnsetType = UNSET


class Listing(Answer, Generic[T]):
    data: list[T]
    has_more: bool
    next_cursor: str | None


class ListQuery(Query):
    limit: Annotated[int, Meta(ge=1, le=100)] = 25
    cursor: Id | None = None


def listing(rows: models.QuerySet[M], query: ListQuery, present: Callable[[M], T]) -> Listing[T]:
    """Newest first. The cursor is the id of the last row that the caller has."""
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
            problem=next(CODES[kind] for kind in type(refusal).__mro__ if kind in CODES),
            trace_id=self.request.META["REQUEST_ID"],
            errors=[FieldError(field=refusal.field, message=refusal.message)] if refusal.field else UNSET,
        )
