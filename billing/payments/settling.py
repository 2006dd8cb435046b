"""Marks an invoice as paid, carried or over the limit, and lets its subscription continue.

The caller holds the subscription's lock.
"""

from datetime import datetime

from billing.invoicing import ledger
from billing.invoicing.credit_notes import complete_allocation
from billing.invoicing.periods import advance_period, period_of
from billing.models import CreditAllocation, Invoice
from billing.notices import emails
from billing.notices.webhooks import publish_webhook
from billing.payments.cancellation import end_subscription, write_off_carried_balance
from catalog.currencies import money
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, add_to_timeline, change_status, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import stop_rebilling


def mark_paid(subscription: Subscription, invoice: Invoice, now: datetime, taken: int | None = None) -> None:
    """Marks an invoice paid. `taken` is the amount that the gateway took, if there was a payment.

    In a currency that the gateway charges only in larger increments, `taken` can be less than the amount due.
    The remainder is carried: if 12,340 is taken of 12,345, the next invoice has 5 more.
    """
    invoice.paid_at = now
    invoice.carried_on = 0 if taken is None else invoice.amount_due - taken
    ledger.carry_invoice(invoice, now, invoice.carried_on)
    if invoice.total:
        add_to_timeline(subscription, now, f"Invoice {invoice} paid")
    _settle(subscription, invoice, Invoice.Status.PAID, now)


def mark_carried(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Settles an invoice that is too small to charge, by carrying its amount to the next invoice."""
    ledger.carry_invoice(invoice, now)
    add_to_timeline(
        subscription,
        now,
        f"{money(invoice.amount_due, invoice.currency)} is too small to charge, and is carried",
    )
    _settle(subscription, invoice, Invoice.Status.CARRIED, now)


def mark_over_limit(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Marks an invoice as over the limit (`HELD`). Its retries stop, and it waits for an operator."""
    invoice.status = Invoice.Status.HELD
    invoice.failures = 0
    invoice.retry_at = invoice.collect_at = None
    invoice.save(update_fields=["status", "failures", "retry_at", "collect_at"])
    add_to_timeline(subscription, now, f"Invoice {invoice} is too large to charge, and waits for an operator")
    continue_after_invoice(subscription, invoice, now)


def _settle(subscription: Subscription, invoice: Invoice, status: Invoice.Status, now: datetime) -> None:
    """Gives an invoice its final status, and credits any unused time that was waiting for that."""
    invoice.status = status
    invoice.retry_at = invoice.collect_at = invoice.remind_at = None
    invoice.audited = False
    invoice.save(
        update_fields=["status", "paid_at", "carried_on", "retry_at", "collect_at", "remind_at", "audited"]
    )
    if invoice.kind in Invoice.PLAN_CHANGE_KINDS:
        for unused_time in CreditAllocation.objects.filter(
            pays=invoice, state=CreditAllocation.State.RESERVED
        ):
            credit_note = complete_allocation(unused_time, now)
            credited = money(credit_note.amount, invoice.currency)
            add_to_timeline(
                subscription, now, f"{credited} of unused time credited by credit note {credit_note}"
            )
    if invoice.bills_usage:
        stop_rebilling(period_of(subscription, invoice))
    continue_after_invoice(subscription, invoice, now)


def continue_after_invoice(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Lets the subscription continue, now that it no longer waits for this invoice to be paid.

    If the current period was awaiting the invoice's payment, the next period starts, or the subscription ends
    if that period was its last. A past-due subscription recovers once it has no declined invoice open. A paid
    invoice with a total above 0 gets its receipt and its webhooks here.
    """
    period = subscription.period
    period_awaits_invoice = (
        period.state == Period.State.HELD
        and invoice.period_id == period.pk
        and invoice.kind == Invoice.Kind.RENEWAL
    )
    ends = period_awaits_invoice and subscription.in_final_period
    if period_awaits_invoice and not ends:
        advance_period(subscription, now)
    if (
        subscription.status == Status.PAST_DUE
        and not subscription.invoices.filter(status=Invoice.Status.OPEN, failures__gt=0).exists()
    ):
        in_trial = subscription.period.is_trial and subscription.period.state == Period.State.OPEN
        change_status(subscription, Status.TRIALING if in_trial else Status.ACTIVE)
    save_subscription(subscription, now)

    if invoice.status == Invoice.Status.PAID and invoice.total:
        publish_webhook(EventType.PAYMENT_COMPLETED, subscription, now, invoice)
        if invoice.kind == Invoice.Kind.RENEWAL and subscription.status != Status.CANCELLED:
            publish_webhook(EventType.SUBSCRIPTION_RENEWED, subscription, now, invoice)
        emails.send_receipt(invoice, now)
    if ends:
        end_subscription(subscription, "it was set to end with its billing period", now)
    elif subscription.status == Status.CANCELLED:
        write_off_carried_balance(subscription, now)
