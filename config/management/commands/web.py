from typing import Any

from django.core.management import BaseCommand, CommandParser

from config.installation.preflight import check_database
from config.services import roles
from config.services.processes import run_until_stopped


class Command(BaseCommand):
    help = "Serves the APIs, the admin and the customers' pages."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        roles.add_address_arguments(parser)

    def handle(self, *args: Any, host: str, port: int, **options: Any) -> None:
        check_database()
        address = roles.free_address(host, port)
        roles.assume_public_url(host, port)
        run_until_stopped([roles.web(address, port)])
