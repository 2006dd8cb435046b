"""The warning that a program gets when it uses an old name."""

import re
import sys
import warnings

_is_our_migration = re.compile(r"(billing|catalog|subscriptions|usage)[.\w]*\.migrations\.").match


def warn_of_move(old: str, new: str) -> None:
    """Issues a DeprecationWarning at the line that used the old name, however deep in an import we are."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith((__package__, "importlib")):
        frame = frame.f_back
    caller = frame.f_globals.get("__name__", "")
    # Our released migrations cannot be edited, so nobody could act on a warning about them.
    if _is_our_migration(caller):
        return
    warnings.warn_explicit(
        f"{old} has moved to {new}",
        DeprecationWarning,
        frame.f_code.co_filename,
        frame.f_lineno,
        module=caller,
        registry=frame.f_globals.setdefault("__warningregistry__", {}),
    )
