"""What a change of plan in mid-period costs: the new fee for the time to come, and the old one's unused time."""

import copy
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

from msgspec.structs import replace

from billing.bill import CHARGES, Bill, Discount, Kind, Line, add_up, tax_on
from billing.invoicing.credit_notes import left_of, line_shares, repayment_of, take_from
from billing.invoicing.invoices import UNPAID
from billing.invoicing.lines import (
    Bounds,
    Fee,
    UnusedTime,
    fee_line,
    seconds_in,
    unused_time_line,
    usage_lines,
)
from billing.invoicing.quotes import commitment_for, terms_for
from billing.models import CreditNote, Invoice, InvoiceLine, Repayment, Share
from catalog.foundation.refusals import WrongState
from catalog.pricing import round_half_up, spread
from subscriptions.cycles import Cycle
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer
from usage.periods import Usage, period_usage


@dataclass(frozen=True)
class Freed:
    """The part of the current fee that is still to run."""

    # Not saved yet.
    repayment: Repayment | None = None
    line: Line | None = None
    # What a fixed coupon took off that time. It cannot come back as money, so it moves to the new fee.
    discount: Discount | None = None


@dataclass(frozen=True)
class Proration:
    bill: Bill
    freed: Freed
    # What the new fee covers, and the length of the cycle that this is a part of.
    bounds: Bounds
    cycle_seconds: int
    # The old product's usage, for a move to another.
    usage: Usage | None
    # Whether the subscription's coupon discounts the bill.
    uses_coupon: bool

    @property
    def net_bill(self) -> Bill:
        """The invoice and the credit note as one sum, which is what the customer feels."""
        repayment, line = self.freed.repayment, self.freed.line
        if repayment is None or line is None:
            return self.bill
        fee, *rest = self.bill.lines
        lines, subtotal = [fee, line, *rest], self.bill.subtotal + line.amount
        total = self.bill.total - repayment.amount
        if total < 0:
            surplus = Line(Kind.TO_BALANCE, "Moved to your credit balance", -subtotal)
            return Bill([*lines, surplus], self.bill.terms, 0, 0)
        return Bill(lines, self.bill.terms, subtotal, total - subtotal)


def _current_fee(subscription: Subscription, at: datetime) -> InvoiceLine | None:
    fees = InvoiceLine.objects.filter(invoice__subscription=subscription, kind=Kind.FEE)
    fee = fees.exclude(invoice__status=Invoice.Status.VOID).select_related("invoice").last()
    if fee is None or fee.period_end is None or fee.period_end <= at:
        return None
    if fee.invoice.status in UNPAID and (fee.amount or fee.invoice.kind in Invoice.CHANGES):
        raise WrongState(f"invoice {fee.invoice} for the current period must be paid first")
    return fee


def _less_percentage(bill: Bill, index: int) -> int:
    """The line after its part of a percentage off, and before a fixed amount off."""
    charged = {at: line.amount for at, line in enumerate(bill.lines) if line.kind in CHARGES}
    percent = bill.terms.discount.percent if bill.terms.discount else 0
    off = spread(round_half_up(Fraction(sum(charged.values()) * percent, 100)), list(charged.values()))
    return charged[index] - off[list(charged).index(index)]


def _free_unused_time(subscription: Subscription, at: datetime) -> Freed:
    fee = _current_fee(subscription, at)
    if fee is None or not (fee.amount and fee.period_start and fee.period_end):
        return Freed()
    invoice, bill = fee.invoice, fee.invoice.bill
    index, left = invoice.lines.filter(pk__lt=fee.pk).count(), left_of(invoice)
    paid, kept = next(share for share in line_shares(bill) if share.line == index), left.shares[index]
    worth, rest = _less_percentage(bill, index), (max(at, fee.period_start), fee.period_end)
    times = seconds_in(rest), seconds_in((fee.period_start, fee.period_end))

    beyond_paid = UnusedTime(worth, 0, *times).amount - paid.net
    coupon = bill.terms.discount
    discount = (
        Discount(coupon.code, amount=beyond_paid) if coupon and coupon.amount and beyond_paid > 0 else None
    )
    unused = UnusedTime(worth, worth - kept.net, *times)
    tax = kept.tax if unused.amount == kept.net else min(kept.tax, tax_on(unused.amount, bill.terms.tax_rate))
    share = Share(index, unused.amount, tax)
    shares = take_from([share], min(share.gross, left.amount))
    if not shares:
        return Freed(discount=discount)
    line = unused_time_line(fee.description, unused, invoice.currency, rest)
    repayment = repayment_of(invoice, left, CreditNote.Reason.UNUSED_TIME, shares)
    return Freed(repayment, replace(line, amount=-shares[0].net), discount)


def cut_short(period: Period, at: datetime) -> Period:
    period.cycle_seconds = period.cycle_seconds or seconds_in((period.start, period.end))
    period.end = at
    return period


def prorate(subscription: Subscription, offer: Offer, at: datetime) -> Proration:
    period = subscription.period
    if (offer.interval, offer.interval_count) == (subscription.interval, subscription.interval_count):
        bounds, cycle = (at, period.end), subscription.cycle.around(at)
    else:
        bounds = cycle = Cycle(at, offer.interval, offer.interval_count).around(at)
    fee = Fee(offer.tariff, offer.quantity, seconds_in(bounds), seconds_in(cycle))
    lines, usage, commitment = [fee_line(offer.description, fee, offer.currency, bounds)], None, 0
    if offer.product_id != subscription.product_id:
        usage, part = period_usage(subscription, period), cut_short(copy.copy(period), at)
        lines += usage_lines(usage.charges, subscription.currency, part)
        commitment = commitment_for(subscription, part)

    freed, terms = _free_unused_time(subscription, at), terms_for(subscription, commitment=commitment)
    # A fixed discount is once a period. Here it would be once for every change of plan.
    percentage = terms.discount if terms.discount and terms.discount.percent else None
    discount = percentage or freed.discount
    if percentage and freed.discount:
        discount = replace(percentage, amount=freed.discount.amount)
    bill = add_up(lines, replace(terms, discount=discount))
    uses_coupon = bool(percentage and bill.amount_of(Kind.DISCOUNT))
    return Proration(bill, freed, bounds, fee.cycle_seconds, usage, uses_coupon)
