from typing import Any

from django.conf import settings
from django.core.management import CommandError
from django.core.management.commands import sendtestemail


class Command(sendtestemail.Command):
    def handle(self, *args: Any, **options: Any) -> None:
        if not settings.SEND_EMAIL:
            raise CommandError("EMAIL_URL is not set.")
        try:
            super().handle(*args, **options)
        except OSError as error:
            raise CommandError(f"The server at EMAIL_URL did not take it: {error}") from None
