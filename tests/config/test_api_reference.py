"""The OpenAPI file describes what a caller must know."""

import re

from config.api_reference.openapi import document

SCHEMAS = document()["components"]["schemas"]
OPERATIONS = [operation for methods in document()["paths"].values() for operation in methods.values()]
# Answer fields whose names say all that there is to say.
OBVIOUS = re.compile(
    r"(\w+_)?(id|name)|\w+(Id|Name)|(created|updated|issued)(_at|At)"
    r"|title|subtitle|subject|description|note|code|url|email|phone|company|currency|metadata"
    r"|line[123]|addressLine1|city|state|country|postal(_code|Code)|zip_code"
    r"|items|pagination|lines|lineItems|meters|customer|merchant|order|product"
).fullmatch


def schemas_under(part, found):
    """The names of the schemas that a part of the file refers to, however deep."""
    if isinstance(part, dict):
        name = part["$ref"].rpartition("/")[2] if "$ref" in part else None
        if name and name not in found:
            found.add(name)
            schemas_under(SCHEMAS[name], found)
        schemas_under([each for key, each in part.items() if key != "example"], found)
    elif isinstance(part, list):
        for each in part:
            schemas_under(each, found)
    return found


def is_described(field):
    return not re.fullmatch(r"(By default `.*`\.)?", field.get("description", ""))


def undescribed(part):
    names = schemas_under([operation.get(part) for operation in OPERATIONS], set())
    assert len(names) > 50
    return [
        (name, key)
        for name in sorted(names)
        for key, field in SCHEMAS[name].get("properties", {}).items()
        if not is_described(field)
    ]


def test_every_field_of_a_request_body_is_described():
    assert undescribed("requestBody") == []


def test_every_query_parameter_and_header_is_described():
    missing = [
        (operation["operationId"], parameter["name"])
        for operation in OPERATIONS
        for parameter in operation["parameters"]
        if parameter["in"] != "path" and not is_described(parameter)
    ]
    assert missing == []


def test_every_answer_field_is_described_unless_it_is_obvious():
    assert [(name, key) for name, key in undescribed("responses") if not OBVIOUS(key)] == []
