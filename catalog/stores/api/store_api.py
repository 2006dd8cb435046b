"""The Store API's envelope, errors and paging."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
from django.db import models
from msgspec import Meta

from catalog.foundation.refusals import Refusal
from catalog.foundation.times import check_range
from catalog.stores.api.cursors import after_cursor, cursor_at
from catalog.stores.api.errors import Unprocessable
from catalog.stores.api.types import Answer, CamelAnswer, Moment, Query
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
    next_cursor: Annotated[str | None, Meta(description="Send it as `cursor`. Null on the last page.")] = None


class Page(Answer, Generic[T]):
    items: list[T]
    pagination: Pagination


class PageQuery(Query):
    page: Annotated[int, Meta(ge=1, le=1_000_000_000)] = 1
    limit: Annotated[int, Meta(ge=1, le=100)] = 25
    cursor: Annotated[str, Meta(max_length=4000, description="A `nextCursor`, instead of `page`.")] = ""


class DatedQuery(PageQuery):
    start: Annotated[Moment, Meta(description="Included.")] | None = msgspec.field(name="from", default=None)
    end: Annotated[Moment, Meta(description="Excluded.")] | None = msgspec.field(name="to", default=None)

    def within(self, column: str) -> models.Q:
        check_range(self.start, self.end)
        bounds = {f"{column}__gte": self.start, f"{column}__lt": self.end}
        return models.Q(**{lookup: moment for lookup, moment in bounds.items() if moment})


Direction = Literal["asc", "desc"]


def paginate(
    rows: models.QuerySet[M], query: PageQuery, present: Callable[[M], T], total: int | None = None
) -> Page[T]:
    total = rows.count() if total is None else total
    rows = rows if rows.ordered else rows.order_by("-pk")
    start = 0 if query.cursor else (query.page - 1) * query.limit
    found = list(
        (after_cursor(rows, query.cursor) if query.cursor else rows)[start : start + query.limit + 1]
    )
    shown = found[: query.limit]
    pagination = Pagination(
        page=query.page,
        limit=query.limit,
        total=total,
        total_pages=-(-total // query.limit),
        next_cursor=cursor_at(rows, shown[-1]) if found[query.limit :] else None,
    )
    return Page(items=[present(row) for row in shown], pagination=pagination)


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
