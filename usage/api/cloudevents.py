"""CloudEvents 1.0 over HTTP, in structured, batch and binary mode."""

import base64
import binascii
import hashlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal
from urllib.parse import unquote_to_bytes

from msgspec import Meta

from catalog.foundation.refusals import Invalid
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.errors import Unprocessable
from catalog.stores.api.parsing import convert, parse_json
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import Shape, text
from catalog.stores.tokens import Scope
from usage.api.events import AddressedEvent, Receipt, as_reading, receipt_of
from usage.api.reporting import report
from usage.ingest.decoding import EventName, EventTime, decode_event, flattened
from usage.ingest.readings import Cause, Outcome, Reading, Rejected

MOST_EVENTS, LONGEST_ID = 1000, 128


class CloudEvent(Shape):
    """Any other attribute is ignored."""

    specversion: Literal["1.0"]
    id: Annotated[str, text(1000, 1)]
    source: Annotated[str, text(1000, 1)]
    type: Annotated[EventName, Meta(description="The meter's event name.")]
    subject: Annotated[str, text(LONGEST_ID, 1), Meta(description="The customer's external id.")]
    time: EventTime | None = None
    data: Annotated[dict[str, Any], Meta(description="`quantity`, and the metadata.")] | None = None


def external_id(event: CloudEvent) -> str:
    """A source is a URI, and so has no space of its own."""
    both = f"{event.source.replace(' ', '%20')} {event.id}"
    return both if len(both) <= LONGEST_ID else f"sha256:{hashlib.sha256(both.encode()).hexdigest()}"


def _unpacked(attributes: Any) -> Any:
    if not (isinstance(attributes, dict) and isinstance(attributes.get("data_base64"), str)):
        return attributes
    try:
        return {**attributes, "data": parse_json(base64.b64decode(attributes["data_base64"], validate=True))}
    except (binascii.Error, ValueError, Invalid):
        raise Invalid("must be a JSON object in base 64", "data_base64") from None


def _reading(attributes: Any) -> Reading | Rejected:
    try:
        event = convert(_unpacked(attributes), CloudEvent, whole="the event")
    except Invalid as refusal:
        return Rejected(Cause.SHAPE, str(refusal), Reading(""))
    metadata = dict(event.data or {})
    ours = {
        "event_name": event.type,
        "quantity": metadata.pop("quantity", None),
        "event_at": event.time,
        "external_id": external_id(event),
        "external_customer_id": event.subject,
        "metadata": flattened(metadata),
    }
    return as_reading(decode_event(ours, AddressedEvent))


def _header_text(name: str, value: str) -> str:
    """It should be percent-encoded UTF-8, but some senders leave out the percent-encoding."""
    try:
        return unquote_to_bytes(value.encode("latin-1")).decode()
    except UnicodeError:
        raise Invalid("must be UTF-8, percent-encoded", name.lower()) from None


def _from_headers(headers: Mapping[str, str], body: bytes) -> dict[str, Any]:
    ours = {name: value for name, value in headers.items() if name.lower().startswith("ce-")}
    return {name.lower()[3:]: _header_text(name, value) for name, value in ours.items()} | {
        "data": parse_json(body)
    }


class CloudEvents(SnakeCaseView):
    def parse(self, endpoint: Any) -> dict[str, Any]:
        headers = self.request.headers
        structured = headers.get("Content-Type", "").lower().startswith("application/cloudevents")
        binary = "ce-specversion" in headers and not structured
        events = _from_headers(headers, self.raw_body) if binary else parse_json(self.raw_body)
        if isinstance(events, list) and len(events) > MOST_EVENTS:
            raise Unprocessable(f"a batch can hold at most {MOST_EVENTS:,} events")
        return {"body": events}

    @endpoint(Scope.USAGE_WRITE, status=201)
    def post(self, body: CloudEvent | list[CloudEvent]) -> Receipt:
        """Report usage as CloudEvents 1.0

        Send one event, an array of up to 1,000, or `ce-` headers with the data as the body.
        The answer is 201 even if some events were rejected, so check `rejected`.
        """
        readings = [_reading(event) for event in (body if isinstance(body, list) else [body])]
        return Receipt(**receipt_of(report(self, readings) if readings else Outcome()))
