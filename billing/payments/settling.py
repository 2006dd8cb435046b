"""What follows for a subscription once one of its invoices is paid, or is out of the way for another reason.

The caller holds the subscription's lock.
"""

from datetime import datetime

from billing.invoicing import ledger
from billing.invoicing.credit_notes import complete_repayment
from billing.invoicing.periods import advance_period, period_of
from billing.models import Invoice, Repayment
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.cancellation import end_subscription, write_off_what_is_carried
from catalog.currencies import money
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, move, note, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import stop_rebilling


def mark_paid(subscription: Subscription, invoice: Invoice, now: datetime, taken: int | None = None) -> None:
    """`taken` is short of the amount due where the gateway moves no odd units. Those are carried."""
    invoice.paid_at = now
    invoice.carried_on = 0 if taken is None else invoice.amount_due - taken
    ledger.carry_invoice(invoice, now, invoice.carried_on)
    if invoice.total:
        note(subscription, now, f"Invoice {invoice} paid")
    _settle(subscription, invoice, Invoice.Status.PAID, now)


def mark_carried(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    ledger.carry_invoice(invoice, now)
    note(
        subscription,
        now,
        f"{money(invoice.amount_due, invoice.currency)} is too small to charge, and is carried",
    )
    _settle(subscription, invoice, Invoice.Status.CARRIED, now)


def mark_held(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    invoice.status, invoice.failures, invoice.retry_at, invoice.collect_at = (
        Invoice.Status.HELD,
        0,
        None,
        None,
    )
    invoice.save(update_fields=["status", "failures", "retry_at", "collect_at"])
    note(subscription, now, f"Invoice {invoice} is too large to charge, and is held for an operator")
    release(subscription, invoice, now)


def _settle(subscription: Subscription, invoice: Invoice, status: Invoice.Status, now: datetime) -> None:
    invoice.status = status
    invoice.retry_at = invoice.collect_at = invoice.remind_at = None
    invoice.audited = False
    invoice.save(
        update_fields=["status", "paid_at", "carried_on", "retry_at", "collect_at", "remind_at", "audited"]
    )
    if invoice.kind in Invoice.CHANGES:
        for unused_time in Repayment.objects.filter(pays=invoice, state=Repayment.State.RESERVED):
            credit_note = complete_repayment(unused_time, now)
            credited = money(credit_note.amount, invoice.currency)
            note(subscription, now, f"{credited} of unused time credited by credit note {credit_note}")
    if invoice.bills_usage:
        stop_rebilling(period_of(subscription, invoice))
    release(subscription, invoice, now)


def release(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """The invoice no longer holds anything up: its period advances, or the subscription ends."""
    period = subscription.period
    holding = (
        period.state == Period.State.HELD
        and invoice.period_id == period.pk
        and invoice.kind == Invoice.Kind.RENEWAL
    )
    ends = holding and subscription.in_final_period
    if holding and not ends:
        advance_period(subscription, now)
    if (
        subscription.status == Status.PAST_DUE
        and not subscription.invoices.filter(status=Invoice.Status.OPEN, failures__gt=0).exists()
    ):
        in_trial = subscription.period.is_trial and subscription.period.state == Period.State.OPEN
        move(subscription, Status.TRIALING if in_trial else Status.ACTIVE)
    save_subscription(subscription, now)

    if invoice.status == Invoice.Status.PAID and invoice.total:
        announce(EventType.PAYMENT_COMPLETED, subscription, now, invoice)
        if invoice.kind == Invoice.Kind.RENEWAL and subscription.status != Status.CANCELLED:
            announce(EventType.SUBSCRIPTION_RENEWED, subscription, now, invoice)
        emails.send_receipt(invoice, now)
    if ends:
        end_subscription(subscription, "it was set to end with its billing period", now)
    elif subscription.status == Status.CANCELLED:
        write_off_what_is_carried(subscription, now)
