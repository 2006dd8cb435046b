import signal
import subprocess
import sys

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
