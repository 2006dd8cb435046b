import zipfile
import zlib
from pathlib import Path
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser, call_command
from django.template.defaultfilters import pluralize
from django.utils import timezone

from billing.renewals.after_restore import park_possibly_charged
from config.installation.backups import restore


class Command(BaseCommand):
    help = "Restores a backup into an empty installation, and migrates it."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)
        parser.add_argument(
            "--no-park",
            action="store_true",
            help="let overdue renewals run, because nothing has been charged since the backup",
        )

    def handle(self, *args: Any, file: Path, no_park: bool, **options: Any) -> None:
        try:
            restore(file)
        except (OSError, zipfile.BadZipFile, zlib.error) as error:
            raise CommandError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from None
        call_command("migrate", verbosity=0, skip_checks=True)
        self.stdout.write(f"Restored {file}. Run `meterbook verify` before you start it.")
        if not no_park and (count := park_possibly_charged(timezone.now())):
            self.stdout.write(
                f"Parked {count} subscription{pluralize(count)} that may have been charged since the backup. "
                "The dashboard lists them."
            )
