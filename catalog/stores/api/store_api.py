"""The Store API's envelope, errors and paging."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
from django.db import models
from msgspec import Meta

from catalog.foundation.formats.times import check_range
from catalog.foundation.refusals import Refusal
from catalog.stores.api.cursors import after_cursor, cursor_at
from catalog.stores.api.errors import Unprocessable
from catalog.stores.api.types import Answer, CamelAnswer, Moment, Query
from catalog.stores.api.views import STATUSES, ApiView

T = TypeVar("T")
M = TypeVar("M", bound=models.Model)

VERSION = "2026/12/20-v2"


class Success(Answer, Generic[T]):
    """The envelope of every successful answer."""

    ok: bool = True
    """Always true."""
    data: T
    """The answer itself."""


class Failure(Answer):
    """The body of every error."""

    ok: bool = False
    """Always false."""
    error: str
    """The cause in English, with the name of the field if one is at fault."""


class Deleted(Answer):
    deleted: bool = True
    """Always true."""


class Items(Answer, Generic[T]):
    """A complete list, which is short enough to need no paging."""

    items: list[T]


class Pagination(CamelAnswer):
    """A page's place in its list."""

    page: int
    """The page number that was asked for. It has no meaning when a `cursor` was sent."""
    limit: int
    """The most items that a page can have."""
    total: int
    """How many items match, over all pages."""
    total_pages: int
    """How many pages the matching items fill."""
    next_cursor: str | None = None
    """The value to send as `cursor` for the next page. It is null on the last page."""


class Page(Answer, Generic[T]):
    """One page of a list."""

    items: list[T]
    pagination: Pagination


class PageQuery(Query):
    """The query parameters of every paged list."""

    page: Annotated[int, Meta(ge=1, le=1_000_000_000)] = 1
    """The number of the page, from 1. Rows that are added meanwhile shift the pages, so prefer `cursor`."""
    limit: Annotated[int, Meta(ge=1, le=100)] = 25
    """The most items to return."""
    cursor: Annotated[str, Meta(max_length=4000)] = ""
    """The previous page's `nextCursor`. It replaces `page`. Keep the same filters and order."""


class DatedQuery(PageQuery):
    """The query parameters of a list that can be narrowed by when its items were created."""

    start: Moment | None = msgspec.field(name="from", default=None)
    """Lists only what was created at or after this time. A date means its midnight in UTC."""
    end: Moment | None = msgspec.field(name="to", default=None)
    """Lists only what was created before this time. A date means its midnight in UTC."""

    def within(self, column: str) -> models.Q:
        """Returns the filter that keeps rows whose `column` is between `from` and `to`."""
        check_range(self.start, self.end)
        bounds = {f"{column}__gte": self.start, f"{column}__lt": self.end}
        return models.Q(**{lookup: moment for lookup, moment in bounds.items() if moment})


Direction = Literal["asc", "desc"]


def paginate(
    rows: models.QuerySet[M], query: PageQuery, present: Callable[[M], T], total: int | None = None
) -> Page[T]:
    """Returns the page of `rows` that the query asks for, each turned into an answer by `present`.

    Unordered rows are listed newest first. Pass `total` if it is known more cheaply than by counting.
    """
    total = rows.count() if total is None else total
    rows = rows if rows.ordered else rows.order_by("-pk")
    start = 0 if query.cursor else (query.page - 1) * query.limit
    remaining = after_cursor(rows, query.cursor) if query.cursor else rows
    # One extra row tells whether there is a next page.
    found = list(remaining[start : start + query.limit + 1])
    shown, has_more = found[: query.limit], len(found) > query.limit
    pagination = Pagination(
        page=query.page,
        limit=query.limit,
        total=total,
        total_pages=-(-total // query.limit),
        next_cursor=cursor_at(rows, shown[-1]) if has_more else None,
    )
    return Page(items=[present(row) for row in shown], pagination=pagination)


def sort(rows: models.QuerySet[M], column: str, direction: Direction) -> models.QuerySet[M]:
    """Orders `rows` by one column, and then by primary key so that a cursor has no ties."""
    sign = "-" if direction == "desc" else ""
    return rows.order_by(f"{sign}{column}", f"{sign}pk")


class StoreApiView(ApiView):
    """The base view of the Store API: the `{ok, data}` envelope, and camelCase field names in errors."""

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
    """The base view of the routes whose requests are in snake_case, such as usage and checkout."""

    def wire_name(self, field: str) -> str:
        return self.field_names.get(field, field)
