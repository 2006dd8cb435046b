"""Refusing what would need events that are in the archive."""

from datetime import datetime

from catalog.foundation.refusals import WrongState
from catalog.foundation.times import iso
from subscriptions.models import Customer
from usage.models import ArchivedTime


def archived_before(customer: Customer) -> datetime | None:
    """None if none of their events is archived."""
    theirs = ArchivedTime.objects.filter(customer=customer, customer__archive_parts__isnull=False)
    return theirs.values_list("before", flat=True).first()


def refuse_if_archived(customer: Customer, start: datetime | None = None, *, or_else: str = "") -> None:
    """For what needs all their events from `start` on."""
    if (before := archived_before(customer)) and (start is None or start < before):
        restore = (
            f"meterbook usage restore --store {customer.store.public_id} --customer {customer.public_id}"
        )
        raise WrongState(
            f"this customer's events before {iso(before)} are archived; {or_else and f'{or_else}, or '}"
            f"first bring them back with `{restore}`"
        )
