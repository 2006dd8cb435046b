from typing import Any

from django.core.management import BaseCommand

from config.installation.preflight import check_redis
from config.services import roles
from config.services.processes import run_until_stopped


class Command(BaseCommand):
    help = "Tells the workers, every few seconds, to look for due work. Running two does no harm."
    requires_system_checks = []

    def handle(self, *args: Any, **options: Any) -> None:
        check_redis()
        run_until_stopped([roles.beat()])
