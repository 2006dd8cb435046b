"""Starts the services that DATABASE_URL and REDIS_URL do not replace. One process owns them at a time."""

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from django.db import connections

from config.installation.data_folder import DataFolder, StartupError
from config.services import postgres, valkey
from config.services.processes import START_SECONDS, Child, end_leftovers, stop

Service = tuple[Callable[[DataFolder], Child], Callable[[DataFolder], bool]]


class FolderInUse(StartupError):
    pass


def _wanted() -> list[Service]:
    services: dict[str, Service] = {
        "DATABASE_URL": (postgres.server, postgres.is_ready),
        "REDIS_URL": (valkey.server, valkey.is_ready),
    }
    return [service for replacement, service in services.items() if not os.environ.get(replacement)]


def _make_socket_folder(home: DataFolder) -> None:
    home.sockets.mkdir(mode=0o700, exist_ok=True)
    if home.sockets.is_symlink() or home.sockets.stat().st_uid != os.geteuid():
        raise StartupError(f"The socket folder {home.sockets} belongs to another user.")
    home.sockets.chmod(0o711 if os.geteuid() == 0 else 0o700)


@contextmanager
def own_services(
    home: DataFolder, before_starting: Callable[[], object] = lambda: None
) -> Iterator[list[Child]]:
    """Runs the embedded services for the length of the block. Raises `FolderInUse` if another process has
    them.
    """
    home.create()
    with (home.path / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderInUse(f"Meterbook is already running with the data folder {home.path}.") from None
        end_leftovers(home.folder("pids"))
        before_starting()
        children: list[Child] = []
        try:
            for make, is_ready in _wanted():
                _make_socket_folder(home)
                children.append(child := make(home))
                child.start()
                child.wait_until(lambda: is_ready(home))  # noqa: B023
            yield children
        finally:
            connections.close_all()
            stop(children)


@contextmanager
def borrow_services(home: DataFolder) -> Iterator[None]:
    """Uses the running services, or runs them for the length of one command."""
    deadline = time.monotonic() + START_SECONDS
    with ExitStack() as stack:
        while _wanted():
            try:
                stack.enter_context(own_services(home))
                break
            except FolderInUse:
                if all(is_ready(home) for _, is_ready in _wanted()):
                    break
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)
        yield
