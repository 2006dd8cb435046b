import statistics
import threading
import time
from contextlib import suppress

import psutil


def median_of(label, runs, unit):
    middle = statistics.median(runs)
    digits = 0 if middle >= 100 else 1
    spread = ", ".join(f"{run:,.{digits}f}" for run in runs)
    print(
        f"{label:<58} {middle:>10,.{digits}f} {unit}" + (f"  ({spread})" if 1 < len(runs) < 8 else ""),
        flush=True,
    )
    return middle


def against(label, value, *, at_least=None, at_most=None):
    met = value >= at_least if at_most is None else value <= at_most
    target = f"at least {at_least}" if at_most is None else f"at most {at_most}"
    print(f"  {label:<56} {value:>10,.2f}  {'meets' if met else 'FALLS SHORT OF'} {target}", flush=True)


def milliseconds(action):
    started = time.perf_counter()
    action()
    return (time.perf_counter() - started) * 1000


class PeakMemory:
    """The largest resident size, in MB, that any one process of a family reaches."""

    def __init__(self, process):
        self.process, self.megabytes, self.done = psutil.Process(process.pid), 0, threading.Event()

    def _watch(self):
        while not self.done.wait(0.25):
            with suppress(psutil.NoSuchProcess):
                family = [self.process, *self.process.children(recursive=True)]
                self.megabytes = max(self.megabytes, *(member.memory_info().rss / 1e6 for member in family))

    def __enter__(self):
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *error):
        self.done.set()
