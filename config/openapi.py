"""The OpenAPI file, built from the same types that parse the requests and write the answers."""

import json
import re
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec
from django.conf import settings
from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from rest_framework.schemas.generators import EndpointEnumerator

from catalog.stores.api.endpoints import Endpoint
from catalog.stores.api.store_api import StoreApiView, Success
from catalog.stores.api.views import ApiView

FILES = {HttpResponse: "application/pdf", StreamingHttpResponse: "text/csv"}
ABOUT = """Four APIs over one engine. The same tokens and scopes serve all of them.

Amounts are whole minor units unless a field says otherwise. Every path works with a final slash too."""


def operations() -> Iterator[tuple[str, str, type[ApiView], Endpoint]]:
    for path, method, callback in EndpointEnumerator().get_api_endpoints():
        if endpoint := getattr(getattr(callback.cls, method.lower(), None), "endpoint", None):
            yield path, method.lower(), callback.cls, endpoint


class Schemas:
    """Hands out placeholders, and fills them in once every type is known."""

    def __init__(self) -> None:
        self.wanted: list[tuple[Any, dict[str, Any]]] = []

    def of(self, kind: Any) -> dict[str, Any]:
        self.wanted.append((kind, {}))
        return self.wanted[-1][1]

    def resolve(self) -> dict[str, Any]:
        schemas, components = msgspec.json.schema_components(
            [kind for kind, _ in self.wanted],
            schema_hook=lambda kind: vars(kind)["schema"],
            ref_template="#/components/schemas/{name}",
        )
        for (_, placeholder), schema in zip(self.wanted, schemas, strict=True):
            placeholder.update(schema)
        return components


def _parameters(
    path: str, method: str, view: type[ApiView], endpoint: Endpoint, schemas: Schemas
) -> Iterator[dict[str, Any]]:
    for name in re.findall(r"{(\w+)}", path):
        yield {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
    for field in msgspec.structs.fields(endpoint.query) if endpoint.query else ():
        yield {
            "name": field.encode_name,
            "in": "query",
            "required": field.required,
            "schema": schemas.of(field.type),
        }
    if method != "get" and not endpoint.only_reads:
        key = {"type": "string", "minLength": view.shortest_key, "maxLength": 255}
        yield {"name": "Idempotency-Key", "in": "header", "required": False, "schema": key}


def _operation(
    path: str, method: str, view: type[ApiView], endpoint: Endpoint, schemas: Schemas, example: dict[str, Any]
) -> dict[str, Any]:
    summary, _, description = (endpoint.handler.__doc__ or "").partition("\n")
    if endpoint.answer in FILES:
        answer = {
            "application/xml" if path.endswith("/xml") else FILES[endpoint.answer]: {
                "schema": {"type": "string", "format": "binary"}
            }
        }
    else:
        kind = Success[endpoint.answer] if issubclass(view, StoreApiView) else endpoint.answer  # type: ignore[name-defined]
        answer = {
            "application/json": {"schema": schemas.of(kind)}
            | ({"example": example["answer"]} if "answer" in example else {})
        }
    error = {
        "description": "An error, with its cause.",
        "content": {view.error_content_type: {"schema": schemas.of(view.error_type)}},
    }
    keys = ["bearer", "apiKey"] if view.key_header else ["bearer"]
    operation = {
        "operationId": "_".join(
            [method, *re.findall(r"\w+", path.removeprefix("/v2/core/stores/{store_id}"))]
        ),
        "tags": [view.api_name],
        "summary": summary,
        "description": " ".join(
            [*description.split(), *([f"Needs the scope `{endpoint.scope}`."] if endpoint.scope else [])]
        ),
        "security": [{key: []} for key in keys] if endpoint.scope else [],
        "parameters": list(_parameters(path, method, view, endpoint, schemas)),
        "responses": {
            str(endpoint.status): {"description": "Success.", "content": answer},
            "4XX": error,
            "503": error,
        },
    }
    if endpoint.body:
        body = {"schema": schemas.of(endpoint.body)} | (
            {"example": example["request"]} if "request" in example else {}
        )
        required = any(field.required for field in msgspec.structs.fields(endpoint.body))
        operation["requestBody"] = {"required": required, "content": {"application/json": body}}
    return operation


def _tidy(node: Any) -> Any:
    """Short names for components, and decimals as the numbers that they are on the wire."""
    if isinstance(node, dict) and node.get("format") == "decimal":
        return {**node, "type": "number"}
    if isinstance(node, dict):
        return {_short(key): _short(value) if key == "$ref" else _tidy(value) for key, value in node.items()}
    return [_tidy(item) for item in node] if isinstance(node, list) else node


def _short(name: str) -> str:
    return name.replace("billing.compat.", "")


@cache
def document() -> dict[str, Any]:
    examples = json.loads((settings.BASE_DIR / "templates" / "api_examples.json").read_text())
    schemas, paths = Schemas(), dict[str, dict[str, Any]]()
    for path, method, view, endpoint in operations():
        example = examples.get(f"{method.upper()} {path}", {})
        paths.setdefault(path, {})[method] = _operation(path, method, view, endpoint, schemas, example)
    keys = {
        "bearer": {"type": "http", "scheme": "bearer"},
        "apiKey": {"type": "apiKey", "in": "header", "name": "x-api-key"},
    }
    return dict(
        _tidy(
            {
                "openapi": "3.1.0",
                "info": {"title": "Meterbook", "version": version("meterbook"), "description": ABOUT},
                "tags": [{"name": name} for name in ("Store API", "PaymentKit", "Paylera", "GetPaidHQ")],
                "paths": dict(sorted(paths.items())),
                "components": {"schemas": schemas.resolve(), "securitySchemes": keys},
            }
        )
    )


def openapi_file(request: HttpRequest) -> HttpResponse:
    return HttpResponse(msgspec.json.encode(document()), "application/json")
