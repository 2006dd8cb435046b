'''Reads the description of each API field from the docstring that follows it in the source.

    class Resumption(CamelBody):
        new_period: bool = False
        """Bill the running period now, and start another."""

Python keeps no such docstring at run time, so the class's module is parsed.
'''

import ast
import inspect
import sys
from functools import cache
from itertools import pairwise
from typing import is_typeddict

import msgspec


@cache
def _syntax_tree(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(sys.modules[module]))


def _class_body(cls: type) -> list[ast.stmt]:
    """Returns the statements of a class's definition, or none if the class was not written as one."""
    body = _syntax_tree(cls.__module__).body
    for name in cls.__qualname__.split("."):
        body = next((node.body for node in body if isinstance(node, ast.ClassDef) and node.name == name), [])
    return body


def _own_docstrings(cls: type) -> dict[str, str]:
    docstrings = {}
    for pair in pairwise(_class_body(cls)):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                docstrings[name] = " ".join(text.split())
    return docstrings


def _all_docstrings(cls: type) -> dict[str, str]:
    docstrings: dict[str, str] = {}
    for base in reversed(cls.__mro__):
        if copied_from := vars(base).get("fields_copied_from"):
            docstrings |= _all_docstrings(copied_from)
        elif issubclass(base, msgspec.Struct) and base is not msgspec.Struct:
            docstrings |= _own_docstrings(base)
    return docstrings


def field_descriptions(cls: type) -> dict[str, str]:
    """Returns the description of each field that has one, inherited or not, by the field's name on the wire."""
    if is_typeddict(cls):
        return _own_docstrings(cls)
    if not issubclass(cls, msgspec.Struct):
        return {}
    wire_names = dict(zip(cls.__struct_fields__, cls.__struct_encode_fields__, strict=True))
    return {wire_names[name]: text for name, text in _all_docstrings(cls).items() if name in wire_names}
