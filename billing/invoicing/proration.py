"""Prorates a change of plan in mid-period: charges the new fee from now on, and credits the old fee's rest.

Halfway through a month of a plan of 8000, a move to a plan of 2000 invoices 1000 and credits 4000 of unused
time. Fees are prorated by the second, and rounded down.
"""

import copy
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

from msgspec.structs import replace

from billing.bill import DISCOUNTABLE_KINDS, Bill, Discount, Kind, Line, add_up, charges_after_deductions
from billing.invoicing.credit_notes import (
    allocate_credit,
    creditable_balance,
    part_of_line,
    spread_over_shares,
)
from billing.invoicing.invoices import UNPAID_STATUSES
from billing.invoicing.lines import (
    Bounds,
    Fee,
    UnusedTime,
    fee_line,
    seconds_in,
    unused_time_line,
    usage_lines,
)
from billing.invoicing.quotes import bill_settings_for, commitment_for
from billing.invoicing.threshold_deductions import billed_threshold_portions, deduct_threshold_invoices
from billing.models import CreditAllocation, CreditNote, Invoice, InvoiceLine
from catalog.currencies import money
from catalog.foundation.refusals import WrongState
from catalog.pricing import round_half_up, spread
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer
from usage.periods import RatedUsage, period_usage


@dataclass(frozen=True)
class Freed:
    """The unused time that a plan change frees: the part of the current fee that is still to run."""

    # The allocation that credits it. It is not saved yet.
    repayment: CreditAllocation | None = None
    # The same credit as a negative line. Only a preview shows it; the invoice does not.
    line: Line | None = None
    # The amount by which the unused time is worth more than was paid for the whole fee, because of a coupon.
    # That cannot be credited, since nobody paid it, so it is taken off the change's invoice as a discount.
    discount: Discount | None = None


@dataclass(frozen=True)
class Proration:
    """The result of prorating a plan change: the bill to issue, and the unused time to credit."""

    bill: Bill
    freed: Freed
    # The period that follows the change.
    bounds: Bounds
    # The length of the whole cycle that this period is a part of.
    cycle_seconds: int
    # The usage so far on the old product. None for a change of seats, which does not close the period.
    usage: RatedUsage | None
    # Whether the subscription's percentage coupon discounts the bill.
    uses_coupon: bool

    @property
    def net_bill(self) -> Bill:
        """Returns the invoice and its unused time as a single bill, which is what a preview shows."""
        repayment, line = self.freed.repayment, self.freed.line
        if repayment is None or line is None:
            return self.bill
        fee, *rest = self.bill.lines
        lines, listed, terms = [fee, line, *rest], self.bill.listed_total + line.amount, self.bill.terms
        total, tax = self.bill.total - repayment.amount, self.bill.tax_amount - repayment.tax_amount
        if total < 0:
            surplus = Line(
                Kind.TO_BALANCE,
                "Moved to your credit balance",
                -listed,
                detail=f"{money(-total, terms.currency)} with tax",
            )
            return Bill([*lines, surplus], terms, 0, 0)
        return Bill(lines, terms, total - tax, tax)


def _current_fee(subscription: Subscription, at: datetime) -> InvoiceLine | None:
    """Returns the invoice line for the base fee that is running at `at`, or None if there is none.

    Raises `WrongState` if that fee has yet to be paid.
    """
    fees = InvoiceLine.objects.filter(invoice__subscription=subscription, kind=Kind.FEE, price=None).exclude(
        basis__has_key="id"
    )
    fee = fees.exclude(invoice__status=Invoice.Status.VOID).select_related("invoice").last()
    if fee is None or fee.period_end is None or fee.period_end <= at:
        return None
    if fee.invoice.status in UNPAID_STATUSES and (
        fee.amount or fee.invoice.kind in Invoice.PLAN_CHANGE_KINDS
    ):
        raise WrongState(f"invoice {fee.invoice} for the current period must be paid first")
    return fee


def _less_percentage(bill: Bill, index: int) -> int:
    """Returns a line's amount after its part of a percentage discount, but before any fixed discount."""
    charged = {at: line.amount for at, line in enumerate(bill.lines) if line.kind in DISCOUNTABLE_KINDS}
    percent = bill.terms.discount.percent if bill.terms.discount else 0
    off = spread(round_half_up(Fraction(sum(charged.values()) * percent, 100)), list(charged.values()))
    return charged[index] - off[list(charged).index(index)]


@dataclass(frozen=True)
class _NewFee:
    """The prorated fee of the new plan."""

    amount: int
    same_product: bool
    # Whether a percentage coupon will be taken off it.
    discounted: bool

    def keeps(self, percent: int, listed: int, worth: int) -> int:
        """Returns how much to add to the unused time, so that a change does not take back an expired coupon.

        A coupon of `percent` discounted the old fee, so unused time that lists at `listed` cost only `worth`.
        If the new fee gets no discount, the customer would lose that saving by changing. So a change of seats
        adds the same percentage of the new fee, up to the whole saving. A move to another product that is no
        dearer adds enough to pay the new fee.
        """
        if self.discounted:
            return 0
        if self.same_product:
            return min(listed - worth, round_half_up(Fraction(self.amount * percent, 100)))
        return self.amount - worth if worth < self.amount <= listed else 0


def _free_unused_time(subscription: Subscription, at: datetime, new_fee: _NewFee) -> Freed:
    """Works out the credit for the rest of the current fee, up to what is left of its invoice line."""
    fee = _current_fee(subscription, at)
    if fee is None or not (fee.amount and fee.period_start and fee.period_end):
        return Freed()
    invoice, bill = fee.invoice, fee.invoice.bill
    index, left = invoice.lines.filter(pk__lt=fee.pk).count(), creditable_balance(invoice)
    paid, terms = charges_after_deductions(bill.lines)[index], bill.terms
    rest, coupon = (max(at, fee.period_start), fee.period_end), bill.terms.discount
    times = seconds_in(rest), seconds_in((fee.period_start, fee.period_end))
    unused = UnusedTime(_less_percentage(bill, index), 0, *times)
    worth = unused.amount
    if coupon:
        worth += new_fee.keeps(coupon.percent, UnusedTime(fee.amount, 0, *times).amount, worth)

    discount = Discount(coupon.code, amount=worth - paid) if coupon and worth > paid else None
    most = part_of_line(left.shares[index], worth, terms)
    shares = spread_over_shares([most], min(most.gross, left.amount))
    if not shares:
        return Freed(discount=discount)
    line = unused_time_line(fee.description, unused, invoice.currency, rest)
    if (listed := terms.listed_amount(shares[0].net, shares[0].tax)) != unused.amount:
        why = (
            "with the coupon that it keeps" if listed > unused.amount else "up to what is left of the payment"
        )
        line = replace(line, amount=-listed, detail=f"{line.detail}, {why}")
    return Freed(allocate_credit(invoice, left, CreditNote.Reason.UNUSED_TIME, shares), line, discount)


def cut_short(period: Period, at: datetime) -> Period:
    """Ends the period at `at`, and records the length of its whole cycle for proration. Does not save it."""
    period.cycle_seconds = period.cycle_seconds or seconds_in((period.start, period.end))
    period.end, period.short = at, Period.ShortReason.CUT
    return period


def prorate(subscription: Subscription, offer: Offer, at: datetime) -> Proration:
    """Works out what a change to `offer` at the time `at` costs and credits. Nothing is saved.

    The bill has the new fee for the rest of the term. A change of product also closes the period, so its bill
    has the usage so far and a prorated commitment as well.
    """
    period = subscription.period
    term = subscription.term.changed_to(offer.interval, offer.interval_count, at)
    bounds, cycle = (at, term.bounds_at(at)[1]), term.for_usage(offer.usage_monthly)
    fee = Fee(offer.tariff, offer.quantity, seconds_in(bounds), term.full_seconds_at(at))
    lines, usage, commitment = [fee_line(offer.description, fee, offer.currency, bounds)], None, 0
    if offer.product_id != subscription.product_id:
        usage, part = period_usage(subscription, period, until=at), cut_short(copy.copy(period), at)
        lines += usage_lines(usage.charges, subscription.currency, part)
        commitment = commitment_for(subscription, part)

    terms = bill_settings_for(subscription, commitment=commitment)
    # Only a percentage coupon applies. A fixed amount comes off once a period, not again at every change of
    # plan.
    percentage = terms.discount if terms.discount and terms.discount.percent else None
    new_fee = _NewFee(fee.amount, same_product=usage is None, discounted=bool(percentage))
    freed = _free_unused_time(subscription, at, new_fee)
    discount = percentage or freed.discount
    if percentage and freed.discount:
        discount = replace(percentage, amount=freed.discount.amount)
    bill = add_up(lines, replace(terms, discount=discount))
    uses_coupon = bool(percentage and bill.amount_of(Kind.DISCOUNT))
    if usage:
        bill = deduct_threshold_invoices(bill, billed_threshold_portions(period))
    return Proration(bill, freed, (at, cycle.bounds_at(at)[1]), cycle.full_seconds_at(at), usage, uses_coupon)
