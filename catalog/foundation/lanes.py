"""Bounds on how many of this process's threads one kind of work, or one store's, may take."""

import threading
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

_guard = threading.Lock()
_taken: Counter[Hashable] = Counter()


@contextmanager
def lane(name: Hashable, most: int) -> Iterator[bool]:
    """Yields whether one was free. It never waits."""
    with _guard:
        free = _taken[name] < most
        _taken[name] += free
    try:
        yield free
    finally:
        with _guard:
            _taken[name] -= free
            if not _taken[name]:
                del _taken[name]
