"""An import hook that forwards each old module and name in the tables `MOVED` and `RENAMED` to today's."""

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from catalog.foundation.old_names.methods import keep_old_method
from catalog.foundation.old_names.moved import MOVED
from catalog.foundation.old_names.renamed import RENAMED
from catalog.foundation.old_names.warning import warn_of_move

_MODULES_THAT_LOST_NAMES = {key.partition(":")[0] for key in MOVED if ":" in key} | RENAMED.keys()


def _current_module(module: str, name: str = "") -> str:
    """Follows a module, or one name in it, through every move since."""
    while later := MOVED.get(f"{module}:{name}") or MOVED.get(module):
        module = later
    return module


def forward(module: str, name: str) -> Any:
    """Returns the object that a release offered as `module.name`, and warns that it has moved."""
    new_module = _current_module(module, name)
    new_name = RENAMED.get(new_module, {}).get(name, name)
    if (new_module, new_name) == (module, name) or name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    found = getattr(import_module(new_module), new_name)
    warn_of_move(f"{module}.{name}", new_module if new_name == name else f"{new_module}.{new_name}")
    return found


def _star_names(name: str, module: ModuleType) -> list[str]:
    """Returns what `from name import *` gives: the public names of `module`, and those that it has lost."""
    present = getattr(module, "__all__", [each for each in vars(module) if not each.startswith("_")])
    moved = [key.partition(":")[2] for key in MOVED if key.startswith(f"{name}:")]
    renamed = [old for old in RENAMED.get(name, ()) if "." not in old]
    return [*present, *moved, *renamed]


class _MovedModule(ModuleType):
    """Stands for a module that no longer has a file."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return _star_names(self.__name__, import_module(MOVED[self.__name__]))
        return forward(self.__name__, name)


class _MovedModuleLoader(Loader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _MovedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        warn_of_move(module.__name__, _current_module(module.__name__))


class _LostNamesLoader(SourceFileLoader):
    """Loads one of today's modules as usual, and then adds the old names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module).update(__all__=_star_names(self.name, module), __getattr__=partial(forward, self.name))
        for old, new in RENAMED.get(self.name, {}).items():
            class_name, _, method = old.rpartition(".")
            if class_name:
                keep_old_method(getattr(module, class_name), method, new)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED:
            # It may have been a package, whose old modules must still be found under it.
            return ModuleSpec(name, _MovedModuleLoader(), is_package=True)
        if name not in _MODULES_THAT_LOST_NAMES:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.origin:
            spec.loader = _LostNamesLoader(name, spec.origin)
        return spec


FINDER = _Finder()
