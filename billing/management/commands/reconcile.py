"""The `meterbook reconcile` command, which compares a live store's records with Stripe's."""

from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.template.defaultfilters import pluralize

from billing.payments.reconciliation import Reconciliation
from catalog.foundation.formats.times import read_time
from catalog.foundation.refusals import Refusal
from catalog.stores.commands import store_by_public_id


class Command(BaseCommand):
    help = "Compares a store's payments, refunds and disputes with Stripe's, and records what was missed."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--store", metavar="ID", required=True)
        parser.add_argument("--since", metavar="DATE", help="leave out what was settled before this")

    def handle(self, *args: Any, store: str, since: str | None, **options: Any) -> None:
        found = store_by_public_id(store)
        if found.sandbox:
            raise CommandError("a sandbox has no Stripe account; `meterbook verify` checks its gateway")
        try:
            start = None if since is None else read_time(since, "--since")
            reconciliation = Reconciliation(found, found.now())
            try:
                reconciliation.run(start)
            finally:
                # Say what has been recorded even if the run then failed.
                for line in reconciliation.recorded:
                    self.stdout.write(f"Recorded {line}")
        except Refusal as refusal:
            raise CommandError(refusal) from None
        for mismatch in reconciliation.mismatches.values():
            self.stdout.write(f"Unexplained: {mismatch.text}")
        if reconciliation.not_ours:
            self.stdout.write(
                f"Left alone: {reconciliation.not_ours} payment{pluralize(reconciliation.not_ours)} of others."
            )
        counts = [
            f"{reconciliation.compared[noun]} {noun}{pluralize(reconciliation.compared[noun])}"
            for noun in ("payment", "refund", "dispute")
        ]
        summary = f"Compared {counts[0]}, {counts[1]} and {counts[2]}: {len(reconciliation.mismatches)} unexplained."
        if reconciliation.mismatches:
            raise CommandError(summary)
        self.stdout.write(summary)
