from functools import partial
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.template.defaultfilters import pluralize

from billing.verify.stores import verify_store
from catalog.stores.commands import progress_bar, store_named
from catalog.stores.models import Store
from subscriptions.models import Customer


class Command(BaseCommand):
    help = "Recomputes totals and invoices from raw events, and reconciles them with payments and balances."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--store", metavar="ID", help="check only this store")

    def handle(self, *args: Any, store: str | None, **options: Any) -> None:
        stores = [store_named(store)] if store else list(Store.objects.order_by("pk"))
        customers = Customer.objects.filter(store__in=stores).count()
        differences = 0
        with progress_bar() as progress:
            checked_one = partial(progress.advance, progress.add_task("Customers", total=customers))
            for each in stores:
                for difference in verify_store(each, checked_one):
                    differences += 1
                    self.stdout.write(difference)
        summary = (
            f"Checked {customers} customer{pluralize(customers)} in {len(stores)} store{pluralize(stores)}: "
            f"{differences} difference{pluralize(differences)}."
        )
        if differences:
            raise CommandError(summary)
        self.stdout.write(summary)
