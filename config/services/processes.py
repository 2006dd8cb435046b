"""Child processes that are restarted when they die, and that end when their parent does."""

import ctypes
import logging
import os
import pwd
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from config.installation.data_folder import StartupError

logger = logging.getLogger(__name__)

PR_SET_PDEATHSIG = 1
STOP_SECONDS = 20
START_SECONDS = 120
# A child that dies this often in a row, each time within so many seconds, will never run.
MAX_FALSE_STARTS, FALSE_START_SECONDS = 5, 20


@dataclass
class Child:
    """A child process: its command, and its state since the last start."""

    name: str
    command: Sequence[str | Path]
    stop_signal: int = signal.SIGTERM
    user: pwd.struct_passwd | None = None
    log: Path | None = None
    # Where to note the process id, so that the next start can end what a killed parent left behind.
    records: Path | None = None
    process: subprocess.Popen[bytes] | None = None
    started_at: float = 0
    false_starts: int = 0

    def start(self) -> None:
        self.started_at = time.monotonic()
        output = self.log.open("ab") if self.log else None
        self.process = subprocess.Popen(
            self.command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd="/",
            start_new_session=True,
            user=self.user.pw_uid if self.user else None,
            group=self.user.pw_gid if self.user else None,
            extra_groups=[] if self.user else None,
            preexec_fn=_signal_on_parent_death(self.stop_signal),
        )
        if output:
            output.close()
        if self.records:
            born = psutil.Process(self.process.pid).create_time()
            (self.records / self.name).write_text(f"{self.process.pid} {born} {self.stop_signal:d}")

    def restart(self) -> None:
        assert self.process
        # A negative code means that a signal killed it, which is no failure of its own.
        failed = self.process.returncode > 0 and time.monotonic() - self.started_at < FALSE_START_SECONDS
        self.false_starts = self.false_starts + 1 if failed else 0
        if self.false_starts == MAX_FALSE_STARTS:
            raise StartupError(
                f"{self.name} keeps failing as it starts. See {self.log or 'its error above'}."
            )
        logger.warning("%s stopped; starting it again", self.name)
        time.sleep(self.false_starts)
        self.start()

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not ready():
            if not self.running or time.monotonic() > deadline:
                said = self.log.read_text(errors="replace")[-1500:] if self.log else ""
                raise StartupError(f"{self.name} did not start.\n{said}".strip())
            time.sleep(0.05)


def _signal_on_parent_death(number: int) -> Callable[[], None] | None:
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl

    def ask() -> None:
        prctl(PR_SET_PDEATHSIG, number)

    return ask


def _end(processes: dict[psutil.Process, int]) -> None:
    """Asks each process to stop with its signal, then kills whatever of their families lingers."""
    families = list(processes)
    for process, number in processes.items():
        try:
            families += process.children(recursive=True)
            process.send_signal(number)
        except psutil.NoSuchProcess:
            continue
    deadline = time.monotonic() + STOP_SECONDS
    while (alive := [process for process in families if _is_alive(process)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in alive:
        process.kill()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stop(children: Sequence[Child]) -> None:
    _end({psutil.Process(c.process.pid): c.stop_signal for c in children if c.process and c.running})
    for child in children:
        if child.process:
            child.process.wait()
        if child.records:
            (child.records / child.name).unlink(missing_ok=True)


def end_leftovers(records: Path) -> None:
    """Stops the children that a killed parent left running, as noted in the folder `records`."""
    leftovers = {}
    for record in records.iterdir():
        try:
            pid, born, number = record.read_text().split()
            process = psutil.Process(int(pid))
            # After a reboot the same id may belong to a stranger.
            if abs(process.create_time() - float(born)) < 1 and process.pid != os.getpid():
                leftovers[process] = int(number)
        except (psutil.Error, ValueError):
            pass
        record.unlink()
    _end(leftovers)


def watch_for_stop_signal() -> Callable[[], bool]:
    """Returns a function that tells whether SIGINT, SIGTERM or SIGHUP has come."""
    # A threading.Event would deadlock, whenever the handler interrupted the holder of the event's lock.
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda caught, _: received.append(caught))
    return lambda: bool(received)


def supervise(children: Sequence[Child], until: Callable[[], bool]) -> None:
    """Restarts each child that dies, until `until` returns true."""
    while not until():
        for child in children:
            if not child.running:
                child.restart()
        time.sleep(0.5)


def run_until_stopped(children: Sequence[Child]) -> None:
    stopping = watch_for_stop_signal()
    try:
        for child in children:
            child.start()
            logger.info("Started %s", child.name)
        supervise(children, until=stopping)
    finally:
        stop(children)
