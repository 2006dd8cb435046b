"""Readable names, for the admin, of the rows whose `str()` is only an id."""

from billing.models import Attempt, Dispute, Refund, WriteOff
from catalog.currencies import money
from catalog.foundation.names import name_of
from catalog.numbers import plain
from catalog.stores.admin.display import when
from subscriptions.models import Subscription
from subscriptions.webhooks.models import Delivery
from usage.models import Event


@name_of.register
def _subscription(row: Subscription) -> str:
    return f"{row.customer}, on {row.product}"


@name_of.register
def _payment(row: Attempt) -> str:
    return f"Payment of {money(row.amount, row.currency)}" if row.amount else "Saving a card"


@name_of.register
def _refund(row: Refund) -> str:
    return f"Refund of {money(row.amount, row.invoice.currency)} on {row.invoice}"


@name_of.register
def _dispute(row: Dispute) -> str:
    return f"Dispute over {money(row.amount, row.attempt.currency)}"


@name_of.register
def _write_off(row: WriteOff) -> str:
    return f"Write-off of {money(row.amount, row.subscription.currency)}"


@name_of.register
def _event(row: Event) -> str:
    return f"{plain(row.quantity, grouped=True)} {row.meter} at {when(row.event_at)}"


@name_of.register
def _delivery(row: Delivery) -> str:
    return f"{row.event_type} to {row.endpoint}"
