"""Keeps a renamed method or property working under its old name, for callers and for subclasses."""

from typing import Any

from catalog.foundation.old_names.warning import warn_of_move


class _OldMethod:
    """Stands in a class under a method's old name. It warns, and then behaves as that class's method."""

    def __init__(self, owner: type, old: str, new: str) -> None:
        self.method = vars(owner)[new]
        self.old, self.new = f"{owner.__name__}.{old}", f"{owner.__name__}.{new}"

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        warn_of_move(self.old, self.new)
        if hasattr(self.method, "__get__"):
            return self.method.__get__(instance, owner)
        return self.method  # A constant or a nested class.


def _link_names(cls: type[object], old: str, new: str) -> None:
    """Gives the class and its subclasses both names, wherever one of them defines either."""
    if new in vars(cls) and old not in vars(cls):
        setattr(cls, old, _OldMethod(cls, old, new))
    elif old in vars(cls) and new not in vars(cls):
        # A program overrides the old name, but we now call the new one.
        warn_of_move(f"{cls.__name__}.{old}", f"{cls.__name__}.{new}")
        setattr(cls, new, vars(cls)[old])
    for subclass in cls.__subclasses__():
        _link_names(subclass, old, new)


def keep_old_method(cls: type[Any], old: str, new: str) -> None:
    """Links the two names in the class, in its subclasses, and in each subclass that is defined later."""
    earlier_hook = vars(cls).get("__init_subclass__")

    def init_subclass(subclass: type[Any], /, **options: Any) -> None:
        if earlier_hook:
            earlier_hook.__func__(subclass, **options)
        else:
            super(cls, subclass).__init_subclass__(**options)
        _link_names(subclass, old, new)

    cls.__init_subclass__ = classmethod(init_subclass)  # type: ignore[assignment]
    _link_names(cls, old, new)
