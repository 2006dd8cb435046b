"""Decodes a request's events, so that one malformed event never fails the others.

A valid body is decoded in one fast pass, straight into its types. Any other body is parsed as plain JSON,
and each event is then normalised and converted on its own.
"""

from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, TypeVar, cast

import msgspec
from msgspec import Meta

from catalog.foundation.refusals import Invalid
from catalog.stores.api.errors import Unprocessable
from catalog.stores.api.parsing import check_storable, convert, parse_json
from usage.ingest.incoming import IncomingEvent, Rejected, RejectionCause

B = TypeVar("B", bound=msgspec.Struct)
E = TypeVar("E", bound=msgspec.Struct)

MAX_KEYS = 20
LONGEST_KEY = 40
LONGEST_VALUE = 500

EventName = Annotated[str, Meta(min_length=1, max_length=64)]
ExternalId = Annotated[str, Meta(max_length=128)]
EventTime = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
EventMetadata = Annotated[
    dict[Annotated[str, Meta(max_length=LONGEST_KEY)], Annotated[str, Meta(max_length=LONGEST_VALUE)]],
    Meta(max_length=MAX_KEYS),
]

# The names that the different APIs give to an event's time and to its metadata.
TIME_FIELDS = ("event_at", "timestamp")
METADATA_FIELDS = ("metadata", "payload")

_encode = msgspec.json.Encoder(decimal_format="number").encode


def _as_text(value: object, key: str, field: str) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str | int):
        return str(value)
    if isinstance(value, Decimal) and value.is_finite():
        return format(value, "f") if abs(value.adjusted()) < LONGEST_VALUE else str(value)
    raise Invalid(f"value of '{key}' must be a string, a number, true or false", field)


def normalize_metadata(metadata: dict[str, Any], field: str = "metadata") -> dict[str, str]:
    """Returns the metadata with every value as text. Raises `Invalid` if a value or a size is not allowed."""
    if len(metadata) > MAX_KEYS:
        raise Invalid(f"exceeds {MAX_KEYS} keys", field)
    tidied = {}
    for key, value in metadata.items():
        if len(key) > LONGEST_KEY:
            raise Invalid(f"key exceeds {LONGEST_KEY} chars", field)
        tidied[key] = _as_text(value, key, field)
        if len(tidied[key]) > LONGEST_VALUE:
            raise Invalid(f"value exceeds {LONGEST_VALUE} chars", field)
    return tidied


def flatten_values(values: dict[str, Any]) -> dict[str, Any]:
    """Drops nulls, and turns objects and lists into JSON text, for APIs whose events may contain any JSON."""
    return {
        key: _encode(value).decode() if isinstance(value, dict | list) else value
        for key, value in values.items()
        if value is not None
    }


def _payload_as_metadata(payload: dict[str, Any]) -> dict[str, str]:
    """Converts a free-form payload to metadata, and silently drops keys and values that are too long.

    Only the keys that the event's meter reads have to be valid. If such a key is dropped, it counts as
    missing.
    """
    texts = {key: _as_text(value, key, "payload") for key, value in flatten_values(payload).items()}
    return {
        key: text for key, text in texts.items() if 0 < len(key) <= LONGEST_KEY and len(text) <= LONGEST_VALUE
    }


def salvage_identifiers(event: object) -> IncomingEvent:
    """Returns whichever identifiers can be read from a malformed event, for the log of rejections."""
    fields = event if isinstance(event, dict) else {}

    def first(*names: str) -> str:
        value = next((fields[name] for name in names if isinstance(fields.get(name), str)), "")
        return value[:128].replace("\0", "").encode(errors="replace").decode()

    return IncomingEvent(
        first("event_name", "meter", "metric_code"),
        external_id=first("external_id"),
        subscription_id=first("subscription_id", "customer_id", "external_customer_id"),
    )


def decode_event(event: object, kind: type[E]) -> E | Rejected:
    """Converts one parsed JSON event to `kind`. Returns a `Rejected`, without raising it, if that fails."""
    try:
        check_storable(event)
        if isinstance(event, dict):
            for field in METADATA_FIELDS:
                if isinstance(event.get(field), dict):
                    if field == "payload":
                        event[field] = _payload_as_metadata(event[field])
                    else:
                        event[field] = normalize_metadata(event[field])
            for field in TIME_FIELDS:
                if field in kind.__struct_fields__ and not isinstance(event.get(field), str | None):
                    raise Invalid("is not a valid ISO timestamp", field)
        return convert(event, kind, whole="the event")
    except Invalid as refusal:
        return Rejected(RejectionCause.SHAPE, str(refusal), salvage_identifiers(event))


@cache
def _decoder(kind: type[B]) -> Callable[[bytes], B]:
    return msgspec.json.Decoder(kind, float_hook=Decimal).decode


def _decode_clean(body: bytes, kind: type[B]) -> B | None:
    """Decodes the body in one pass, or returns None if it needs the slower path."""
    if b"\\u0000" in body:
        return None
    try:
        return cast(B, _decoder(kind)(body))
    except (msgspec.MsgspecError, UnicodeDecodeError, ArithmeticError, RecursionError):
        return None


def decode_single(body: bytes, kind: type[E]) -> E | Rejected:
    return _decode_clean(body, kind) or decode_event(parse_json(body), kind)


def decode_batch(body: bytes, kind: type[B]) -> B:
    """Decodes a body into `kind`, a struct with a list named `events` that has a maximum length.

    In the result, each malformed event is replaced by a `Rejected`.
    """
    if batch := _decode_clean(body, kind):
        return batch
    (field,) = (field for field in msgspec.structs.fields(kind) if field.name == "events")
    event_kind = field.type.__origin__.__args__[0]
    most = field.type.__metadata__[0].max_length

    loose = parse_json(body)
    if not isinstance(loose, dict):
        raise Invalid("must be an object", "the body")
    events = loose.get("events")
    if not isinstance(events, list) or not 1 <= len(events) <= most:
        raise Unprocessable(f"must be an array of 1 to {most} events", "events")
    # A blank event stands in while the rest of the body is checked.
    blank = event_kind(**{field.name: None for field in msgspec.structs.fields(event_kind)})
    batch = convert({**loose, "events": [blank]}, kind)
    return msgspec.structs.replace(batch, events=[decode_event(event, event_kind) for event in events])
