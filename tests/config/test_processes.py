import signal
import subprocess
import sys

import pytest

from config.installation.data_folder import StartupError
from config.services.processes import Child, supervise

SUPERVISOR = """
from config.services.processes import stop_request, supervise
stopping = stop_request()
print(flush=True)
supervise([], stopping)
print("stopped", flush=True)
"""


def test_a_burst_of_signals_stops_a_supervisor():
    with subprocess.Popen([sys.executable, "-c", SUPERVISOR], stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        for _ in range(5000):
            process.send_signal(signal.SIGTERM)
        try:
            assert process.communicate(timeout=60)[0] == "stopped\n"
        finally:
            process.kill()


def test_a_supervisor_gives_up_on_a_child_that_cannot_start(monkeypatch):
    monkeypatch.setattr("config.services.processes.MAX_FALSE_STARTS", 2)
    child = Child("worker", [sys.executable, "-c", "raise SystemExit(1)"])
    child.start()
    with pytest.raises(StartupError, match="worker keeps failing as it starts"):
        supervise([child], until=lambda: False)
