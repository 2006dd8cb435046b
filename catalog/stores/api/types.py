"""The building blocks of request and answer shapes."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any, Self, dataclass_transform, overload

import msgspec
from msgspec import UNSET, Meta

from catalog.foundation.refusals import Invalid
from catalog.foundation.times import iso, read_time
from catalog.numbers import exact_decimal, plain

LARGEST_SAFE_INTEGER = 2**53 - 1


class _KeywordOnly(msgspec.StructMeta):
    """Lets required and optional fields come in any order. The `kw_only` option itself is not inherited."""

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **options: Any) -> Any:
        return super().__new__(cls, name, bases, namespace, kw_only=True, **options)


@dataclass_transform(kw_only_default=True, field_specifiers=(msgspec.field,))
class Shape(msgspec.Struct, metaclass=_KeywordOnly):
    pass


class Body(Shape, forbid_unknown_fields=True):
    """A request body. An unknown key is refused, since a misspelt one could silently change a bill."""


class CamelBody(Body, rename="camel"):
    pass


class Query(Shape):
    pass


class Answer(Shape):
    pass


class CamelAnswer(Answer, rename="camel"):
    pass


class Moment(datetime):
    """A time in a request."""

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
    """A vendor's field that would change a bill in a way that we do not offer. Only an empty value passes."""

    schema = {"description": "Not supported: only an empty value is accepted."}

    @classmethod
    def read(cls, value: object) -> Self:
        if value:
            raise Invalid("is not supported, and would change the bill")
        return cls()


def text(longest: int, shortest: int = 0) -> Meta:
    return Meta(min_length=shortest, max_length=longest)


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
def stamp(moment: datetime) -> str: ...
@overload
def stamp(moment: datetime | None) -> str | None: ...
def stamp(moment: datetime | None) -> str | None:
    return iso(moment) if moment else None


@overload
def number(value: Decimal) -> int | str: ...
@overload
def number(value: Decimal | None) -> int | str | None: ...
def number(value: Decimal | None) -> int | str | None:
    """Never a JSON fraction, which most readers would turn into a float."""
    if value is None:
        return None
    return int(value) if value == int(value) else plain(value)


def given(body: msgspec.Struct, **renamed: str) -> dict[str, Any]:
    """The fields that the request set, each under its own name or the one in `renamed`."""
    fields = msgspec.structs.asdict(body)
    return {renamed.get(name, name): value for name, value in fields.items() if value is not UNSET}


def together(base: type[Shape], other: type[Shape]) -> Any:
    """A base class with the fields of both. Structs cannot inherit fields from two parents."""
    fields = msgspec.structs.fields(other)
    namespace: dict[str, Any] = {
        field.name: msgspec.field(default=field.default)
        if field.default_factory is msgspec.NODEFAULT
        else msgspec.field(default_factory=field.default_factory)
        for field in fields
        if not field.required
    }
    namespace["__annotations__"] = {field.name: field.type for field in fields}
    return _KeywordOnly(f"{base.__name__}And{other.__name__}", (base,), namespace)
