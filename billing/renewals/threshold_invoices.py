"""Issues a threshold invoice, which bills usage early, when usage reaches the subscription's threshold."""

from datetime import datetime, timedelta

from billing.invoicing.invoices import issue_invoice
from billing.invoicing.ledger import carried_balance
from billing.invoicing.quotes import quote_usage_so_far
from billing.invoicing.threshold_deductions import billed_threshold_portions, deduct_threshold_invoices
from billing.models import Invoice
from billing.payments.collection import collect
from billing.payments.threshold_surplus import lower_thresholds_to_usage
from billing.renewals.renewal import prepare_to_close
from catalog.currencies import money
from subscriptions.models import Period, Subscription
from subscriptions.outbox import mail_operators
from subscriptions.states import add_to_timeline
from usage.limits import reaches_threshold


def _stop_above_review_limit(subscription: Subscription, total: int, now: datetime) -> None:
    """Stops the period's threshold invoices, since the next exceeds the review limit, and tells operators."""
    subscription.period.threshold_stopped = True
    subscription.period.save(update_fields=["threshold_stopped"])
    amount = money(total, subscription.currency)
    add_to_timeline(
        subscription,
        now,
        f"A threshold invoice of {amount} was not issued, since it is above the limit for review",
    )
    paragraphs = [
        f"The usage of {subscription.customer} on {subscription.product} ({subscription}) would have been invoiced "
        f"early for {amount}, which is above your limit for review.",
        "It waits for the renewal, unless you void events or set the threshold again.",
    ]
    mail_operators(
        subscription.store,
        f"Usage of {amount} was not invoiced",
        paragraphs,
        now,
        about=subscription.customer,
    )


def issue_threshold_invoice(subscription: Subscription, due: Period, now: datetime) -> None:
    """Issues and collects a threshold invoice for the period `due`, if its usage still reaches the threshold.

    A period that has ended is left to its renewal. A cancelled subscription has no renewal, so any surplus on
    its threshold invoices is credited here instead. If a payment in flight prevents that, it is tried again
    in five minutes. The caller holds the subscription's lock.
    """
    Period.objects.filter(pk=due.pk).update(threshold_at=None)
    period = subscription.period
    if subscription.cancelled_at and not lower_thresholds_to_usage(subscription, now):
        Period.objects.filter(pk=due.pk).update(threshold_at=now + timedelta(minutes=5))
    if period.pk != due.pk or period.state != Period.State.OPEN or period.end <= now:
        return
    period.threshold_at = None
    prepare_to_close(subscription, now)
    quote = quote_usage_so_far(subscription)
    if not reaches_threshold(subscription, quote.usage.amount):
        return
    bill = deduct_threshold_invoices(quote.bill, billed_threshold_portions(period))
    total = bill.total + carried_balance(subscription)
    if subscription.store.exceeds_review_limit(total):
        _stop_above_review_limit(subscription, total, now)
        return
    period.has_thresholds, period.threshold_mark = True, quote.usage.amount
    period.save(update_fields=["has_thresholds", "threshold_mark"])
    invoice = issue_invoice(
        subscription, period, Invoice.Kind.THRESHOLD, bill, now, segment_ids=quote.usage.segment_ids
    )
    collect(subscription, invoice, now)
