"""The command lines of the three roles: web, worker and beat."""

import os
import socket
import sys

from django.conf import settings
from django.core.management import CommandParser

from config.installation.data_folder import StartupError
from config.services.cores import has_one_core_each
from config.services.processes import Child

# -P keeps the working folder off the import path, where another `config` could shadow ours.
PYTHON = (sys.executable, "-P", "-m")
EVERY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "::1"}
CELERY = (*PYTHON, "celery", "--app=config.celery", "--quiet")


def add_address_arguments(parser: CommandParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument("--port", default=8000, type=int, help="the port to listen on (default: %(default)s)")


def free_address(host: str, port: int) -> str:
    """Returns the host's IP address, after checking that we can listen on it at this port."""
    try:
        family, *_, address = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)[0]
        socket.create_server((str(address[0]), port), family=family).close()
    except (OSError, OverflowError) as error:
        cause = str(error).split(" (while")[0].split("] ")[-1].lower()
        raise StartupError(
            f"Cannot listen on {host} port {port}: {cause}. Choose another with --port or --host."
        ) from None
    return str(address[0])


def assume_public_url(host: str, port: int) -> None:
    """Sets PUBLIC_URL to the address that we listen on, unless it is set. Child processes inherit it."""
    if not os.environ.get("PUBLIC_URL"):
        name = EVERY_INTERFACE.get(host, host)
        if ":" in name:
            name = f"[{name}]"
        settings.PUBLIC_URL = os.environ["PUBLIC_URL"] = f"http://{name}:{port}"
        if host in EVERY_INTERFACE:  # No link is ever built from a request's Host header.
            os.environ.setdefault("ALLOWED_HOSTS", "*")


def web(address: str, port: int) -> Child:
    # glibc would otherwise learn to keep blocks as large as the largest body, for each thread.
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(1024 * 1024))
    options = {
        "interface": "wsgi",
        "host": address,
        "port": port,
        "workers": settings.WEB_WORKERS,
        "blocking-threads": settings.WEB_THREADS,
        "log-level": "error",
        "workers-kill-timeout": 10,
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    pinned = settings.WEB_PINNING and has_one_core_each(settings.WEB_WORKERS)
    module = "config.services.pinned_wsgi" if pinned else "config.wsgi"
    return Child("web", [*PYTHON, "granian", *flags, "--respawn-failed-workers", f"{module}:application"])


def workers(queue: str, processes: int = 1) -> list[Child]:
    os.environ["CELERY_SKIP_CHECKS"] = (
        "1"  # Django's checks would load every view, which a worker never needs.
    )
    # Threads, because a job mostly waits: for a gateway, a mail server or a webhook's receiver.
    pool = ("--pool=threads", f"--concurrency={settings.WORKER_THREADS}")
    alone = ("--without-gossip", "--without-mingle", "--without-heartbeat")
    command = [*CELERY, "worker", f"--queues={queue}", *pool, *alone]
    return [
        Child(f"worker-{queue}-{n}", [*command, f"--hostname={queue}-{n}@%h"])
        for n in range(1, processes + 1)
    ]


def beat() -> Child:
    return Child("beat", [*CELERY, "beat"])
