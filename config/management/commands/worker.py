import logging
import os
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand, CommandParser

from catalog.foundation.workers.heartbeat import QUEUES
from config.installation.preflight import check_database, check_redis
from config.services import roles
from config.services.processes import run_until_stopped

logger = logging.getLogger(__name__)


class Command(BaseCommand):
    help = "Runs renewals and payments (the billing queue), and sends emails and webhooks (delivery)."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--queue", choices=QUEUES, help="serve only this queue")

    def handle(self, *args: Any, queue: str | None, **options: Any) -> None:
        check_database()
        check_redis()
        if not os.environ.get("PUBLIC_URL"):
            logger.warning("PUBLIC_URL is not set, so the links in emails lead to %s", settings.PUBLIC_URL)
        processes = {"billing": settings.WORKER_PROCESSES, "delivery": 1}
        run_until_stopped(
            [
                child
                for name in QUEUES
                if queue in (None, name)
                for child in roles.workers(name, processes[name])
            ]
        )
