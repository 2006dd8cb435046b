"""The `meterbook export` command, which writes one of a store's CSV exports to standard output."""

from typing import Any
from zoneinfo import ZoneInfo

from django.core.management import BaseCommand, CommandError, CommandParser

from billing.reports.exports import EXPORTS, export_csv
from catalog.calendars import check_zone
from catalog.foundation.formats.times import read_bound
from catalog.foundation.refusals import Refusal
from catalog.stores.commands import store_by_public_id


class Command(BaseCommand):
    help = "Writes a store's documents, payments, journal or events to standard output, as CSV."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("what", choices=EXPORTS)
        parser.add_argument("--store", metavar="ID", required=True)
        parser.add_argument("--from", metavar="ISO", help="included")
        parser.add_argument("--to", metavar="ISO", help="excluded")
        parser.add_argument("--timezone", default="UTC", help="of dates and months, such as Europe/Berlin")
        parser.add_argument(
            "--units", choices=("minor", "major"), default="minor", help="major writes 1970 cents as 19.70"
        )

    def handle(self, *args: Any, what: str, store: str, **options: Any) -> None:
        try:
            check_zone(options["timezone"])
            zone, major = ZoneInfo(options["timezone"]), options["units"] == "major"
            start, end = (read_bound(options[name], f"--{name}", zone) for name in ("from", "to"))
            chunks = export_csv(what, store_by_public_id(store), start, end, major=major, zone=zone)
        except Refusal as refusal:
            raise CommandError(refusal) from None
        for chunk in chunks:
            self.stdout.write(chunk, ending="")
