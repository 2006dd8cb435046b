"""The `meterbook usage` command, with its actions `import`, `archive` and `restore`."""

import gc
import sys
from argparse import ArgumentTypeError
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.template.defaultfilters import pluralize

from catalog.foundation.formats.times import iso, read_time
from catalog.foundation.refusals import Invalid, Refusal
from catalog.stores.commands import progress_bar, store_by_public_id
from subscriptions.models import Customer
from usage.archive.archiving import MINIMUM_AGE, archive_usage
from usage.archive.restoring import restore_usage
from usage.importing.importer import import_usage
from usage.importing.uploads import import_and_record_upload
from usage.importing.values import ImportOptions


@contextmanager
def _tuned_for_import() -> Iterator[None]:
    """Tunes the interpreter for an import, in which one thread parses while another stores.

    The storing thread needs the GIL briefly, many times a batch, so threads are made to switch more often.
    Freezing the objects that already exist spares the garbage collector from scanning them.
    """
    interval = sys.getswitchinterval()
    sys.setswitchinterval(0.0002)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


def _pair(text: str) -> tuple[str, str]:
    """Parses a `--column THEIRS=OURS` argument."""
    theirs, _, ours = text.rpartition("=")
    if not theirs.strip():
        raise ArgumentTypeError(f"expected THEIRS=OURS, such as Amount=quantity, not '{text}'")
    return theirs, ours


class Command(BaseCommand):
    help = "Imports usage from a file, moves old usage into the archive, or brings a customer's back."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(required=True, dest="action")
        archive = actions.add_parser("archive", help="move the events of settled periods into Parquet files")
        archive.add_argument("--store", metavar="ID", required=True)
        archive.add_argument(
            "--before", metavar="DATE", required=True, help="take periods that had ended by then"
        )
        archive.add_argument("--to", metavar="FOLDER-or-s3-URL", required=True)
        restore = actions.add_parser("restore", help="bring a customer's archived events back")
        restore.add_argument("--store", metavar="ID", required=True)
        restore.add_argument("--customer", metavar="ID", required=True)

        command = actions.add_parser(
            "import", help="read CSV, JSON Lines, xlsx or Parquet, also as .gz. A repeat adds nothing"
        )
        command.add_argument("file", type=Path)
        command.add_argument("--store", metavar="ID", required=True)
        command.add_argument(
            "--dry-run", action="store_true", help="report what would happen, and store nothing"
        )
        command.add_argument(
            "--decimal-mark", choices=[".", ","], metavar="MARK", default="", help=". or , to settle 1,500"
        )
        command.add_argument("--date-order", choices=["dmy", "mdy"], default="", help="settles 03/04/2027")
        command.add_argument("--timezone", default="UTC", help="of times with no offset (default: UTC)")
        command.add_argument("--encoding", default="", help="if it is not UTF-8, UTF-16 or Windows-1252")
        command.add_argument(
            "--column",
            action="append",
            type=_pair,
            default=[],
            metavar="THEIRS=OURS",
            help="reads a heading as one of our columns or as a metadata key; with no OURS, leaves it out",
        )
        command.add_argument(
            "--as-written",
            action="store_true",
            help="take values that look changed by a spreadsheet as they stand",
        )

    def handle(
        self, *args: Any, file: Path | None = None, store: str, dry_run: bool = False, **options: Any
    ) -> None:
        actions: dict[str, Callable[..., None]] = {
            "import": self._import,
            "archive": self._archive,
            "restore": self._restore,
        }
        try:
            actions[options.get("action", "import")](file=file, store=store, dry_run=dry_run, **options)
        except Refusal as refusal:
            raise CommandError(refusal) from None

    def _archive(self, store: str, before: str, to: str, **options: Any) -> None:
        found = store_by_public_id(store)
        asked = read_time(before, "--before")
        done = archive_usage(found, asked, to)
        if done.before < asked:
            self.stdout.write(
                f"Nothing younger than {MINIMUM_AGE.days} days is taken, so it stops at {iso(done.before)}."
            )
        if done.followed or done.elsewhere:
            self.stdout.write(
                f"Earlier files: {done.followed} found here, and {done.elsewhere} still read from another place."
            )
        self.stdout.write(
            f"Archived {done.events} event{pluralize(done.events)} in {done.files} file{pluralize(done.files)}."
        )

    def _restore(self, store: str, customer: str, **options: Any) -> None:
        if not (
            found := Customer.objects.filter(store=store_by_public_id(store), public_id=customer).first()
        ):
            raise CommandError(f"customer '{customer}' not found")
        count = restore_usage(found)
        self.stdout.write(f"Restored {count} event{pluralize(count)}.")

    def _import(self, file: Path, store: str, dry_run: bool, **options: Any) -> None:
        counts: Counter[str] = Counter()
        try:
            pairs = options.get("column") or []
            options["columns"] = dict(pairs)
            if len(options["columns"]) < len(pairs):
                raise Invalid("names one heading twice", "--column")
            conventions = ImportOptions(
                **{name: options[name] for name in ImportOptions.__dataclass_fields__}
            )
            with file.open("rb") as opened, progress_bar() as progress, _tuned_for_import():
                task = progress.add_task("Percent read", total=100)
                into = store_by_public_id(store)
                if dry_run:
                    batches = import_usage(into, opened, conventions, dry_run=True)
                else:
                    batches = import_and_record_upload(into, file.name, opened, conventions)
                for batch in batches:
                    counts.update(
                        accepted=batch.accepted, duplicates=batch.duplicates, rejected=len(batch.rejected)
                    )
                    progress.update(task, completed=batch.percent_read)
                    for line, reason in batch.rejected:
                        self.stdout.write(f"line {line}: {reason}")
        except (Invalid, OSError) as error:
            raise CommandError(f"{file}: {getattr(error, 'strerror', None) or error}") from None
        summary = f"{counts['accepted']} accepted, {counts['duplicates']} duplicates, {counts['rejected']} rejected."
        self.stdout.write(f"Dry run, nothing stored: {summary}" if dry_run else summary)
        if counts["rejected"]:
            raise CommandError(
                "some rows were rejected. Importing the file again takes any that you correct; "
                "`--help` lists the options."
            )
