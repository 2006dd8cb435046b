import os
import sys
from contextlib import suppress

import psutil
import pytest

from config.services.cores import has_one_core_each
from tests.support.installation import Installation
from tests.support.receivers import eventually

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs two cores, on Linux"
)


@pytest.fixture
def two_cores():
    """For this thread, and the processes that it starts."""
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, two := sorted(every)[:2])
    yield two
    os.sched_setaffinity(0, every)


def pinned(process):
    """By core: its descendants that have several threads, all of which keep to that core."""
    found = {}
    for each in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess, ProcessLookupError):
            threads = [os.sched_getaffinity(thread.id) for thread in each.threads()]
            if len(threads) > 1 and len(cores := set.union(*threads)) == 1:
                found[cores.pop()] = each
    return found


def test_pinning_needs_one_process_for_each_core(two_cores):
    assert [has_one_core_each(processes) for processes in (1, 2, 3)] == [False, True, False]


@pytest.mark.ci
def test_each_web_process_takes_a_core_and_its_successor_the_same(two_cores):
    with Installation(WEB_WORKERS="2") as installation:
        up = installation.up()
        eventually(lambda: sorted(pinned(up)) == two_cores)
        first, second = (pinned(up)[core] for core in two_cores)
        second.kill()
        eventually(lambda: pinned(up).get(two_cores[1], second) != second)
        assert pinned(up)[two_cores[0]] == first
        installation.stop(up)
        assert pinned(installation.up(WEB_PINNING="false")) == {}
