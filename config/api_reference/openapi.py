"""The OpenAPI file, built from the same types that parse the requests and write the answers."""

import json
import re
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from itertools import pairwise
from typing import Any, get_args, get_origin

import msgspec
from django.conf import settings
from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from rest_framework.schemas.generators import EndpointEnumerator

from catalog.stores.api.endpoints import Endpoint
from catalog.stores.api.store_api import StoreApiView, Success
from catalog.stores.api.views import ApiView
from config.api_reference.descriptions import field_descriptions
from config.api_reference.schemas import Schemas, singular, with_default
from subscriptions.webhooks.api import WebhookPayload

FILES = {HttpResponse: "application/pdf", StreamingHttpResponse: "text/csv"}
# Replacements for the operation ids that do not read well as `_operation_id` derives them.
BETTER_NAMES = {
    "clock_sandbox": "move_sandbox_clock",
    "order_refunds": "refund_order",
    "estimate_checkouts": "estimate_checkout",
    "mark_paid_invoice": "mark_invoice_paid",
    "confirm_buyer_subscription": "confirm_buyer",
    "roll_secret_token": "roll_token_secret",
    "list_orders_payments": "list_payments",
    "get_orders_payment": "get_payment",
    "get_gateways_stripe": "get_stripe_keys",
    "set_gateways_stripe": "set_stripe_keys",
    "paymentkit_set_customer": "paymentkit_update_customer",
    "paymentkit_cancel_at_period_end_subscription": "paymentkit_cancel_at_period_end",
    "getpaidhq_report_usage_ingest": "getpaidhq_report_usage",
}
ABOUT = """Four APIs over one engine. The same tokens and scopes serve all of them.

Amounts are whole minor units unless a field says otherwise. Every path works with a final slash too."""
_ABOUT_IDEMPOTENCY = (
    "A text of your choice that makes the request safe to repeat. "
    "For 24 hours, the same request with the same key gets the first answer and changes nothing."
)


def operations() -> Iterator[tuple[str, str, type[ApiView], Endpoint]]:
    """Yields the path, method, view and endpoint of every route of the four APIs."""
    for path, method, callback in EndpointEnumerator().get_api_endpoints():
        if endpoint := getattr(getattr(callback.cls, method.lower(), None), "endpoint", None):
            yield path, method.lower(), callback.cls, endpoint


def _operation_id(path: str, method: str, view: type[ApiView], endpoint: Endpoint) -> str:
    """Names an operation from its path, such as `list_invoices`, `cancel_subscription` or
    `paylera_create_plan`.
    """
    parts = (
        re.sub(r"^/(v2(/core)?/stores/{store_id}|v1|api(/{store_id})?)", "", path)
        .replace("-", "_")
        .split("/")[1:]
    )
    words = [
        singular(word) if after.startswith("{") else word
        for word, after in pairwise([*parts, ""])
        if word[0] != "{"
    ] or ["store"]
    if words[0] == "exports":
        verb = singular(words.pop(0))
    elif words[0] == "reports":
        verb, words = "get", [*words[1:], "report"]
    elif method == "get":
        many = getattr(get_origin(endpoint.answer), "__name__", "") in ("Page", "Listing", "Items", "list")
        verb = "list" if many else "get"
    elif endpoint.reports_usage:
        verb = "report"
    elif method == "post" and words[-1] != singular(words[-1]):
        verb, words[-1] = "create", singular(words[-1])
    elif (method == "post" and len(words) > 1) or words[-1] in ("pause", "resume", "cancel"):
        verb = words.pop()
    else:
        verb = {"post": "create", "put": "set", "patch": "update", "delete": "delete"}[method]
    name = "_".join([verb, *words])
    if not issubclass(view, StoreApiView):
        name = f"{view.api_name.lower()}_{name}"
    name = BETTER_NAMES.get(name, name.replace("payments_payment", "payment"))
    return f"{name}_without_core" if path.startswith("/v2/stores/{store_id}/tokens") else name


def _query_parameters(query: Any, schemas: Schemas) -> Iterator[dict[str, Any]]:
    descriptions = field_descriptions(query)
    for field in msgspec.structs.fields(query):
        parameter = {"name": field.encode_name, "in": "query", "required": field.required}
        description = descriptions.get(field.encode_name, "")
        if not field.required and field.default not in (msgspec.NODEFAULT, msgspec.UNSET):
            description = with_default(description, field.default)
        yield parameter | {"description": description, "schema": schemas.of(field.type)}


def _parameters(
    path: str, method: str, view: type[ApiView], endpoint: Endpoint, schemas: Schemas
) -> Iterator[dict[str, Any]]:
    for name in re.findall(r"{(\w+)}", path):
        yield {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
    if endpoint.query:
        yield from _query_parameters(endpoint.query, schemas)
    if method != "get" and not endpoint.only_reads:
        key = {"type": "string", "minLength": view.shortest_key, "maxLength": 255}
        yield {
            "name": "Idempotency-Key",
            "in": "header",
            "required": False,
            "description": _ABOUT_IDEMPOTENCY,
            "schema": key,
        }


def _operation(
    path: str, method: str, view: type[ApiView], endpoint: Endpoint, schemas: Schemas, example: dict[str, Any]
) -> dict[str, Any]:
    summary, _, description = (endpoint.handler.__doc__ or "").partition("\n")
    answer: dict[str, Any]
    if endpoint.answer is StreamingHttpResponse:
        answer = {FILES[StreamingHttpResponse]: {"schema": {"type": "string"}}}
    elif endpoint.answer is HttpResponse:
        # Some client generators recognise a file only as application/octet-stream.
        kinds = (
            "application/xml" if path.endswith("/xml") else FILES[HttpResponse],
            "application/octet-stream",
        )
        answer = {kind: {"schema": {"type": "string", "format": "binary"}} for kind in kinds}
    else:
        kind = Success[endpoint.answer] if issubclass(view, StoreApiView) else endpoint.answer  # type: ignore[name-defined]
        answer = {"application/json": {"schema": schemas.of(kind)}}
        if "answer" in example:
            answer["application/json"]["example"] = example["answer"]
    error = {
        "description": "An error, with its cause.",
        "content": {view.error_content_type: {"schema": schemas.of(view.error_type)}},
    }
    keys = ["bearer", "apiKey"] if view.key_header else ["bearer"]
    sentences = description.split()
    if endpoint.scope:
        sentences.append(f"Needs the scope `{endpoint.scope}`.")
    operation = {
        "operationId": _operation_id(path, method, view, endpoint),
        "tags": [view.api_name],
        "summary": summary,
        "description": " ".join(sentences),
        "security": [{key: []} for key in keys] if endpoint.scope else [],
        "parameters": list(_parameters(path, method, view, endpoint, schemas)),
        "responses": {
            str(endpoint.status): {"description": "Success.", "content": answer},
            "4XX": error,
            "503": error,
        },
    }
    if endpoint.body:
        body = {"schema": schemas.of(endpoint.body)}
        if "request" in example:
            body["example"] = example["request"]
        required = bool(get_args(endpoint.body)) or any(
            field.required for field in msgspec.structs.fields(endpoint.body)
        )
        operation["requestBody"] = {"required": required, "content": {"application/json": body}}
    return operation


def _webhook(schemas: Schemas) -> dict[str, Any]:
    return {
        "tags": ["Store API"],
        "summary": "An event, as Meterbook posts it to your webhook endpoint.",
        "requestBody": {"content": {"application/json": {"schema": schemas.of(WebhookPayload)}}},
        "responses": {"2XX": {"description": "You have taken the event. Any other answer is retried."}},
    }


@cache
def document() -> dict[str, Any]:
    """Returns the whole OpenAPI file."""
    examples = json.loads((settings.BASE_DIR / "templates" / "api_examples.json").read_text())
    schemas, paths = Schemas(), dict[str, dict[str, Any]]()
    for path, method, view, endpoint in operations():
        example = examples.get(f"{method.upper()} {path}", {})
        paths.setdefault(path, {})[method] = _operation(path, method, view, endpoint, schemas, example)
    keys = {
        "bearer": {"type": "http", "scheme": "bearer"},
        "apiKey": {"type": "apiKey", "in": "header", "name": "x-api-key"},
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Meterbook", "version": version("meterbook"), "description": ABOUT},
        "tags": [{"name": name} for name in ("Store API", "PaymentKit", "Paylera", "GetPaidHQ")],
        "paths": dict(sorted(paths.items())),
        "webhooks": {"event": {"post": _webhook(schemas)}},
        "components": {"schemas": schemas.resolve(), "securitySchemes": keys},
    }


def openapi_file(request: HttpRequest) -> HttpResponse:
    return HttpResponse(msgspec.json.encode(document()), "application/json")
