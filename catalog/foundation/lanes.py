"""Bounds on how many of this process's threads one kind of work, or one store's, may take."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from weakref import WeakValueDictionary

_guard = threading.Lock()
_taken: Counter[Hashable] = Counter()
_turns: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()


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


@contextmanager
def turn(name: Hashable, patience: float) -> Iterator[Callable[[], None]]:
    """One thread at a time, but none waits for longer than `patience` seconds. Yields a way to end it early."""
    with _guard:
        gate = _turns.setdefault(name, threading.Semaphore())
    with ExitStack() as stack:
        if gate.acquire(timeout=patience):
            stack.callback(gate.release)
        yield stack.close
