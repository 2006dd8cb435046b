from collections.abc import Callable
from typing import Annotated, Generic, Literal, TypeVar

from django.db import models
from msgspec import Meta

from catalog.foundation.refusals import Refusal
from catalog.stores.api.types import Answer, Query
from catalog.stores.api.views import ApiView

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)

CODES = {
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
    code: str
    message: str
    details: dict[str, str] | None


class Paging(Answer):
    page: int
    limit: int
    total: int


class Listing(Answer, Generic[T]):
    data: list[T]
    meta: Paging


class ListQuery(Query):
    page: Annotated[int, Meta(ge=0, le=1_000_000_000)] = 0
    limit: Annotated[int, Meta(ge=1, le=100)] = 10
    sort_by: Literal["created_at"] = "created_at"
    sort_order: Literal["asc", "desc"] = "desc"


def listing(rows: models.QuerySet[M], query: ListQuery, present: Callable[[M], T]) -> Listing[T]:
    start = query.page * query.limit
    order = "pk" if query.sort_order == "asc" else "-pk"
    return Listing(
        data=[present(row) for row in rows.order_by(order)[start : start + query.limit]],
        meta=Paging(page=query.page, limit=query.limit, total=rows.count()),
    )


class GetPaidHqView(ApiView):
    api_name = "GetPaidHQ"
    error_type = Error
    key_header = "x-api-key"

    def error_body(self, refusal: Refusal, status: int) -> Error:
        details = {refusal.field: refusal.message} if refusal.field else None
        return Error(code=CODES.get(status, "bad_request"), message=str(refusal), details=details)
