"""The command `meterbook reset-two-factor`."""

from typing import Any

from django.contrib.auth.models import User
from django.core.management import BaseCommand, CommandError, CommandParser

from catalog.stores.audit import record_login_change
from catalog.stores.second_factors import remove_second_factor


class Command(BaseCommand):
    help = "Removes a login's authenticator app and recovery codes, for someone who is locked out."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("username")

    def handle(self, *args: Any, username: str, **options: Any) -> None:
        if (user := User.objects.filter(username=username).first()) is None:
            raise CommandError(f"there is no login named '{username}'")
        if not remove_second_factor(user):
            raise CommandError(f"'{username}' has no two-factor sign-in")
        record_login_change(user, "the command line", "reset two-factor sign-in")
        self.stdout.write(f"{username} now signs in with the password alone, and can set up an app again.")
