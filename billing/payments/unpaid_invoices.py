"""The actions that a store can take on an unpaid invoice: retry, mark as paid, void and reissue.

Each action opens its own transaction.
"""

from datetime import datetime

from django.db import transaction

from billing.bill import with_tax_rate
from billing.gateways.manual import ManualGateway
from billing.invoicing.invoices import (
    UNPAID_STATUSES,
    PaymentInFlight,
    has_payment_in_flight,
    replace_invoice,
    void_invoice,
)
from billing.invoicing.periods import period_of
from billing.invoicing.plan_switching import undo_change, undo_deadline
from billing.invoicing.quotes import requote
from billing.invoicing.tax import tax_for_subscription
from billing.models import Attempt, Invoice
from billing.notices import emails
from billing.notices.webhooks import publish_webhook
from billing.payments.attempts import start_attempt
from billing.payments.collection import collect
from billing.payments.retries import retry_invoice
from billing.payments.settling import continue_after_invoice
from billing.payments.threshold_surplus import return_threshold_surplus
from catalog.foundation.refusals import WrongState
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.webhooks.models import EventType
from usage.periods import refresh_rates, seal, stop_rebilling


def lock_unpaid_invoice(
    invoice: Invoice, allowed: tuple[str, ...] = UNPAID_STATUSES
) -> tuple[Subscription, Invoice]:
    """Locks the invoice's subscription, and returns both freshly read.

    Raises WrongState if the invoice's status is not in `allowed`, and PaymentInFlight if it is being paid.
    """
    subscription = lock_subscription(invoice.subscription_id)
    invoice = Invoice.objects.get(pk=invoice.pk)
    if invoice.status not in allowed:
        raise WrongState(
            f"invoice {invoice} is {invoice.status}; this needs one that is {' or '.join(allowed)}"
        )
    if has_payment_in_flight(invoice):
        raise PaymentInFlight
    return subscription, invoice


@transaction.atomic
def retry_now(invoice: Invoice, now: datetime) -> Invoice:
    """Tries the saved card at once. A failure uses up no retry. Returns the invoice, or its replacement."""
    subscription, invoice = lock_unpaid_invoice(invoice, (Invoice.Status.OPEN,))
    if invoice.pay_by:
        raise WrongState(f"invoice {invoice} is paid by transfer, not by card")
    return retry_invoice(subscription, invoice, now)


@transaction.atomic
def record_transfer(invoice: Invoice, reference: str, now: datetime) -> None:
    """Marks an invoice paid by money that reached the store outside the gateway, such as a bank transfer."""
    subscription, invoice = lock_unpaid_invoice(invoice)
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
def void_unpaid_invoice(invoice: Invoice, now: datetime) -> None:
    """Cancels an unpaid invoice with a credit note. The subscription continues.

    If the invoice was for a change of plan or seats that can still be undone, the change is undone.
    """
    subscription, invoice = lock_unpaid_invoice(invoice)
    void_invoice(subscription, invoice, now)
    if invoice.bills_usage:
        stop_rebilling(period_of(subscription, invoice))
    undo_by = undo_deadline(subscription, invoice)
    if undo_by:
        undo_change(subscription, invoice, now)
    continue_after_invoice(subscription, invoice, now)
    for note in invoice.credit_notes.filter(mail_at__isnull=False):
        emails.send_credit_note(note, now)
    if undo_by:
        publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now, invoice)


@transaction.atomic
def reissue_at_current_rates(invoice: Invoice, now: datetime) -> None:
    """Replaces an unpaid invoice with one that has the current usage rates, tax and buyer's address.

    To fix an invoice with a wrong rate, tax rate or address, an operator corrects that and then reissues.
    """
    subscription, invoice = lock_unpaid_invoice(invoice, (Invoice.Status.OPEN, Invoice.Status.HELD))
    period, bill, segment_ids = period_of(subscription, invoice), invoice.bill, invoice.segment_ids
    if invoice.bills_usage:
        refresh_rates(period)
        quote = requote(subscription, invoice, period)
        seal(period, quote.usage, repriced=True)
        period.save()
        bill, segment_ids = (
            return_threshold_surplus(subscription, period, quote.bill, now),
            quote.usage.segment_ids,
        )
    bill = with_tax_rate(bill, *tax_for_subscription(subscription))
    new = replace_invoice(subscription, invoice, period, bill, segment_ids, now, readdressed=True)
    collect(subscription, new, now, charge=new.failures == 0)
