"""Adds and deletes one-off charges on a subscription. Each action opens its own transaction."""

from datetime import datetime

from django.db import transaction
from msgspec.structs import replace

from billing.bill import add_up
from billing.invoicing.invoices import issue_invoice
from billing.invoicing.lines import one_off_line
from billing.invoicing.quotes import terms_for
from billing.models import Invoice, OneOff
from billing.notices.announcements import announce
from billing.payments.collection import collect
from billing.selling.lifecycle import RUNNING
from catalog.currencies import money
from catalog.foundation.refusals import Invalid, WrongState
from catalog.foundation.steps import next_step
from subscriptions.locking import lock_subscription
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, note, require
from subscriptions.webhooks.models import EventType

MOST_WAITING = 100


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
    require(subscription, RUNNING if invoice_now else RUNNING | {Status.PENDING}, "charge")
    if not invoice_now:
        if subscription.in_final_period and subscription.period.state != Period.State.OPEN:
            raise WrongState("must be true, since its final invoice has been issued", "invoice_now")
        if subscription.one_offs.filter(status=OneOff.Status.WAITING).count() >= MOST_WAITING:
            raise WrongState(f"at most {MOST_WAITING} charges can wait for one invoice")
    charge = OneOff.objects.create(
        store=subscription.store,
        subscription=subscription,
        description=description.strip(),
        amount=amount,
        invoice_now=invoice_now,
        created_at=now,
    )
    note(subscription, now, f"Charge of {money(amount, subscription.currency)} added: {charge}")
    if invoice_now:
        bill = add_up([one_off_line(charge)], replace(terms_for(subscription), discount=None))
        invoice = issue_invoice(subscription, subscription.period, Invoice.Kind.ONE_OFF, bill, now)
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)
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
    charge.status, charge.deleted_step = OneOff.Status.DELETED, next_step()
    charge.save()
    note(subscription, now, f"Charge deleted: {charge}")
