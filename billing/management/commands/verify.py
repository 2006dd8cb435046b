"""The `meterbook verify` command, which runs the auditor and exits with 1 if it finds a difference."""

import json
import sys
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.template.defaultfilters import pluralize

from billing.verify.foundation.findings import Finding
from billing.verify.stores import AuditCounts, audit_store, customers_to_audit
from catalog.foundation.formats.times import read_time
from catalog.foundation.refusals import Invalid
from catalog.stores.commands import progress_bar, store_by_public_id
from catalog.stores.models import Store


def _counted(count: int, noun: str) -> str:
    """Returns a count with its noun, such as "1 store" or "3 stores"."""
    return f"{count} {noun}{pluralize(count)}"


def _findings(
    stores: list[Store], tally: AuditCounts, since: datetime | None
) -> Iterator[tuple[Store, Finding]]:
    """Audits the stores and yields each finding with its store. On a terminal, shows a progress bar."""
    customers, progress = sum(customers_to_audit(store, since).count() for store in stores), progress_bar()
    progress.disable = not sys.stderr.isatty()
    with progress:
        checked_one = partial(progress.advance, progress.add_task("Customers", total=customers))
        for store in stores:
            yield from ((store, finding) for finding in audit_store(store, tally, since, checked_one))


class Command(BaseCommand):
    help = "Works every bill out again from the raw events and dated terms, and names each difference."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--store", metavar="ID", help="check only this store")
        parser.add_argument("--since", metavar="DATE", help="leave out documents dated before this")
        parser.add_argument("--json", action="store_true", dest="as_json", help="write one JSON object")

    def handle(
        self, *args: Any, store: str | None, since: str | None = None, as_json: bool = False, **options: Any
    ) -> None:
        try:
            start = None if since is None else read_time(since, "--since")
        except Invalid as refusal:
            raise CommandError(refusal) from None
        stores = list(Store.objects.order_by("pk")) if store is None else [store_by_public_id(store)]
        tally, differences = AuditCounts(), 0
        # The JSON object is written piece by piece, so that a million differences take no memory.
        self.stdout.write('{"differences": [' if as_json else "", ending="")
        for each, finding in _findings(stores, tally, start):
            fields = {
                name: getattr(finding, name) for name in ("customer", "document", "what", "says", "should")
            }
            if as_json:
                separator = "," if differences else ""
                self.stdout.write(f"{separator}\n{json.dumps({'store': each.public_id} | fields)}", ending="")
            else:
                self.stdout.write(str(finding))
            differences += 1

        if as_json:
            counts = {"stores": len(stores), "customers": tally.customers, "invoices": tally.invoices}
            counts["invoicesCheckedAgainstOwnCopies"] = tally.undated_invoices
            self.stdout.write(f"], {json.dumps(counts).removeprefix('{')}")
        elif tally.undated_invoices:
            self.stdout.write(
                f"{tally.undated_invoices} of {_counted(tally.invoices, 'invoice')} came before terms were dated, "
                "and could be checked only against their events and their own copies of the terms."
            )
        covered = f"{_counted(tally.customers, 'customer')} in {_counted(len(stores), 'store')}"
        summary = f"Checked {covered}: {_counted(differences, 'difference')}."
        if differences:
            raise CommandError(summary)
        if not as_json:
            self.stdout.write(summary)
