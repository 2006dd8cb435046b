"""What a change of plan in mid-period costs: the new fee for the time to come, and the old one's unused time."""

import copy
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

from msgspec.structs import replace

from billing.bill import DISCOUNTED, Bill, Discount, Kind, Line, add_up, nets_of
from billing.invoicing.credit_notes import left_of, part_of, repayment_of, take_from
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
from billing.invoicing.thresholds import less_thresholds, standing
from billing.models import CreditNote, Invoice, InvoiceLine, Repayment
from catalog.currencies import money
from catalog.foundation.refusals import WrongState
from catalog.pricing import round_half_up, spread
from subscriptions.models import Period, Subscription
from subscriptions.offers import Offer
from usage.periods import Usage, period_usage


@dataclass(frozen=True)
class Freed:
    """The part of the current fee that is still to run."""

    # Not saved yet.
    repayment: Repayment | None = None
    line: Line | None = None
    # What a coupon took off that time. It cannot come back as money, so it moves to the new fee.
    discount: Discount | None = None


@dataclass(frozen=True)
class Proration:
    bill: Bill
    freed: Freed
    # The period that follows, and the length of the cycle that this is a part of.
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
        lines, listed, terms = [fee, line, *rest], self.bill.listed + line.amount, self.bill.terms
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
    fees = InvoiceLine.objects.filter(invoice__subscription=subscription, kind=Kind.FEE, price=None).exclude(
        basis__has_key="id"
    )
    fee = fees.exclude(invoice__status=Invoice.Status.VOID).select_related("invoice").last()
    if fee is None or fee.period_end is None or fee.period_end <= at:
        return None
    if fee.invoice.status in UNPAID and (fee.amount or fee.invoice.kind in Invoice.CHANGES):
        raise WrongState(f"invoice {fee.invoice} for the current period must be paid first")
    return fee


def _less_percentage(bill: Bill, index: int) -> int:
    """The line after its part of a percentage off, and before a fixed amount off."""
    charged = {at: line.amount for at, line in enumerate(bill.lines) if line.kind in DISCOUNTED}
    percent = bill.terms.discount.percent if bill.terms.discount else 0
    off = spread(round_half_up(Fraction(sum(charged.values()) * percent, 100)), list(charged.values()))
    return charged[index] - off[list(charged).index(index)]


@dataclass(frozen=True)
class _NewFee:
    amount: int
    same_product: bool
    # Whether a percentage comes off it.
    discounted: bool

    def keeps(self, percent: int, listed: int, worth: int) -> int:
        """What it keeps of a percentage that has run out, which made unused time of `listed` cost only `worth`."""
        if self.discounted:
            return 0
        if self.same_product:
            return min(listed - worth, round_half_up(Fraction(self.amount * percent, 100)))
        return self.amount - worth if worth < self.amount <= listed else 0


def _free_unused_time(subscription: Subscription, at: datetime, new_fee: _NewFee) -> Freed:
    fee = _current_fee(subscription, at)
    if fee is None or not (fee.amount and fee.period_start and fee.period_end):
        return Freed()
    invoice, bill = fee.invoice, fee.invoice.bill
    index, left = invoice.lines.filter(pk__lt=fee.pk).count(), left_of(invoice)
    paid, terms = nets_of(bill.lines)[index], bill.terms
    rest, coupon = (max(at, fee.period_start), fee.period_end), bill.terms.discount
    times = seconds_in(rest), seconds_in((fee.period_start, fee.period_end))
    unused = UnusedTime(_less_percentage(bill, index), 0, *times)
    worth = unused.amount
    if coupon:
        worth += new_fee.keeps(coupon.percent, UnusedTime(fee.amount, 0, *times).amount, worth)

    discount = Discount(coupon.code, amount=worth - paid) if coupon and worth > paid else None
    most = part_of(left.shares[index], worth, terms)
    shares = take_from([most], min(most.gross, left.amount))
    if not shares:
        return Freed(discount=discount)
    line = unused_time_line(fee.description, unused, invoice.currency, rest)
    if (listed := terms.listed(shares[0].net, shares[0].tax)) != unused.amount:
        why = (
            "with the coupon that it keeps" if listed > unused.amount else "up to what is left of the payment"
        )
        line = replace(line, amount=-listed, detail=f"{line.detail}, {why}")
    return Freed(repayment_of(invoice, left, CreditNote.Reason.UNUSED_TIME, shares), line, discount)


def cut_short(period: Period, at: datetime) -> Period:
    period.cycle_seconds = period.cycle_seconds or seconds_in((period.start, period.end))
    period.end, period.short = at, Period.Short.CUT
    return period


def prorate(subscription: Subscription, offer: Offer, at: datetime) -> Proration:
    period = subscription.period
    term = subscription.term.changed_to(offer.interval, offer.interval_count, at)
    bounds, cycle = (at, term.around(at)[1]), term.for_usage(offer.usage_monthly)
    fee = Fee(offer.tariff, offer.quantity, seconds_in(bounds), term.seconds_around(at))
    lines, usage, commitment = [fee_line(offer.description, fee, offer.currency, bounds)], None, 0
    if offer.product_id != subscription.product_id:
        usage, part = period_usage(subscription, period, until=at), cut_short(copy.copy(period), at)
        lines += usage_lines(usage.charges, subscription.currency, part)
        commitment = commitment_for(subscription, part)

    terms = terms_for(subscription, commitment=commitment)
    # A fixed discount is once a period. Here it would be once for every change of plan.
    percentage = terms.discount if terms.discount and terms.discount.percent else None
    freed = _free_unused_time(subscription, at, _NewFee(fee.amount, usage is None, bool(percentage)))
    discount = percentage or freed.discount
    if percentage and freed.discount:
        discount = replace(percentage, amount=freed.discount.amount)
    bill = add_up(lines, replace(terms, discount=discount))
    uses_coupon = bool(percentage and bill.amount_of(Kind.DISCOUNT))
    bill = less_thresholds(bill, standing(period)) if usage else bill
    return Proration(bill, freed, (at, cycle.around(at)[1]), cycle.seconds_around(at), usage, uses_coupon)
