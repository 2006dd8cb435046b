"""Parses a request's bytes into a typed value. No number becomes a float, and each error names its field."""

import json
import re
from decimal import Decimal, InvalidOperation
from typing import Any, TypeVar

import msgspec
from django.conf import settings
from msgspec import inspect

from catalog.foundation.refusals import Invalid
from catalog.stores.api.errors import Malformed
from catalog.stores.api.types import Exact, Moment, Unsupported

T = TypeVar("T")

_UNSTORABLE = re.compile("[\0\ud800-\udfff]").search
_AT_PATH = re.compile(
    r"(?P<cause>.*?)(?: - at (?P<key>`key` in )?`\$\.?(?P<path>[^`]*)`)?", re.DOTALL
).fullmatch
_NAMED_FIELD = re.compile(r"Object (missing required|contains unknown) field `(.*)`", re.DOTALL).fullmatch
_WORDS = {
    "int": "an integer",
    "str": "a string",
    "bool": "true or false",
    "array": "an array",
    "object": "an object",
    "decimal": "a decimal number",
    "null": "null",
}


def _decimal(text: str) -> Decimal:
    try:
        return Decimal(text)
    except InvalidOperation:  # The exponent is too large for a Decimal.
        return Decimal("Infinity")


def _integer(text: str) -> int | Decimal:
    """Parses a JSON integer. A very long one becomes a Decimal, since Python limits an int's digits."""
    return int(text) if len(text) < 100 else Decimal(text)


_decode = msgspec.json.Decoder(float_hook=_decimal).decode


def parse_json(body: bytes) -> Any:
    """Parses a body into plain JSON values, with fractions as Decimals. An empty body gives `{}`."""
    too_deep = f"the body is nested more than {settings.MAX_JSON_DEPTH} levels deep"
    try:
        try:
            value = _decode(body or b"{}")
        except (msgspec.MsgspecError, UnicodeDecodeError):
            # Unlike msgspec, the standard parser accepts NaN and lone surrogates. They are refused later, so
            # that the error names the field, and one bad event does not fail its whole batch.
            value = json.loads(
                body.decode("utf-8-sig"), parse_float=_decimal, parse_int=_integer, parse_constant=Decimal
            )
    except RecursionError:
        raise Malformed(too_deep) from None
    except ValueError as error:
        if body.startswith(b"\x1f\x8b"):
            raise Malformed("the body is packed with gzip; send `Content-Encoding: gzip` with it") from None
        raise Malformed(f"the body is not valid JSON: {error}") from None

    level = [value]
    for _ in range(settings.MAX_JSON_DEPTH + 1):
        nested = [item for item in level if type(item) is dict or type(item) is list]
        if not nested:
            return value
        level = [inner for item in nested for inner in (item.values() if type(item) is dict else item)]
    raise Malformed(too_deep)


def check_storable(value: Any, path: str = "") -> None:
    """Refuses any string with a NUL character or a lone surrogate, which PostgreSQL cannot store."""
    if isinstance(value, str):
        if found := _UNSTORABLE(value):
            cause = "a NUL character" if found[0] == "\0" else "a lone surrogate"
            raise Invalid(f"contains {cause}", path or "a key")
    elif isinstance(value, dict):
        for key, inner in value.items():
            check_storable(key, path)
            check_storable(inner, f"{path}.{key}" if path else key)
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            check_storable(inner, f"{path}[{index}]")


def _read_custom(kind: type[Exact | Moment | Unsupported], value: object) -> Exact | Moment | Unsupported:
    try:
        return kind.read(value)
    except Invalid as refusal:
        raise ValueError(refusal.message) from None


def _inner_types(info: Any) -> list[Any]:
    """Returns the types inside a msgspec type's unions and annotations, or else the type itself."""
    inner = [info.type] if isinstance(info, inspect.Metadata) else getattr(info, "types", ())
    return [bare for each in inner for bare in _inner_types(each)] or [info]


def _allowed_values(kind: Any, path: str) -> str:
    """Lists the values of the enumeration at `path` in the type `kind`, for an error message."""
    found = [inspect.type_info(kind)]
    for step in [*re.findall(r"\[[^]]*]|[^.[]+", path), None]:
        found = [bare for info in found for bare in _inner_types(info)]
        if step is not None and step.startswith("["):
            found = [info.item_type for info in found if isinstance(info, inspect.ListType)]
        elif step is not None:
            fields = [field for info in found for field in getattr(info, "fields", ())]
            found = [field.type for field in fields if field.encode_name == step]
    values = [value for info in found for value in getattr(info, "values", None) or getattr(info, "cls", ())]
    return ", ".join(map(str, values))


def _explain(error: msgspec.ValidationError, kind: Any, whole: str) -> Invalid:
    """Rewords msgspec's error for an API user. `whole` is what to call the value if no field is at fault."""
    parts = _AT_PATH(str(error))
    assert parts
    cause, path = parts["cause"], parts["path"] or ""
    if named := _NAMED_FIELD(cause):
        message = "is required" if named[1] == "missing required" else "is not a supported field"
        return Invalid(message, f"{path}.{named[2][:64]}".lstrip("."))
    if cause.startswith("Invalid enum value"):
        cause = f"must be one of {_allowed_values(kind, path)}"
    elif cause == "Expected `str` of length <= 0":
        cause = "is not supported"
    elif cause == "Invalid decimal string":
        cause = "must be a number"
    elif cause.startswith("Expected"):
        cause = re.sub(
            r"`([a-z |]+)`",
            lambda m: " or ".join(_WORDS.get(word, word) for word in m[1].split(" | ")),
            cause,
        )
        subject = "has a key that must be" if parts["key"] else "must be"
        cause = cause.replace("Expected", subject).replace(", got", ", not")
    return Invalid(cause, path or whole)


def convert(value: Any, kind: type[T], *, strict: bool = True, whole: str = "the body") -> T:
    """Converts plain JSON values to the type `kind`, or raises `Invalid` with the field and the cause."""
    check_storable(value)
    try:
        return msgspec.convert(value, kind, strict=strict, dec_hook=_read_custom)
    except msgspec.ValidationError as error:
        raise _explain(error, kind, whole) from None


def _spelling(name: str) -> str:
    return name.replace("_", "").lower()


def decode_query(query: dict[str, Any], kind: Any) -> Any:
    """Converts query parameters to the type `kind`.

    Each name is accepted in snake_case and in camelCase. Unknown parameters are ignored, so a filter in the
    wrong case would otherwise silently list everything.
    """
    known = {_spelling(name): name for name in kind.__struct_encode_fields__}
    return convert(
        {known.get(_spelling(name), name): value for name, value in query.items()}, kind, strict=False
    )


def decode_body(body: bytes, kind: type[T]) -> T:
    return convert(parse_json(body), kind)
