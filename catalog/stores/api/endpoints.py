"""Declares a route from its handler's signature, which also gives the OpenAPI file its shapes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_type_hints

from catalog.stores.tokens import Scope


@dataclass(frozen=True)
class Endpoint:
    handler: Callable[..., Any]
    scope: Scope | None
    status: int
    # Such a handler runs its own transactions, and calls the gateway between them.
    calls_gateway: bool
    body: Any
    query: Any
    answer: Any

    @property
    def reports_usage(self) -> bool:
        return self.scope is Scope.USAGE_WRITE

    @property
    def only_reads(self) -> bool:
        """True of every GET, and of a POST that previews or simulates."""
        return self.scope is not None and self.scope.endswith("_READ")


def endpoint(
    scope: Scope | None, *, status: int = 200, calls_gateway: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """The handler takes the path's parameters, and `body` or `query` parsed as their annotations say."""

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
