"""Adds and deletes one-off charges on a subscription. Each action opens its own transaction."""

from datetime import datetime

from django.db import transaction
from msgspec.structs import replace

from billing.bill import add_up
from billing.invoicing.invoices import issue_invoice
from billing.invoicing.lines import one_off_line
from billing.invoicing.quotes import bill_settings_for
from billing.models import Invoice, OneOff
from billing.notices.webhooks import publish_webhook
from billing.payments.collection import collect
from billing.selling.lifecycle import RUNNING_STATUSES
from catalog.currencies import money
from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.locking import lock_subscription
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, add_to_timeline, require_status
from subscriptions.webhooks.models import EventType

MAX_WAITING_CHARGES = 100


@transaction.atomic
def add_charge(
    subscription: Subscription, description: str, amount: int, now: datetime, *, invoice_now: bool = False
) -> OneOff:
    """Adds a one-off charge to the next renewal or, with `invoice_now`, to an invoice of its own.

    No coupon applies to the charge.
    """
    if amount <= 0:
        raise Invalid("must be above 0; to give something back, grant credit", "amount")
    if not description.strip():
        raise Invalid("must not be blank", "description")
    subscription = lock_subscription(subscription.pk)
    require_status(
        subscription, RUNNING_STATUSES if invoice_now else RUNNING_STATUSES | {Status.PENDING}, "charge"
    )
    if not invoice_now:
        if subscription.in_final_period and subscription.period.state != Period.State.OPEN:
            raise WrongState("must be true, since its final invoice has been issued", "invoice_now")
        if subscription.one_offs.filter(status=OneOff.Status.WAITING).count() >= MAX_WAITING_CHARGES:
            raise WrongState(f"at most {MAX_WAITING_CHARGES} charges can wait for one invoice")
    charge = OneOff.objects.create(
        store=subscription.store,
        subscription=subscription,
        description=description.strip(),
        amount=amount,
        invoice_now=invoice_now,
        created_at=now,
    )
    add_to_timeline(subscription, now, f"Charge of {money(amount, subscription.currency)} added: {charge}")
    if invoice_now:
        bill = add_up([one_off_line(charge)], replace(bill_settings_for(subscription), discount=None))
        invoice = issue_invoice(subscription, subscription.period, Invoice.Kind.ONE_OFF, bill, now)
        publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
        collect(subscription, invoice, now)
        charge.refresh_from_db()
    return charge


@transaction.atomic
def delete_charge(charge: OneOff, now: datetime) -> None:
    """Marks a one-off charge as deleted, which is possible only while it is waiting for an invoice."""
    subscription = lock_subscription(charge.subscription_id)
    charge.refresh_from_db()
    if charge.status != OneOff.Status.WAITING:
        advice = f": void or refund invoice {charge.invoice} instead" if charge.invoice else ""
        raise WrongState(f"this charge is {charge.status}, so it cannot be deleted{advice}")
    charge.status, charge.deleted_step = OneOff.Status.DELETED, next_sequence_number()
    charge.save()
    add_to_timeline(subscription, now, f"Charge deleted: {charge}")
