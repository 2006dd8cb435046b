"""Limits how many of this process's threads one kind of work, or one store's work, may occupy."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from weakref import WeakValueDictionary

_guard = threading.Lock()
_taken: Counter[Hashable] = Counter()
_gates: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()


@contextmanager
def thread_slot(name: Hashable, most: int) -> Iterator[bool]:
    """Takes one of the `most` thread slots called `name`, and yields whether one was free. It never waits."""
    with _guard:
        free = _taken[name] < most
        if free:
            _taken[name] += 1
    try:
        yield free
    finally:
        with _guard:
            if free:
                _taken[name] -= 1
            if not _taken[name]:
                del _taken[name]


@contextmanager
def one_thread_at_a_time(name: Hashable, patience: float) -> Iterator[Callable[[], None]]:
    """Lets one thread at a time run the block, and yields a function that lets the next one in early.

    This only reduces contention, and guarantees nothing: a thread that has waited for `patience` seconds goes
    ahead.
    """
    with _guard:
        gate = _gates.setdefault(name, threading.Semaphore())
    with ExitStack() as stack:
        if gate.acquire(timeout=patience):
            stack.callback(gate.release)
        yield stack.close
