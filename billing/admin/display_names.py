"""Readable names, for the admin, of the rows whose `str()` is only an id."""

from billing.models import Attempt, Dispute, Refund, WriteOff
from catalog.currencies import money
from catalog.foundation.formats.display_names import display_name
from catalog.numbers import decimal_text
from catalog.stores.admin.display import format_time
from subscriptions.models import Subscription
from subscriptions.webhooks.models import Delivery
from usage.models import Event


@display_name.register
def _subscription(row: Subscription) -> str:
    return f"{row.customer}, on {row.product}"


@display_name.register
def _payment(row: Attempt) -> str:
    return f"Payment of {money(row.amount, row.currency)}" if row.amount else "Saving a card"


@display_name.register
def _refund(row: Refund) -> str:
    return f"Refund of {money(row.amount, row.invoice.currency)} on {row.invoice}"


@display_name.register
def _dispute(row: Dispute) -> str:
    return f"Dispute over {money(row.amount, row.attempt.currency)}"


@display_name.register
def _write_off(row: WriteOff) -> str:
    return f"Write-off of {money(row.amount, row.subscription.currency)}"


@display_name.register
def _event(row: Event) -> str:
    return f"{decimal_text(row.quantity, grouped=True)} {row.meter} at {format_time(row.event_at)}"


@display_name.register
def _delivery(row: Delivery) -> str:
    return f"{row.event_type} to {row.endpoint}"
