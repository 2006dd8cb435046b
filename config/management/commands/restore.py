import zipfile
import zlib
from pathlib import Path
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser, call_command

from config.backups import restore


class Command(BaseCommand):
    help = "Restores a backup into an empty installation, and migrates it."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        try:
            restore(file)
        except (OSError, zipfile.BadZipFile, zlib.error) as error:
            raise CommandError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from None
        call_command("migrate", verbosity=0, skip_checks=True)
        self.stdout.write(f"Restored {file}. Run `meterbook verify` before you start it.")
