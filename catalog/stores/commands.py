"""What the commands that work through a store's data share."""

from django.core.management import CommandError
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from catalog.stores.models import Store


def store_named(public_id: str) -> Store:
    if store := Store.objects.filter(public_id=public_id).first():
        return store
    raise CommandError(f"store '{public_id}' not found")


def progress_bar() -> Progress:
    """On standard error, so that standard output holds only results."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
