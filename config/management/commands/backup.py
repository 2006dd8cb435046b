from pathlib import Path
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from config.installation.backups import back_up
from config.installation.preflight import check_keys


class Command(BaseCommand):
    help = "Writes the whole installation, keys included, to one file. Keep that file as safe as the keys."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        check_keys()
        try:
            back_up(file)
        except OSError as error:
            raise CommandError(f"Cannot write {file}: {error.strerror}.") from None
        self.stdout.write(f"Wrote {file}, {file.stat().st_size:,} bytes.")
