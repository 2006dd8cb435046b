"""Credits the surplus when a period's threshold invoices have billed more than the period turns out to cost.

For example, if threshold invoices billed 10,000 and a negative correction brings the period's usage down to
8,000, the surplus is 2,000. The caller holds the subscription's lock.
"""

from collections.abc import Callable
from datetime import datetime

from django.db.models import F

from billing.bill import Bill, Kind
from billing.invoicing.credit_notes import complete_allocation
from billing.invoicing.invoices import UNPAID_STATUSES, has_payment_in_flight, replace_invoice
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.quotes import quote_usage_so_far
from billing.invoicing.threshold_deductions import (
    allocate_surplus,
    bill_without_surplus,
    billed_threshold_portions,
    threshold_surplus,
    with_actual_deduction,
)
from billing.models import CreditAllocation, CreditNote, Invoice
from billing.notices import emails
from billing.payments.collection import collect_reissued
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.models import Period, Subscription


def issue_account_credit(repayment: CreditAllocation, now: datetime) -> None:
    """Gives a credit allocation to the customer as account credit, and emails them its credit note."""
    repayment.save()
    emails.send_correction(complete_allocation(repayment, now), now)


def lower_threshold_invoices(
    subscription: Subscription,
    period: Period,
    owed: int,
    now: datetime,
    reason: CreditNote.Reason = CreditNote.Reason.SURPLUS,
    give_back: Callable[[CreditAllocation, datetime], None] = issue_account_credit,
) -> list[tuple[Invoice, int]]:
    """Lowers the period's threshold invoices, latest first, until together they bill no more than `owed`.

    An unpaid invoice is reissued for less. A settled one gets a credit note, through `give_back`. Returns
    each invoice that was lowered, with the reduction before tax.
    """
    reductions = []
    for surplus in threshold_surplus(billed_threshold_portions(period), owed):
        lock_numbering(subscription.store_id)
        invoice = surplus.invoice
        if invoice.status in UNPAID_STATUSES:
            status = invoice.status
            new = replace_invoice(
                subscription, invoice, period, bill_without_surplus(surplus), invoice.segment_ids, now
            )
            collect_reissued(subscription, new, status, now)
            reductions.append((invoice, surplus.net))
            continue
        Invoice.objects.filter(pk=invoice.pk).update(
            surplus=F("surplus") + surplus.listed, surplus_tax=F("surplus_tax") + surplus.tax
        )
        if allocation := allocate_surplus(surplus, reason):
            give_back(allocation, now)
            reductions.append((invoice, allocation.amount - allocation.tax_amount))
    return reductions


def return_threshold_surplus(subscription: Subscription, period: Period, bill: Bill, now: datetime) -> Bill:
    """Credits any surplus, given the bill for the whole period, and returns the bill to issue.

    Call it before issuing that bill, so that the account credit from the surplus can pay it.
    """
    lower_threshold_invoices(subscription, period, -bill.amount_of(Kind.INVOICED), now)
    return with_actual_deduction(bill)


def lowers_invoice_in_flight(period: Period, bill: Bill) -> bool:
    """Returns whether the bill would lower a threshold invoice whose payment is in flight."""
    return any(
        has_payment_in_flight(each.invoice)
        for each in threshold_surplus(billed_threshold_portions(period), -bill.amount_of(Kind.INVOICED))
    )


def lower_thresholds_to_usage(subscription: Subscription, now: datetime) -> bool:
    """Lowers the current period's threshold invoices to what its usage so far costs.

    It does nothing once the period has its own invoice, which has already deducted them. Returns False if it
    must wait for a payment in flight, and otherwise True.
    """
    period = subscription.period
    already_invoiced = period.rates is not None
    if not period.has_thresholds or already_invoiced:
        return True
    quote = quote_usage_so_far(subscription)
    surplus = threshold_surplus(billed_threshold_portions(period), quote.bill.listed_total)
    if any(has_payment_in_flight(each.invoice) for each in surplus):
        return False
    if surplus:
        record_subscription_terms(subscription, now, Cause.SURPLUS)
        period.threshold_mark = min(period.threshold_mark, quote.usage.amount)
        period.save(update_fields=["threshold_mark"])
        lower_threshold_invoices(subscription, period, quote.bill.listed_total, now)
    return True
