"""Guards that refuse an action if it needs events that are in the archive."""

from datetime import datetime

from catalog.foundation.formats.times import iso
from catalog.foundation.refusals import WrongState
from subscriptions.models import Customer
from usage.models import ArchivedTime


def archived_before(customer: Customer) -> datetime | None:
    """Returns the end of the customer's archived time, or None if none of their events is archived."""
    archived_time = ArchivedTime.objects.filter(customer=customer, customer__archive_parts__isnull=False)
    return archived_time.values_list("before", flat=True).first()


def refuse_if_archived(customer: Customer, start: datetime | None = None, *, or_else: str = "") -> None:
    """Raises `WrongState` if any of the customer's events from `start` on may be archived.

    The message gives the command that restores them. `or_else` is another remedy to suggest first.
    """
    before = archived_before(customer)
    if before and (start is None or start < before):
        alternative = f"{or_else}, or " if or_else else ""
        restore = (
            f"meterbook usage restore --store {customer.store.public_id} --customer {customer.public_id}"
        )
        raise WrongState(
            f"this customer's events before {iso(before)} are archived; {alternative}"
            f"first bring them back with `{restore}`"
        )
