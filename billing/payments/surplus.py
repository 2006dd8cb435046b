"""Credits the surplus when a period's threshold invoices have billed more than the period turns out to cost.

For example, if threshold invoices billed 10,000 and a negative correction brings the period's usage down to
8,000, the surplus is 2,000. The caller holds the subscription's lock.
"""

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
    """Gives a credit allocation to the customer as account credit, and emails them its credit note."""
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
    """Lowers the period's threshold invoices, latest first, until together they bill no more than `owed`.

    An unpaid invoice is reissued for less. A settled one gets a credit note, through `give_back`. Returns
    each invoice that was lowered, with the reduction before tax.
    """
    reductions = []
    for surplus in surplus_of(standing(period), owed):
        lock_numbering(subscription.store_id)
        invoice = surplus.invoice
        if invoice.status in UNPAID:
            status = invoice.status
            new = replace_invoice(subscription, invoice, period, lowered(surplus), invoice.segment_ids, now)
            collect_again(subscription, new, status, now)
            reductions.append((invoice, surplus.net))
            continue
        Invoice.objects.filter(pk=invoice.pk).update(
            surplus=F("surplus") + surplus.listed, surplus_tax=F("surplus_tax") + surplus.tax
        )
        if allocation := repayment_for(surplus, reason):
            give_back(allocation, now)
            reductions.append((invoice, allocation.amount - allocation.tax_amount))
    return reductions


def settle_thresholds(subscription: Subscription, period: Period, bill: Bill, now: datetime) -> Bill:
    """Credits any surplus, given the bill for the whole period, and returns the bill to issue.

    Call it before issuing that bill, so that the account credit from the surplus can pay it.
    """
    lower_thresholds(subscription, period, -bill.amount_of(Kind.INVOICED), now)
    return as_deducted(bill)


def waits_for_a_payment(period: Period, bill: Bill) -> bool:
    """Returns whether the bill would lower a threshold invoice whose payment is in flight."""
    return any(
        in_flight(each.invoice) for each in surplus_of(standing(period), -bill.amount_of(Kind.INVOICED))
    )


def lower_to_usage_so_far(subscription: Subscription, now: datetime) -> bool:
    """Lowers the threshold invoices of a period with no other usage invoice to the cost of its usage so far.

    Returns False if that must wait for a payment in flight, and otherwise True.
    """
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
