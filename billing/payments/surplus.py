"""Giving back what a period's threshold invoices have billed above its cost. The caller holds the lock."""

from collections.abc import Callable
from datetime import datetime

from django.db.models import F

from billing.bill import Bill, Kind
from billing.invoicing.credit_notes import complete_repayment
from billing.invoicing.invoices import UNPAID, in_flight, replace_invoice
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.quotes import quote_usage_so_far
from billing.invoicing.thresholds import as_deducted, lowered, repayment_for, standing, surplus_of
from billing.models import CreditNote, Invoice, Repayment
from billing.notices import emails
from billing.payments.collection import collect_again
from subscriptions.models import Period, Subscription
from subscriptions.terms import Cause, date_subscription


def credit(repayment: Repayment, now: datetime) -> None:
    repayment.save()
    emails.send_correction(complete_repayment(repayment, now), now)


def lower_thresholds(
    subscription: Subscription,
    period: Period,
    owed: int,
    now: datetime,
    reason: CreditNote.Reason = CreditNote.Reason.SURPLUS,
    give_back: Callable[[Repayment, datetime], None] = credit,
) -> list[tuple[Invoice, int]]:
    """An unpaid one is reissued for less, and a settled one gets a credit note. Returns each, and by how much."""
    fallen = []
    for surplus in surplus_of(standing(period), owed):
        lock_numbering(subscription.store_id)
        invoice = surplus.invoice
        if invoice.status in UNPAID:
            status = invoice.status
            new = replace_invoice(subscription, invoice, period, lowered(surplus), invoice.segment_ids, now)
            collect_again(subscription, new, status, now)
            fallen.append((invoice, surplus.net))
            continue
        Invoice.objects.filter(pk=invoice.pk).update(
            surplus=F("surplus") + surplus.listed, surplus_tax=F("surplus_tax") + surplus.tax
        )
        if repayment := repayment_for(surplus, reason):
            give_back(repayment, now)
            fallen.append((invoice, repayment.amount - repayment.tax_amount))
    return fallen


def settle_thresholds(subscription: Subscription, period: Period, bill: Bill, now: datetime) -> Bill:
    """Before `bill` is issued for the whole period, so that a surplus can pay it. Returns the bill to issue."""
    lower_thresholds(subscription, period, -bill.amount_of(Kind.INVOICED), now)
    return as_deducted(bill)


def waits_for_a_payment(period: Period, bill: Bill) -> bool:
    """Whether the bill would lower a threshold invoice whose payment is in flight."""
    return any(
        in_flight(each.invoice) for each in surplus_of(standing(period), -bill.amount_of(Kind.INVOICED))
    )


def lower_to_usage_so_far(subscription: Subscription, now: datetime) -> bool:
    """For a period that has no invoice of its own. False if that must wait for a payment in flight."""
    period = subscription.period
    if not period.has_thresholds or period.rates is not None:
        return True
    quote = quote_usage_so_far(subscription)
    surplus = surplus_of(standing(period), quote.bill.listed)
    if any(in_flight(each.invoice) for each in surplus):
        return False
    if surplus:
        date_subscription(subscription, now, Cause.SURPLUS)
        period.threshold_mark = min(period.threshold_mark, quote.usage.amount)
        period.save(update_fields=["threshold_mark"])
        lower_thresholds(subscription, period, quote.bill.listed, now)
    return True
