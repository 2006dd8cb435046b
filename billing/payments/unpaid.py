"""What a store can do to an unpaid invoice. Each action owns its transaction."""

from datetime import datetime

from django.db import transaction

from billing.bill import retaxed
from billing.gateways.manual import ManualGateway
from billing.invoicing.invoices import UNPAID, PaymentInFlight, in_flight, replace_invoice, void_invoice
from billing.invoicing.periods import period_of
from billing.invoicing.plans import undo_change, undo_deadline
from billing.invoicing.quotes import requote
from billing.invoicing.tax import tax_of
from billing.models import Attempt, Invoice
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.attempts import start_attempt
from billing.payments.collection import collect
from billing.payments.retries import retry_invoice
from billing.payments.settling import release
from billing.payments.surplus import settle_thresholds
from catalog.foundation.refusals import WrongState
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.webhooks.models import EventType
from usage.periods import refresh_rates, seal, stop_rebilling


def lock_unpaid(invoice: Invoice, allowed: tuple[str, ...] = UNPAID) -> tuple[Subscription, Invoice]:
    subscription = lock_subscription(invoice.subscription_id)
    invoice = Invoice.objects.get(pk=invoice.pk)
    if invoice.status not in allowed:
        raise WrongState(
            f"invoice {invoice} is {invoice.status}; this needs one that is {' or '.join(allowed)}"
        )
    if in_flight(invoice):
        raise PaymentInFlight
    return subscription, invoice


@transaction.atomic
def retry_now(invoice: Invoice, now: datetime) -> Invoice:
    """Tries the saved card at once. A failure uses up no retry. Returns the invoice, or its replacement."""
    subscription, invoice = lock_unpaid(invoice, (Invoice.Status.OPEN,))
    if invoice.pay_by:
        raise WrongState(f"invoice {invoice} is paid by transfer, not by card")
    return retry_invoice(subscription, invoice, now)


@transaction.atomic
def record_transfer(invoice: Invoice, reference: str, now: datetime) -> None:
    """Marks it paid, by money that reached the store some other way."""
    subscription, invoice = lock_unpaid(invoice)
    attempt = Attempt(
        store=subscription.store,
        purpose=Attempt.Purpose.INVOICE,
        subscription=subscription,
        invoice=invoice,
        gateway=ManualGateway.name,
        amount=invoice.amount_due,
        currency=invoice.currency,
        choice=reference,
    )
    start_attempt(attempt, now)


@transaction.atomic
def void(invoice: Invoice, now: datetime) -> None:
    """Cancels the debt with a credit note, and undoes the change that it was for. The subscription goes on."""
    subscription, invoice = lock_unpaid(invoice)
    void_invoice(subscription, invoice, now)
    if invoice.bills_usage:
        stop_rebilling(period_of(subscription, invoice))
    undone = undo_deadline(subscription, invoice)
    if undone:
        undo_change(subscription, invoice, now)
    release(subscription, invoice, now)
    for note in invoice.credit_notes.filter(mail_at__isnull=False):
        emails.send_credit_note(note, now)
    if undone:
        announce(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)


@transaction.atomic
def reissue_at_current_rates(invoice: Invoice, now: datetime) -> None:
    """The way out when a wrong rate, tax rate or address made the invoice wrong: correct that, then reissue."""
    subscription, invoice = lock_unpaid(invoice, (Invoice.Status.OPEN, Invoice.Status.HELD))
    period, bill, segment_ids = period_of(subscription, invoice), invoice.bill, invoice.segment_ids
    if invoice.bills_usage:
        refresh_rates(period)
        quote = requote(subscription, invoice, period)
        seal(period, quote.usage, repriced=True)
        period.save()
        bill, segment_ids = settle_thresholds(subscription, period, quote.bill, now), quote.usage.segment_ids
    bill = retaxed(bill, *tax_of(subscription))
    new = replace_invoice(subscription, invoice, period, bill, segment_ids, now, readdressed=True)
    collect(subscription, new, now, charge=new.failures == 0)
