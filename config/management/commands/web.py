from typing import Any

from django.core.management import BaseCommand, CommandParser

from config.services import roles
from config.services.processes import run_until_stopped


class Command(BaseCommand):
    help = "Serves the APIs, the admin and the customers' pages."

    def add_arguments(self, parser: CommandParser) -> None:
        roles.add_address_arguments(parser)

    def handle(self, *args: Any, host: str, port: int, **options: Any) -> None:
        run_until_stopped([roles.web(roles.free_address(host, port), port)])
