"""Keeps every import of a release working, by forwarding the paths in `moved_names`."""

import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from catalog.foundation.moved_names import MOVED

_OUR_MIGRATION = re.compile(r"(billing|catalog|subscriptions|usage)[.\w]*\.migrations\.").match


def _warn(old: str, new: str, level: int) -> None:
    frame = sys._getframe(level - 1)
    while frame.f_back and frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    # Our released migrations cannot be edited, so nobody could act on a warning about them.
    if not _OUR_MIGRATION(frame.f_globals.get("__name__", "")):
        warnings.warn(f"{old} has moved to {new}", DeprecationWarning, stacklevel=level)


def forward(module: str, name: str) -> Any:
    """What an old name now is. A module that stays, but has lost names, calls this from its `__getattr__`."""
    home = MOVED.get(f"{module}:{name}") or MOVED.get(module)
    if home is None or name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    found = getattr(import_module(home), name)
    _warn(f"{module}.{name}", home, level=4)
    return found


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return forward(self.__name__, name)


class _Finder(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        _warn(module.__name__, MOVED[module.__name__], level=3)


FINDER = _Finder()
