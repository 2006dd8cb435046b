"""Retries an unpaid invoice, and reissues it when more usage has joined its period.

The caller holds the subscription's lock.
"""

from datetime import datetime

from billing.invoicing.invoices import has_payment_in_flight, replace_invoice
from billing.invoicing.periods import period_of
from billing.invoicing.quotes import exceeds_review_limit, requote, retry_needs_reissue
from billing.models import Invoice
from billing.payments.collection import collect
from billing.payments.threshold_surplus import lowers_invoice_in_flight, return_threshold_surplus
from subscriptions.models import Period, Subscription
from usage.models import Total
from usage.periods import seal, stop_rebilling, waiting_to_rebill


def reissue_with_new_usage(subscription: Subscription, invoice: Invoice, now: datetime) -> Invoice:
    """Reissues an unpaid invoice to include new usage. Returns the replacement, or else the same invoice.

    The new usage is either what a period awaiting payment has accrued, or late events for a closed period.
    There is no reissue if the new total would exceed the review limit, or if it would lower a threshold
    invoice whose payment is in flight. A period awaiting payment is reissued only if its bill has grown, or a
    correction has lowered a sum.
    """
    period = period_of(subscription, invoice)
    if not invoice.bills_usage:
        return invoice
    awaiting_payment = period.state == Period.State.HELD
    if not awaiting_payment and not Total.objects.filter(segment__in=waiting_to_rebill(period)).exists():
        waiting_to_rebill(period).update(sealed=True, rebill_at=None)
        return invoice
    quote = requote(subscription, invoice, period)
    if exceeds_review_limit(subscription, invoice, quote.bill) or lowers_invoice_in_flight(
        period, quote.bill
    ):
        if not awaiting_payment:
            stop_rebilling(period)
        return invoice
    seal(period, quote.usage)
    period.save()
    if awaiting_payment and not retry_needs_reissue(invoice.bill, quote.bill):
        return invoice
    bill = return_threshold_surplus(subscription, period, quote.bill, now)
    return replace_invoice(subscription, invoice, period, bill, quote.usage.segment_ids, now)


def retry_invoice(subscription: Subscription, invoice: Invoice, now: datetime) -> Invoice:
    """Adds any new usage to an unpaid invoice and collects it. Returns the invoice, or its replacement."""
    live = reissue_with_new_usage(subscription, invoice, now)
    collect(subscription, live, now)
    return live


def rebill_period(subscription: Subscription, period: Period, invoice: Invoice | None, now: datetime) -> None:
    """Reissues a period's unpaid invoice once, with all of the period's late events.

    If the invoice can no longer be reissued, or its payment is in flight, the events go to the next invoice
    instead. A replacement for an invoice that was already declined waits for its next retry.
    """
    if (
        invoice is None
        or invoice.status not in (Invoice.Status.OPEN, Invoice.Status.HELD)
        or has_payment_in_flight(invoice)
    ):
        stop_rebilling(period)
        return
    live = reissue_with_new_usage(subscription, invoice, now)
    if live != invoice:
        collect(subscription, live, now, charge=live.failures == 0)
