"""Works out what a period costs: its fees and usage, under the coupon, commitment and tax that apply.

A projection shows this quote and a renewal issues it, so the two cannot differ. Nothing here writes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

import msgspec
from msgspec.structs import replace

from billing.bill import DERIVED_KINDS, Bill, BillSettings, Discount, Kind, Line, add_up
from billing.invoicing.invoices import LARGEST_CHARGE
from billing.invoicing.ledger import carried_balance, usable_credit
from billing.invoicing.lines import (
    item_lines,
    offer_line,
    one_off_lines,
    seconds_in,
    usage_lines,
    waiting_cover_lines,
)
from billing.invoicing.tax import tax_for_subscription
from billing.invoicing.threshold_deductions import (
    allocate_surplus,
    billed_threshold_portions,
    deduct_threshold_invoices,
    threshold_surplus,
)
from billing.models import CreditNote, Invoice
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import WrongState
from catalog.models import Coupon
from catalog.pricing import ZERO, Rounding, rounded
from subscriptions.cycles import Cycle
from subscriptions.models import Period, Subscription
from usage.periods import RatedUsage, period_usage
from usage.rating import Charge, Rate


@dataclass(frozen=True)
class Quote:
    """A bill that has not been issued, with the usage that it prices."""

    bill: Bill
    usage: RatedUsage


def discount_of(coupon: Coupon | None) -> Discount | None:
    if coupon is None:
        return None
    if coupon.kind == Coupon.Kind.PERCENTAGE:
        return Discount(coupon.code, percent=coupon.value)
    return Discount(coupon.code, amount=coupon.value)


def discount_in_force(subscription: Subscription) -> Discount | None:
    """Returns the coupon's discount, or None if the subscription has no coupon or its periods are used up."""
    coupon = subscription.coupon
    used_up = coupon and coupon.periods is not None and subscription.coupon_periods_used >= coupon.periods
    return None if used_up else discount_of(coupon)


def bill_settings_for(subscription: Subscription, *, commitment: int = 0) -> BillSettings:
    """Returns the bill settings that apply to the subscription now, with the given commitment."""
    terms = BillSettings(
        subscription.currency,
        ZERO,
        commitment,
        discount_in_force(subscription),
        zone=subscription.timezone,
        inclusive=subscription.tax_inclusive,
    )
    return tax_for_subscription(subscription).applied_to(terms)


def commitment_for(subscription: Subscription, period: Period) -> int:
    """Returns the minimum commitment that the period owes. A trial owes none.

    A short period owes its share, by the second: 10 days of a 30-day cycle owe 1000 of 3000. The share is
    rounded half up for the first period of calendar billing, and down otherwise.
    """
    if period.is_trial:
        return 0
    seconds = seconds_in((period.start, period.end))
    share = Fraction(subscription.commitment * seconds, period.cycle_seconds or seconds)
    return rounded(share, Rounding.HALF_UP if period.short == Period.ShortReason.FIRST else Rounding.DOWN)


def owes_fees_at_renewal(subscription: Subscription) -> bool:
    """Returns whether the invoice at the end of the current period has the fixed fees.

    Fees are due only where a term ends. The final invoice has no next term to charge for, but it has them
    once more if both the store and the subscription have `final_base_fee` set, unless it ends a trial.
    """
    final_has_fees = (
        subscription.final_base_fee and subscription.store.final_base_fee and not subscription.period.is_trial
    )
    return subscription.period.ends_term and (final_has_fees or not subscription.in_final_period)


def fees_of_term(subscription: Subscription, term: Cycle, start: datetime | None) -> list[Line]:
    """Returns the fee lines for the term from `start`, with any scheduled change and negotiated fee applied.

    Without a `start` the lines have no dates, as on a final invoice.
    """
    bounds = term.bounds_at(start) if start else None
    offer, negotiated_fee = subscription.next_offer, subscription.next_amount
    if offer is None:
        return item_lines(subscription, bounds, term, negotiated_fee)
    if negotiated_fee is not None:
        offer = replace(offer, base_amount=negotiated_fee)
    return [offer_line(offer, bounds, term)]


def _fees_at_renewal(subscription: Subscription) -> list[Line]:
    if not owes_fees_at_renewal(subscription):
        return []
    if subscription.in_final_period:
        return item_lines(subscription, None)
    return fees_of_term(subscription, subscription.term_ahead, subscription.period.end)


def quote_renewal(subscription: Subscription) -> Quote:
    """Quotes the open period's renewal: its usage, with the fixed fees for the term that follows.

    Waiting proration items and one-off charges are added, and threshold invoices are deducted.
    """
    period = subscription.period
    usage = period_usage(subscription, period)
    lines = [
        *_fees_at_renewal(subscription),
        *waiting_cover_lines(subscription),
        *usage_lines(usage.charges, subscription.currency, period),
    ]
    terms = bill_settings_for(subscription, commitment=commitment_for(subscription, period))
    bill = add_up([*lines, *one_off_lines(subscription)], terms)
    return Quote(deduct_threshold_invoices(bill, billed_threshold_portions(period)), usage)


def quote_usage_so_far(subscription: Subscription) -> Quote:
    """Quotes the current period's usage alone, with the coupon and tax, as a threshold invoice needs it.

    There are no fees and no commitment, and earlier threshold invoices are not deducted. If the subscription
    was cancelled in mid-period, the period is priced as if it had ended then.
    """
    period, ended = subscription.period, subscription.cancelled_at
    until = max(period.start, whole_second(ended)) if ended and ended < period.end else None
    usage = period_usage(subscription, period, until=until)
    lines = usage_lines(usage.charges, subscription.currency, subscription.period)
    return Quote(add_up(lines, bill_settings_for(subscription)), usage)


def with_usage(bill: Bill, charges: Sequence[Charge], period: Period) -> Bill:
    """Adds the bill up again with other usage, keeping its fees, one-off charges and bill settings."""
    fees = [line for line in bill.lines if line.kind not in {Kind.USAGE, Kind.ONE_OFF, *DERIVED_KINDS}]
    one_offs = [line for line in bill.lines if line.kind == Kind.ONE_OFF]
    return add_up([*fees, *usage_lines(charges, bill.terms.currency, period), *one_offs], bill.terms)


def requote(subscription: Subscription, invoice: Invoice, period: Period) -> Quote:
    """Quotes an issued invoice again, with the usage that has joined its period since."""
    usage = period_usage(subscription, period)
    return Quote(with_usage(invoice.bill, usage.charges, period), usage)


def retry_needs_reissue(issued: Bill, accrued: Bill) -> bool:
    """Returns whether a retry should reissue the invoice of a period that is awaiting payment.

    `accrued` is the `issued` bill with the usage that has joined it since. A higher bill is always reissued.
    A lower one is reissued only for a correction, meaning that the quantity of a `SUM` meter has fallen. So a
    later, lower reading of a `LAST` meter does not reduce what was invoiced.
    """
    if accrued.listed_total > issued.listed_total:
        return True
    if accrued.listed_total == issued.listed_total:
        return False
    billed = {(charge.rate.price_id, charge.dimension): charge.quantity for charge in charges_on(issued)}
    sums = [charge for charge in charges_on(accrued) if charge.rate.aggregation == "SUM"]
    return any(charge.quantity < billed.get((charge.rate.price_id, charge.dimension), 0) for charge in sums)


def exceeds_review_limit(subscription: Subscription, invoice: Invoice, grown: Bill) -> bool:
    """Returns whether reissuing the invoice as `grown` would raise it to above the store's review limit.

    A reissue must not charge an amount that would have needed approval. The extra usage waits for the next
    renewal, which is reviewed.
    """
    return grown.total > invoice.bill.total and subscription.store.exceeds_review_limit(
        grown.total + invoice.carried_amount
    )


def live_usage_invoice(period: Period) -> Invoice | None:
    """Returns the invoice that ended the period and bills its usage, if it has one that is not void."""
    return (
        period.invoices.exclude(status=Invoice.Status.VOID).exclude(kind__in=Invoice.MID_PERIOD_KINDS).first()
    )


def rates_on(bill: Bill) -> list[Rate]:
    """Returns the rates that the bill's usage lines were priced at, one for each price."""
    return list({charge.rate.price_id: charge.rate for charge in charges_on(bill)}.values())


@dataclass(frozen=True)
class Projection:
    """A forecast of the next invoice: its bill, the carried amount, and the account credit to pay it."""

    bill: Bill
    carried_amount: int
    credit_available: int
    # The credit already applied, for an issued invoice that will be charged as it stands. Credit that was
    # granted since cannot pay such an invoice.
    credit_fixed: int | None = None
    # The part of `credit_available` that can pay this bill but no later one.
    credit_expiring: int = 0

    @property
    def total(self) -> int:
        return self.bill.total + self.carried_amount

    @property
    def credit_applied(self) -> int:
        if self.credit_fixed is not None:
            return self.credit_fixed
        return 0 if self.total > LARGEST_CHARGE else min(self.total, self.credit_available)

    @property
    def amount_due(self) -> int:
        return self.total - self.credit_applied

    @property
    def credit_left(self) -> int:
        """Returns the account credit that will remain for later invoices."""
        return self.credit_available - max(self.credit_applied, self.credit_expiring)


def charges_on(bill: Bill) -> list[Charge]:
    """Returns the usage charges behind the bill's usage lines."""
    return [msgspec.convert(line.basis, Charge) for line in bill.lines if line.kind == Kind.USAGE]


def project_next_invoice(subscription: Subscription, now: datetime) -> Projection | None:
    """Returns what the next charge would be if no more usage came, or None if there will be no next charge.

    For a period that is awaiting payment, that is the next retry of its invoice. Otherwise it is the renewal.
    """
    period = subscription.period
    customer_id = subscription.customer_id
    currency = subscription.currency
    if period.state == Period.State.CLOSED:
        return None
    at = max(now, period.end)
    credit = sum(
        usable_credit(customer_id, currency, at, period_end=period.end, paying=subscription).values()
    )
    expiring = 0
    if credit:
        expiring = credit - sum(usable_credit(customer_id, currency, at, paying=subscription).values())
    if period.state == Period.State.HELD and (invoice := live_usage_invoice(period)):
        accrued, used = requote(subscription, invoice, period).bill, invoice.credit_applied
        if retry_needs_reissue(invoice.bill, accrued) and not exceeds_review_limit(
            subscription, invoice, accrued
        ):
            # The retry will reissue the invoice, and the replacement draws its credit afresh.
            return Projection(accrued, invoice.carried_amount, used + credit, credit_expiring=expiring)
        bill = accrued if accrued.listed_total == invoice.bill.listed_total else invoice.bill
        return Projection(
            bill, invoice.carried_amount, used + credit, credit_fixed=used, credit_expiring=used + expiring
        )
    bill = quote_renewal(subscription).bill
    # Whatever threshold invoices billed too much is credited before the renewal is issued, and so can pay it.
    for surplus in threshold_surplus(billed_threshold_portions(period), -bill.amount_of(Kind.INVOICED)):
        repayment = allocate_surplus(surplus, CreditNote.Reason.SURPLUS)
        credit += repayment.amount if repayment else 0
    return Projection(bill, carried_balance(subscription), credit, credit_expiring=expiring)


def require_projection(subscription: Subscription, now: datetime) -> Projection:
    """Returns the projection of the next invoice, or raises `WrongState` if the subscription has ended."""
    if projection := project_next_invoice(subscription, now):
        return projection
    raise WrongState("a subscription that is CANCELLED has no upcoming invoice")
