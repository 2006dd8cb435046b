"""Pins each web process to a core of its own.

A process's threads share one interpreter and hand events to each other, which is slow between two cores'
caches.
"""

import os
import socket
import sys
from contextlib import suppress

_claim: list[socket.socket] = []


def has_one_core_each(processes: int) -> bool:
    """Tells whether there is exactly one core for each process.

    With cores to spare, a process must stay free to leave a busy one.
    """
    return sys.platform == "linux" and 1 < processes == len(os.sched_getaffinity(0))


def pin_to_free_core() -> None:
    """Pins this process to a core that no sibling has. Only threads that start later are affected."""
    if sys.platform != "linux":
        return
    # The socket never listens. Its name is a lock that ends with this process, so its successor finds the core free.
    _claim.append(claim := socket.socket(socket.AF_UNIX))
    for core in sorted(os.sched_getaffinity(0)):
        with suppress(OSError):
            claim.bind(f"\0meterbook-{os.getppid()}-core-{core}")
            os.sched_setaffinity(0, {core})
            return
