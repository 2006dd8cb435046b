import http.client
import os
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand, CommandParser, call_command
from django.db import connections

from config.celery import QUEUES
from config.services import roles
from config.services.embedded import own_services
from config.services.processes import stop, stop_request, supervise
from config.welcome import demo_welcome

EVERY_INTERFACE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def is_healthy(host: str, port: int) -> bool:
    connection = http.client.HTTPConnection(host, port, timeout=5)
    try:
        connection.request("GET", "/healthz")
        return connection.getresponse().status == 200
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()


class Command(BaseCommand):
    help = "Starts the services, migrates, and runs web, worker and beat until interrupted."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--demo", action="store_true", help="add a sandbox store with some history")
        roles.add_address_arguments(parser)

    def handle(self, *args: Any, demo: bool, host: str, port: int, **options: Any) -> None:
        stopping = stop_request()
        with own_services(settings.HOME) as services:
            address = roles.free_address(host, port)
            local = EVERY_INTERFACE.get(address, address)
            if not os.environ.get("PUBLIC_URL"):
                name = f"[{local}]" if ":" in local else EVERY_INTERFACE.get(host, host)
                settings.PUBLIC_URL = os.environ["PUBLIC_URL"] = f"http://{name}:{port}"

            call_command("migrate", verbosity=0, skip_checks=True)
            welcome = demo_welcome(settings.HOME) if demo else ""
            connections.close_all()

            web = roles.web(address, port)
            children = [web, *map(roles.worker, QUEUES), roles.beat()]
            try:
                for child in children:
                    child.records = settings.HOME.folder("pids")
                    child.start()
                web.wait_until(lambda: stopping.is_set() or is_healthy(local, port))
                self.stdout.write(
                    f"\nMeterbook is running at {settings.PUBLIC_URL}, with its data in "
                    f"{settings.HOME.path}. Stop it with Ctrl-C.\n{welcome}"
                )
                self.stdout.flush()
                supervise([*services, *children], until=stopping)
            finally:
                stop(children)
