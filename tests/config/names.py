"""The public names of the project's modules, with their parameters.

For a release: `python -m tests.config.names > tests/config/releases/VERSION/names.json`.
"""

import ast
import inspect
import json
import os
from enum import Enum
from importlib import import_module
from pathlib import Path

import django
from django.db.models import Model

PACKAGES = ("billing", "catalog", "config", "subscriptions", "usage")


def parameters(thing):
    """As they are written, such as "now", "*", "charge=" and "**details". None for what is not called."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return None
    if inspect.isclass(thing) and issubclass(thing, Enum | Model):
        return None
    try:
        given = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    written = []
    for each in given:
        if each.kind == each.KEYWORD_ONLY and not any(name.startswith("*") for name in written):
            written.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        written.append(f"{stars}{each.name}{'' if each.default is each.empty else '='}")
    return written


def look_up(module, name):
    for part in name.split("."):
        module = getattr(module, part)
    return module


def defined_in(body, prefix=""):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_"):
            yield prefix + node.name
            if isinstance(node, ast.ClassDef):
                methods = [each for each in node.body if isinstance(each, ast.FunctionDef)]
                yield from defined_in(methods, f"{node.name}.")
        elif isinstance(node, ast.Assign | ast.AnnAssign) and node.value and not prefix:
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                if isinstance(target, ast.Name) and not target.id.startswith("_") and target.id != "logger":
                    yield target.id


def source_files(root):
    """Each module's name and file, migrations aside."""
    for path in sorted(path for package in PACKAGES for path in (root / package).rglob("*.py")):
        if "migrations" not in path.parts and path.stem != "__main__":
            yield ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"), path


def public_names(root):
    return {
        module: {name: parameters(look_up(import_module(module), name)) for name in names}
        for module, path in source_files(root)
        if (names := list(defined_in(ast.parse(path.read_text()).body)))
    }


if __name__ == "__main__":
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "config.settings")
    django.setup()
    modules = public_names(Path.cwd()).items()
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(names)}" for name, names in modules) + "\n}")
