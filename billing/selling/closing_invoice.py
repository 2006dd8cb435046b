"""Cancels a subscription immediately, with a closing invoice for what it has used so far."""

from datetime import datetime

from django.db import transaction

from billing.bill import add_up
from billing.invoicing.invoices import PaymentInFlight
from billing.invoicing.lines import one_off_lines, usage_lines, waiting_cover_lines
from billing.invoicing.periods import advance_period, invoice_period
from billing.invoicing.proration import cut_short
from billing.invoicing.quotes import Quote, bill_settings_for, commitment_for
from billing.invoicing.threshold_deductions import billed_threshold_portions, deduct_threshold_invoices
from billing.models import Invoice
from billing.payments.cancellation import end_subscription, stop_dunning
from billing.payments.collection import collect
from billing.payments.threshold_surplus import return_threshold_surplus
from billing.renewals.renewal import bill_ended_periods, prepare_to_close
from billing.selling.lifecycle import RUNNING_STATUSES, cancel_now, undo_unpaid_change
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import WrongState
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.locking import lock_subscription
from subscriptions.models import Period, Subscription
from subscriptions.states import Status, require_status
from usage.periods import period_usage


def quote_closing(subscription: Subscription, now: datetime) -> Quote:
    """Returns the quote for a closing invoice. Shortens the open period in memory, but saves nothing.

    The bill has the usage so far, the prorated commitment, and the one-off charges and proration items that
    were waiting for the renewal. Whatever threshold invoices have billed is deducted.
    """
    period = subscription.period
    at = min(period.end, max(whole_second(now), period.start))
    usage = period_usage(subscription, period, until=at)
    cut_short(period, at)
    lines = [
        *waiting_cover_lines(subscription),
        *usage_lines(usage.charges, subscription.currency, period),
        *one_off_lines(subscription),
    ]
    bill = add_up(lines, bill_settings_for(subscription, commitment=commitment_for(subscription, period)))
    return Quote(deduct_threshold_invoices(bill, billed_threshold_portions(period)), usage)


def _issue_closing(subscription: Subscription, now: datetime) -> Invoice:
    prepare_to_close(subscription, now)
    quote = quote_closing(subscription, now)
    return_threshold_surplus(subscription, subscription.period, quote.bill, now)
    subscription.ends_at = subscription.period.end
    record_subscription_terms(subscription, now, Cause.CLOSE)
    return invoice_period(subscription, Invoice.Kind.CLOSING, quote, now)


@transaction.atomic
def cancel_and_bill(subscription: Subscription, now: datetime) -> None:
    """Cancels a subscription now, and bills its usage instead of writing it off.

    A period that has already ended renews first, and an unpaid change of plan is undone. Other unpaid
    invoices stay open, including that of a period awaiting payment, but only the closing invoice is retried.
    """
    subscription = lock_subscription(subscription.pk)
    if subscription.status == Status.PENDING:
        cancel_now(subscription, now)
        return
    require_status(subscription, RUNNING_STATUSES, "cancel")
    if subscription.parked_reason:
        raise WrongState(
            "a parked subscription cannot be billed; unpark it, or cancel without billing the usage"
        )
    if undo_unpaid_change(subscription, now):
        raise PaymentInFlight
    if subscription.period.state == Period.State.HELD and not subscription.in_final_period:
        advance_period(subscription, now)
    if subscription.status != Status.PAUSED or subscription.renewal_is_waiting(now):
        bill_ended_periods(subscription, now, as_final=False)
    if subscription.status == Status.CANCELLED:
        return
    invoice = _issue_closing(subscription, now) if subscription.period.state == Period.State.OPEN else None
    stop_dunning(subscription, but=invoice)
    end_subscription(subscription, "the store cancelled it", now, Cause.CANCEL)
    if invoice:
        collect(subscription, invoice, now)
