"""Declares a route from its handler's signature. The OpenAPI file is built from the same declaration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_type_hints

from catalog.stores.tokens import Scope


@dataclass(frozen=True)
class Endpoint:
    """One HTTP method of one route, as declared with `@endpoint`."""

    handler: Callable[..., Any]
    # The scope that a token needs, or None for a route that needs no token.
    scope: Scope | None
    # The HTTP status of a success.
    status: int
    # If true, the view opens no transaction: the handler runs its own, and calls the gateway between them.
    calls_gateway: bool
    # The types of the body, the query and the answer. The first two are None if the handler takes none.
    body: Any
    query: Any
    answer: Any

    @property
    def reports_usage(self) -> bool:
        return self.scope is Scope.USAGE_WRITE

    @property
    def only_reads(self) -> bool:
        """Returns whether the route needs only a read scope, as a POST that previews or simulates does."""
        return self.scope is not None and self.scope.endswith("_READ")


def endpoint(
    scope: Scope | None, *, status: int = 200, calls_gateway: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Turns a view's `get`, `post` or other method into a route's handler.

    The handler receives the path's parameters, and a `body` or `query` that has been parsed into its
    annotated type. Its docstring is published in the OpenAPI file, with the first line as the summary.
    """

    def declare(handler: Callable[..., Any]) -> Any:
        hints = get_type_hints(handler, include_extras=True)
        declared = Endpoint(
            handler, scope, status, calls_gateway, hints.get("body"), hints.get("query"), hints["return"]
        )

        def method(view: Any, request: Any, **path: str) -> Any:
            return view.serve(declared, path)

        method.__doc__ = handler.__doc__
        method.endpoint = declared  # type: ignore[attr-defined]
        return method

    return declare
