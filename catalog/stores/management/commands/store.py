"""The command `meterbook store create`."""

import json
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import transaction

from catalog.foundation.formats.times import read_time
from catalog.foundation.refusals import Refusal
from catalog.stores.stores import create_store
from catalog.stores.tokens import Scope, create_token


class Command(BaseCommand):
    help = "Creates a store, and prints its id and a token that has every scope."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        create = parser.add_subparsers(required=True, dest="action").add_parser("create", help=self.help)
        create.add_argument("name")
        create.add_argument("--sandbox", action="store_true", help="move no money and send no mail out")
        create.add_argument("--clock", metavar="ISO", help="stop the sandbox's clock at this time")
        create.add_argument("--json", action="store_true", dest="one_line", help="print one line of JSON")

    @transaction.atomic
    def handle(self, *args: Any, name: str, sandbox: bool, clock: str | None, **options: Any) -> None:
        try:
            store = create_store(name, sandbox=sandbox, clock=read_time(clock, "clock") if clock else None)
        except Refusal as refusal:
            raise CommandError(refusal) from None
        _, secret = create_token(store, "First token", tuple(Scope))
        answer = {"storeId": store.public_id, "token": secret}
        self.stdout.write(json.dumps(answer, indent=None if options["one_line"] else 2))
