from typing import Any

from django.core.management import BaseCommand

from config.services import roles
from config.services.processes import run_until_stopped


class Command(BaseCommand):
    help = "Tells the workers, every few seconds, to look for due work. Running two does no harm."

    def handle(self, *args: Any, **options: Any) -> None:
        run_until_stopped([roles.beat()])
