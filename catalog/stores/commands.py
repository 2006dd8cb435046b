"""Functions shared by the `meterbook` commands that work through a store's data."""

from django.core.management import CommandError
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from catalog.stores.models import Store


def store_by_public_id(public_id: str) -> Store:
    """Returns the store with this public id, or ends the command with an error."""
    if store := Store.objects.filter(public_id=public_id).first():
        return store
    raise CommandError(f"store '{public_id}' not found")


def progress_bar() -> Progress:
    """Returns a progress bar that draws on standard error, so that standard output has only results."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    return Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
