import http.client
import os
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand, CommandParser, call_command
from django.db import connections

from catalog.foundation.workers.heartbeat import QUEUES, note_heartbeat
from config.installation.demo_welcome import demo_welcome
from config.installation.preflight import check_keys, check_redis
from config.services import roles
from config.services.embedded import own_services
from config.services.processes import stop, supervise, watch_for_stop_signal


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
        stopping = watch_for_stop_signal()
        with own_services(settings.HOME, before_starting=lambda: roles.free_address(host, port)) as services:
            address = roles.free_address(host, port)
            roles.assume_public_url(host, port)
            os.environ.setdefault("LOG_REQUESTS", "false")
            check_redis()
            call_command("migrate", verbosity=0, skip_checks=True)
            check_keys()
            welcome = demo_welcome(settings.HOME) if demo else ""
            connections.close_all()

            web = roles.web(address, port)
            children = [web, *roles.workers("billing"), *roles.workers("delivery"), roles.beat()]
            try:
                for child in children:
                    child.records = settings.HOME.folder("pids")
                    child.start()
                # The workers' first sweep is seconds away, and the dashboard should not raise an alarm meanwhile.
                for queue in QUEUES:
                    note_heartbeat(queue)
                web.wait_until(
                    lambda: stopping() or is_healthy(roles.EVERY_INTERFACE.get(address, address), port)
                )
                self.stdout.write(
                    f"\nMeterbook is running at {settings.PUBLIC_URL}, with its data in "
                    f"{settings.HOME.path}. Stop it with Ctrl-C.\n{welcome}"
                )
                self.stdout.flush()
                supervise([*services, *children], until=stopping)
            finally:
                stop(children)
