from typing import Any

from django.core.management import BaseCommand
from django.template.defaultfilters import pluralize

from config.installation.key_rotation import rotate_keys
from config.installation.preflight import check_database


class Command(BaseCommand):
    help = (
        "Encrypts every stored secret anew with ENCRYPTION_KEY. Safe beside live traffic, and safe to repeat."
    )
    requires_system_checks = []

    def handle(self, *args: Any, **options: Any) -> None:
        check_database()
        count = rotate_keys()
        self.stdout.write(
            f"Encrypted {count} secret{pluralize(count)} anew. Once every host has this ENCRYPTION_KEY and "
            "this has run since, ENCRYPTION_KEY_FALLBACKS can go.\n"
            "Links that are already out need the old SECRET_KEY in SECRET_KEY_FALLBACKS for up to 120 days."
        )
