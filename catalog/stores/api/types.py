"""The building blocks of request and answer shapes."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, Self, dataclass_transform, overload

import msgspec
from msgspec import UNSET, Meta

from catalog.foundation.formats.times import iso, read_time
from catalog.foundation.refusals import Invalid
from catalog.numbers import decimal_text, exact_decimal

LARGEST_SAFE_INTEGER = 2**53 - 1


class _KeywordOnly(msgspec.StructMeta):
    """A metaclass that makes fields keyword-only, so that required and optional ones can come in any order.

    msgspec's own `kw_only` option is not inherited by subclasses.
    """

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        return super().__new__(cls, name, bases, namespace, kw_only=True, **options)


@dataclass_transform(kw_only_default=True, field_specifiers=(msgspec.field,))
class Shape(msgspec.Struct, metaclass=_KeywordOnly):
    """The base of all request and answer types.

    A subclass's docstring, and the docstring under each of its fields, are published in the OpenAPI file.
    """


class Body(Shape, forbid_unknown_fields=True):
    """A request body. An unknown key is refused, since a misspelt one could silently change a bill."""


class CamelBody(Body, rename="camel"):
    """A request body whose field names are in camelCase on the wire."""


class Query(Shape):
    """A route's query parameters. Unknown ones are ignored."""


class Answer(Shape):
    """An object in an answer. The OpenAPI file marks the fields that are always written as required."""


class CamelAnswer(Answer, rename="camel"):
    """An answer whose field names are in camelCase on the wire."""


class Moment(datetime):
    """A time in a request: an ISO 8601 timestamp, in UTC if it has no offset, or a date for its midnight."""

    schema = {"type": "string", "format": "date-time"}

    @classmethod
    def read(cls, value: object) -> Self:
        moment = read_time(value if isinstance(value, str) else "")
        return cls.combine(moment.date(), moment.timetz())


class Exact(Decimal):
    """A quantity or rate in a request: a number or a decimal string, not below zero."""

    schema = {"anyOf": [{"type": "string", "pattern": r"^\d{1,20}(\.\d{1,9})?$"}, {"type": "number"}]}

    @classmethod
    def read(cls, value: object) -> Self:
        number = exact_decimal(value)
        if number < 0:
            raise Invalid("must not be negative")
        return cls(number)


class Unsupported:
    """A field of another vendor's API that would change a bill in a way that Meterbook does not offer.

    Only an empty value is accepted.
    """

    schema = {"description": "Not supported: only an empty value is accepted."}

    @classmethod
    def read(cls, value: object) -> Self:
        if value:
            raise Invalid("is not supported, and would change the bill")
        return cls()


def text(longest: int, shortest: int = 0) -> Meta:
    """Returns the length limits of a string field."""
    return Meta(min_length=shortest, max_length=longest)


def needs_either(first: str, second: str) -> Meta:
    """Annotates a request object that must have at least one of two fields, given by their wire names.

    It only tells the OpenAPI file: the handler or its action enforces the rule. The schema uses `if` and
    `else`, because client generators would read an `anyOf` as a union of two types.
    """
    return Meta(extra_json_schema={"if": {"required": [first]}, "else": {"required": [second]}})


Id = Annotated[str, text(48, 1)]
Name = Annotated[str, text(256, 1)]
ShortText = Annotated[str, text(256)]
Email = Annotated[str, Meta(max_length=254, extra_json_schema={"format": "email"})]
Country = Annotated[str, Meta(pattern=r"^[A-Za-z]{2}$", max_length=2)]
Currency = Annotated[str, Meta(pattern=r"^[A-Za-z]{3}$", max_length=3, examples=["USD"])]
Count = Annotated[int, Meta(ge=1, le=100_000)]
Money = Annotated[int, Meta(ge=0, le=LARGEST_SAFE_INTEGER, description="In minor units.")]
Metadata = Annotated[dict[Annotated[str, text(40)], Annotated[str, text(500)]], Meta(max_length=50)]
Ignored = Annotated[Any, Meta(description="Accepted and not kept. It changes no bill.")]
Timestamp = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Number = Annotated[int | str, Meta(description="An integer when whole, else a decimal string.")]


@overload
def format_timestamp(moment: datetime) -> str: ...
@overload
def format_timestamp(moment: datetime | None) -> str | None: ...
def format_timestamp(moment: datetime | None) -> str | None:
    """Formats a time for an answer, as ISO 8601 in UTC with milliseconds. None stays None."""
    return iso(moment) if moment else None


@overload
def number(value: Decimal) -> int | str: ...
@overload
def number(value: Decimal | None) -> int | str | None: ...
def number(value: Decimal | None) -> int | str | None:
    """Formats a decimal for an answer: as an integer when it is whole, and otherwise as a string.

    It is never a JSON fraction, which most clients would read into a float.
    """
    if value is None:
        return None
    return int(value) if value == int(value) else decimal_text(value)


def given(body: msgspec.Struct, **renamed: str) -> dict[str, Any]:
    """Returns the fields that are not `UNSET`, by attribute name or by the new name given in `renamed`."""
    fields = msgspec.structs.asdict(body)
    return {renamed.get(name, name): value for name, value in fields.items() if value is not UNSET}


def with_fields_of_both(base: type[Shape], other: type[Shape]) -> Any:
    """Returns a base class with the fields of both types, since a Struct cannot inherit fields from two
    parents.

    The class inherits from `base`, and has copies of the fields of `other`. Its `fields_copied_from`
    attribute is `other`, so that the OpenAPI builder can find the docstrings of the copied fields.
    """
    fields = msgspec.structs.fields(other)
    namespace: dict[str, Any] = {
        field.name: msgspec.field(default=field.default)
        if field.default_factory is msgspec.NODEFAULT
        else msgspec.field(default_factory=field.default_factory)
        for field in fields
        if not field.required
    }
    namespace["__annotations__"] = {field.name: field.type for field in fields}
    namespace["fields_copied_from"] = other
    return _KeywordOnly(f"{base.__name__}And{other.__name__}", (base,), namespace)
