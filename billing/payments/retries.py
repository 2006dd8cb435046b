"""Another try at an unpaid invoice, with the usage that has joined it. The caller holds the lock."""

from datetime import datetime

from billing.invoicing.invoices import in_flight, replace_invoice
from billing.invoicing.periods import period_of
from billing.invoicing.quotes import replaces_held, requote, runs_away
from billing.models import Invoice
from billing.payments.collection import collect
from billing.payments.surplus import settle_thresholds, waits_for_a_payment
from subscriptions.models import Period, Subscription
from usage.models import Total
from usage.periods import seal, stop_rebilling, waiting_to_rebill


def take_in_new_usage(subscription: Subscription, invoice: Invoice, now: datetime) -> Invoice:
    """Reissues an unpaid invoice for usage that has joined its period. Returns whichever invoice is then live."""
    period = period_of(subscription, invoice)
    if not invoice.bills_usage:
        return invoice
    held = period.state == Period.State.HELD
    if not held and not Total.objects.filter(segment__in=waiting_to_rebill(period)).exists():
        waiting_to_rebill(period).update(sealed=True, rebill_at=None)
        return invoice
    quote = requote(subscription, invoice, period)
    if runs_away(subscription, invoice, quote.bill) or waits_for_a_payment(period, quote.bill):
        if not held:
            stop_rebilling(period)
        return invoice
    seal(period, quote.usage)
    period.save()
    if held and not replaces_held(invoice.bill, quote.bill):
        return invoice
    bill = settle_thresholds(subscription, period, quote.bill, now)
    return replace_invoice(subscription, invoice, period, bill, quote.usage.segment_ids, now)


def retry_invoice(subscription: Subscription, invoice: Invoice, now: datetime) -> Invoice:
    live = take_in_new_usage(subscription, invoice, now)
    collect(subscription, live, now)
    return live


def rebill_period(subscription: Subscription, period: Period, invoice: Invoice | None, now: datetime) -> None:
    """Gathers the period's late events into one reissue, or lets them go to the next invoice if it is too late."""
    if (
        invoice is None
        or invoice.status not in (Invoice.Status.OPEN, Invoice.Status.HELD)
        or in_flight(invoice)
    ):
        stop_rebilling(period)
    elif (live := take_in_new_usage(subscription, invoice, now)) != invoice:
        collect(subscription, live, now, charge=live.failures == 0)
