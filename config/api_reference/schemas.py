"""Builds the OpenAPI file's schemas, under names and in forms that client generators accept."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, get_args, get_origin, is_typeddict

import msgspec
from msgspec import inspect

from catalog.stores.api.types import Answer
from config.api_reference.descriptions import field_descriptions

REFERENCE = "#/components/schemas/"
VENDORS = {"paymentkit": "PaymentKit", "paylera": "Paylera", "getpaidhq": "GetPaidHq"}
WRAPPERS = {
    "Success": "{}Response",
    "Page": "{}Page",
    "Listing": "{}List",
    "Items": "{}Items",
    "list": "{}Array",
}


def singular(word: str) -> str:
    return word if word == "series" else re.sub("(?<=[^s])s$", "", re.sub("ies$", "y", word))


def _classes(info: Any, seen: set[int]) -> Iterator[Any]:
    """Yields the classes inside a type that get a schema of their own."""
    if id(info) in seen:
        return
    seen.add(id(info))
    if isinstance(info, inspect.StructType | inspect.EnumType | inspect.TypedDictType):
        yield info.cls
    inner = [getattr(info, name, None) for name in ("type", "item_type", "value_type")]
    for each in (*inner, *getattr(info, "types", ()), *getattr(info, "fields", ())):
        if each is not None:
            yield from _classes(each, seen)


def _title(kind: Any) -> str:
    """Returns the title that msgspec gives a type's schema."""
    inside = ", ".join(each.__name__ if isinstance(each, type) else repr(each) for each in get_args(kind))
    return f"{get_origin(kind).__name__}[{inside}]" if inside else str(kind.__name__)


def _always_written(answer: type[Answer]) -> list[str]:
    """Returns the fields that an answer always has."""
    omits = answer.__struct_config__.omit_defaults
    fields = msgspec.structs.fields(answer)
    return [
        each.encode_name for each in fields if each.required or not (omits or each.default is msgspec.UNSET)
    ]


def _vendor(kind: Any) -> str:
    return next((name for package, name in VENDORS.items() if package in kind.__module__), "")


def _with_module(kind: Any, name: str) -> str:
    module = singular(kind.__module__.rpartition(".")[2]).title().replace("_", "")
    return name if name.startswith(module) else module + name


def _with_request(kind: Any, name: str) -> str:
    return name if issubclass(kind, Answer) else f"{name}Request"


def _names(kinds: set[Any]) -> dict[Any, str]:
    """Names each schema after its class, and lengthens the name only where two classes of one API would share
    it.
    """
    names = {kind: kind.__qualname__.replace(".", "").removesuffix("Answer") for kind in kinds}
    for lengthen in (_with_request, _with_module, _with_request):
        uses = Counter((_vendor(kind), name) for kind, name in names.items())
        names = {
            kind: lengthen(kind, name) if uses[_vendor(kind), name] > 1 else name
            for kind, name in names.items()
        }
    return {kind: _vendor(kind) + name for kind, name in names.items()}


class Schemas:
    """Hands out an empty schema for each type that is asked for, and fills them all in once every type is
    known.
    """

    def __init__(self) -> None:
        self.wanted: list[tuple[Any, dict[str, Any]]] = []
        self.names: dict[Any, str] = {}

    def of(self, kind: Any) -> dict[str, Any]:
        self.wanted.append((kind, {}))
        return self.wanted[-1][1]

    def _name(self, kind: Any) -> str:
        if origin := get_origin(kind):
            return WRAPPERS[origin.__name__].format(self._name(get_args(kind)[0]))
        return self.names[kind]

    def resolve(self) -> dict[str, Any]:
        inside = {kind: list(_classes(inspect.type_info(kind), set())) for kind, _ in self.wanted}
        self.names = _names({each for classes in inside.values() for each in classes if not get_origin(each)})
        components: dict[str, Any] = {}
        for kind, placeholder in self.wanted:
            (schema,), own = msgspec.json.schema_components(
                [kind], schema_hook=lambda kind: vars(kind)["schema"], ref_template="{name}"
            )
            titled = {_title(each): each for each in inside[kind]}
            assert len(titled) == len(own), f"two types under {kind} have one name"
            names = {key: self._name(titled[each["title"]]) for key, each in own.items()}
            placeholder.update(_tidy(schema, names, sent=True))
            for key, each in own.items():
                cls = get_origin(titled[each["title"]]) or titled[each["title"]]
                _describe_fields(each, cls)
                tidied = _tidy(each, names, sent=is_typeddict(cls) or not issubclass(cls, Answer))
                tidied["title"] = names[key]
                if issubclass(cls, Answer):
                    tidied["required"] = _always_written(cls)
                assert components.setdefault(names[key], tidied) == tidied, (
                    f"two types are named {names[key]}"
                )
        return dict(sorted(components.items()))


def with_default(description: str, default: object) -> str:
    """Adds a sentence that gives the field's default to its description, unless the default is empty."""
    if default in (None, "", [], {}):
        return description
    return f"{description} By default `{msgspec.json.encode(default).decode()}`.".strip()


def _describe_fields(schema: dict[str, Any], cls: type) -> None:
    """Gives each property its field's docstring, or else the description of the field's type."""
    docstrings = field_descriptions(cls)
    for name, field in schema.get("properties", {}).items():
        # The description of an optional field's type is inside `anyOf`, where readers do not show it.
        of_types = [each.pop("description", None) for each in (field, *field.get("anyOf", ()))]
        if description := docstrings.get(name) or next(filter(None, of_types), None):
            field["description"] = description


def _tidy(schema: Any, names: dict[str, str], *, sent: bool) -> Any:
    """Returns a schema with our names in its references, and in a form that client generators accept.

    A default moves into the description, because generators take a field that has one to be always present.
    `sent` says that the schema is a request's.
    """
    if isinstance(schema, list):
        return [_tidy(each, names, sent=sent) for each in schema]
    if not isinstance(schema, dict):
        return schema
    tidied = dict(schema)
    for key in {"anyOf", "items", "additionalProperties"} & tidied.keys():
        tidied[key] = _tidy(tidied[key], names, sent=sent)
    if "properties" in tidied:
        tidied["properties"] = {
            name: _tidy(each, names, sent=sent) for name, each in tidied["properties"].items()
        }
    if "$ref" in tidied:
        tidied["$ref"] = REFERENCE + names[tidied["$ref"]]
    if "default" in tidied:
        default = tidied.pop("default")
        if sent and (description := with_default(tidied.get("description", ""), default)):
            tidied["description"] = description
    if tidied.get("format") == "decimal":
        tidied["type"] = "number"
    if tidied.get("enum") == [True]:
        return {"type": "boolean", "const": True}
    if (values := tidied.get("enum")) and all(isinstance(value, str) for value in values):
        tidied["type"] = "string"
    return tidied
