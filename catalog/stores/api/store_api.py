"""The Store API's envelope, errors and paging."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Generic, Literal, TypeVar

from django.db import models
from msgspec import Meta

from catalog.foundation.refusals import Refusal
from catalog.stores.api.errors import Unprocessable
from catalog.stores.api.types import Answer, CamelAnswer, Query
from catalog.stores.api.views import STATUSES, ApiView

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)

VERSION = "2026/12/20-v2"


class Success(Answer, Generic[T]):
    ok: bool = True
    data: T


class Failure(Answer):
    ok: bool = False
    error: str


class Deleted(Answer):
    deleted: bool = True


class Items(Answer, Generic[T]):
    items: list[T]


class Pagination(CamelAnswer):
    page: int
    limit: int
    total: int
    total_pages: int


class Page(Answer, Generic[T]):
    items: list[T]
    pagination: Pagination


class PageQuery(Query):
    page: Annotated[int, Meta(ge=1, le=1_000_000_000)] = 1
    limit: Annotated[int, Meta(ge=1, le=100)] = 25


Direction = Literal["asc", "desc"]


def paginate(
    rows: models.QuerySet[M], query: PageQuery, present: Callable[[M], T], total: int | None = None
) -> Page[T]:
    total = rows.count() if total is None else total
    start = (query.page - 1) * query.limit
    rows = rows if rows.ordered else rows.order_by("-pk")
    return Page(
        items=[present(row) for row in rows[start : start + query.limit]],
        pagination=Pagination(
            page=query.page, limit=query.limit, total=total, total_pages=-(-total // query.limit)
        ),
    )


def sort(rows: models.QuerySet[M], column: str, direction: Direction) -> models.QuerySet[M]:
    sign = "-" if direction == "desc" else ""
    return rows.order_by(f"{sign}{column}", f"{sign}pk")


class StoreApiView(ApiView):
    api_name = "Store API"
    statuses = {**STATUSES, Unprocessable: 422}
    error_type = Failure
    shortest_key = 8

    @property
    def default_response_headers(self) -> dict[str, str]:
        return {**super().default_response_headers, "X-Version": VERSION}

    def envelope(self, answer: Any) -> Success[Any]:
        return Success(data=answer)

    def error_body(self, refusal: Refusal, status: int) -> Failure:
        return Failure(error=str(refusal))

    def wire_name(self, field: str) -> str:
        return self.field_names.get(field) or re.sub("_(.)", lambda match: match[1].upper(), field)


class SnakeCaseView(StoreApiView):
    """The usage and checkout routes, whose requests are snake_case."""

    def wire_name(self, field: str) -> str:
        return self.field_names.get(field, field)
