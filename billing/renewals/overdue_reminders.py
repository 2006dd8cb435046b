"""Reminds customers of overdue invoices that are to be paid by transfer."""

from datetime import datetime

from django.db.models import F

from billing.invoicing.invoices import next_reminder
from billing.models import Invoice
from billing.notices import emails
from billing.notices.webhooks import publish_webhook
from catalog.stores.models import Store
from subscriptions.models import Subscription
from subscriptions.states import add_to_timeline
from subscriptions.webhooks.models import EventType


def send_overdue_reminder(subscription: Subscription, invoice: Invoice, now: datetime) -> None:
    """Sends the invoice's overdue reminder if one is due, and schedules the next.

    Reminders that have fallen due together are sent as one. The caller holds the subscription's lock.
    """
    invoice.refresh_from_db()
    store = subscription.store
    invoice.remind_at = None
    if invoice.pay_by and invoice.status == Invoice.Status.OPEN:
        due = next_reminder(store, invoice.pay_by, invoice.reminded_at or invoice.issued_at)
        if due and due <= now:
            emails.send_reminder(invoice, now)
            add_to_timeline(subscription, now, f"Reminded of invoice {invoice}")
            publish_webhook(EventType.PAYMENT_OVERDUE, subscription, now, invoice)
            invoice.reminded_at = now
        invoice.remind_at = next_reminder(store, invoice.pay_by, now)
    invoice.save(update_fields=["remind_at", "reminded_at"])


def reschedule_reminders(store: Store, changed: set[str], **_: object) -> None:
    """Reschedules reminders when a store's `reminder_days` changes.

    Each open invoice is looked at again on its due date, or at once if that has passed.
    """
    if "reminder_days" in changed:
        waiting = Invoice.objects.filter(store=store, status=Invoice.Status.OPEN, pay_by__isnull=False)
        waiting.update(remind_at=F("pay_by"))
