"""The route that takes usage as CloudEvents 1.0 over HTTP, in structured, batch and binary mode."""

import base64
import binascii
import hashlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal
from urllib.parse import unquote_to_bytes

from catalog.foundation.refusals import Invalid
from catalog.stores.api.endpoints import endpoint
from catalog.stores.api.errors import Unprocessable
from catalog.stores.api.parsing import convert, parse_json
from catalog.stores.api.store_api import SnakeCaseView
from catalog.stores.api.types import Shape, text
from catalog.stores.tokens import Scope
from usage.api.events import AddressedEvent, Receipt, as_incoming_event, receipt_fields
from usage.api.reporting import report
from usage.ingest.decoding import EventName, EventTime, decode_event, flatten_values
from usage.ingest.incoming import IncomingEvent, IngestOutcome, Rejected, RejectionCause

MAX_EVENTS, LONGEST_ID = 1000, 128


class CloudEvent(Shape):
    """A usage event in the CloudEvents 1.0 format. Attributes that are not listed here are ignored."""

    specversion: Literal["1.0"]
    """The version of CloudEvents."""
    id: Annotated[str, text(1000, 1)]
    """The event's id within its `source`. The two together are its `external_id`, by which duplicates are
    recognised.
    """
    source: Annotated[str, text(1000, 1)]
    """A URI that names the sender."""
    type: EventName
    """The meter's event name."""
    subject: Annotated[str, text(LONGEST_ID, 1)]
    """The customer's `externalId`."""
    time: EventTime | None = None
    """When the usage happened. By default it is the time of arrival."""
    data: dict[str, Any] | None = None
    """The event's `quantity`. Every other key becomes metadata: a null is left out, and an object or a list
    is kept as JSON text.
    """


def external_id(event: CloudEvent) -> str:
    """Joins an event's source and id with a space, or hashes them if that would be too long.

    A space in the source is escaped, as it would be in a URI, so two different pairs never give the same
    text.
    """
    both = f"{event.source.replace(' ', '%20')} {event.id}"
    return both if len(both) <= LONGEST_ID else f"sha256:{hashlib.sha256(both.encode()).hexdigest()}"


def _with_decoded_data(attributes: Any) -> Any:
    """Returns the event's attributes with `data` decoded from `data_base64`, if it was sent that way."""
    if not (isinstance(attributes, dict) and isinstance(attributes.get("data_base64"), str)):
        return attributes
    try:
        return {**attributes, "data": parse_json(base64.b64decode(attributes["data_base64"], validate=True))}
    except (binascii.Error, ValueError, Invalid):
        raise Invalid("must be a JSON object in base 64", "data_base64") from None


def _incoming_event(attributes: Any) -> IncomingEvent | Rejected:
    """Translates one CloudEvent for ingest, or returns why it is malformed."""
    try:
        event = convert(_with_decoded_data(attributes), CloudEvent, whole="the event")
    except Invalid as refusal:
        return Rejected(RejectionCause.SHAPE, str(refusal), IncomingEvent(""))
    metadata = dict(event.data or {})
    fields = {
        "event_name": event.type,
        "quantity": metadata.pop("quantity", None),
        "event_at": event.time,
        "external_id": external_id(event),
        "external_customer_id": event.subject,
        "metadata": flatten_values(metadata),
    }
    return as_incoming_event(decode_event(fields, AddressedEvent))


def _header_text(name: str, value: str) -> str:
    """Decodes a `ce-` header. It should be percent-encoded UTF-8, but some senders use plain UTF-8."""
    try:
        return unquote_to_bytes(value.encode("latin-1")).decode()
    except UnicodeError:
        raise Invalid("must be UTF-8, percent-encoded", name.lower()) from None


def _from_headers(headers: Mapping[str, str], body: bytes) -> dict[str, Any]:
    """Returns the attributes of an event in binary mode, whose `ce-` headers describe the data in
    its body.
    """
    attributes = {
        name.lower().removeprefix("ce-"): _header_text(name, value)
        for name, value in headers.items()
        if name.lower().startswith("ce-")
    }
    return attributes | {"data": parse_json(body)}


class CloudEvents(SnakeCaseView):
    def parse(self, endpoint: Any) -> dict[str, Any]:
        """Returns the events as plain JSON. Each is validated later, so that a bad one fails alone."""
        headers = self.request.headers
        structured = headers.get("Content-Type", "").lower().startswith("application/cloudevents")
        binary = "ce-specversion" in headers and not structured
        events = _from_headers(headers, self.raw_body) if binary else parse_json(self.raw_body)
        if isinstance(events, list) and len(events) > MAX_EVENTS:
            raise Unprocessable(f"a batch can hold at most {MAX_EVENTS:,} events")
        return {"body": events}

    @endpoint(Scope.USAGE_WRITE, status=201)
    def post(self, body: CloudEvent | list[CloudEvent]) -> Receipt:
        """Report usage as CloudEvents 1.0

        Send one event, an array of up to 1,000, or `ce-` headers with the data as the body. The status is 201
        even if some events were rejected, so check `rejected`.
        """
        batch = body if isinstance(body, list) else [body]
        events = [_incoming_event(event) for event in batch]
        outcome = report(self, events) if events else IngestOutcome()
        return Receipt(**receipt_fields(outcome))
