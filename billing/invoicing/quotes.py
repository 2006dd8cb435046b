"""What a period will cost. A projection shows this quote, and a renewal issues it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

import msgspec
from msgspec.structs import replace

from billing.bill import DERIVED, Bill, Discount, Kind, Line, Terms, add_up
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
from billing.invoicing.tax import tax_of
from billing.invoicing.thresholds import less_thresholds, repayment_for, standing, surplus_of
from billing.models import CreditNote, Invoice
from catalog.foundation.refusals import WrongState
from catalog.foundation.times import whole_second
from catalog.models import Coupon
from catalog.pricing import ZERO, Rounding, rounded
from subscriptions.cycles import Cycle
from subscriptions.models import Period, Subscription
from usage.periods import Usage, period_usage
from usage.rating import Charge, Rate


@dataclass(frozen=True)
class Quote:
    bill: Bill
    usage: Usage


def discount_of(coupon: Coupon | None) -> Discount | None:
    if coupon is None:
        return None
    if coupon.kind == Coupon.Kind.PERCENTAGE:
        return Discount(coupon.code, percent=coupon.value)
    return Discount(coupon.code, amount=coupon.value)


def discount_in_force(subscription: Subscription) -> Discount | None:
    coupon = subscription.coupon
    used_up = coupon and coupon.periods is not None and subscription.coupon_periods_used >= coupon.periods
    return None if used_up else discount_of(coupon)


def terms_for(subscription: Subscription, *, commitment: int = 0) -> Terms:
    terms = Terms(
        subscription.currency,
        ZERO,
        commitment,
        discount_in_force(subscription),
        zone=subscription.timezone,
        inclusive=subscription.tax_inclusive,
    )
    return tax_of(subscription).applied_to(terms)


def commitment_for(subscription: Subscription, period: Period) -> int:
    """A short period owes its share, and a trial owes none."""
    if period.is_trial:
        return 0
    seconds = seconds_in((period.start, period.end))
    share = Fraction(subscription.commitment * seconds, period.cycle_seconds or seconds)
    return rounded(share, Rounding.HALF_UP if period.short == Period.Short.FIRST else Rounding.DOWN)


def owes_fees_at_renewal(subscription: Subscription) -> bool:
    on_final = (
        subscription.final_base_fee and subscription.store.final_base_fee and not subscription.period.is_trial
    )
    return subscription.period.ends_term and (on_final or not subscription.in_final_period)


def fees_of_term(subscription: Subscription, term: Cycle, start: datetime | None) -> list[Line]:
    """With any scheduled change and negotiated fee. With no `start` they are for no time, as on a final invoice."""
    bounds, offer, amount = (
        term.around(start) if start else None,
        subscription.next_offer,
        subscription.next_amount,
    )
    if offer is None:
        return item_lines(subscription, bounds, term, amount)
    return [offer_line(offer if amount is None else replace(offer, base_amount=amount), bounds, term)]


def _fees_at_renewal(subscription: Subscription) -> list[Line]:
    if not owes_fees_at_renewal(subscription):
        return []
    if subscription.in_final_period:
        return item_lines(subscription, None)
    return fees_of_term(subscription, subscription.term_ahead, subscription.period.end)


def quote_renewal(subscription: Subscription) -> Quote:
    """The open period's usage, with the fixed fees of the period after it."""
    period = subscription.period
    usage = period_usage(subscription, period)
    lines = [
        *_fees_at_renewal(subscription),
        *waiting_cover_lines(subscription),
        *usage_lines(usage.charges, subscription.currency, period),
    ]
    terms = terms_for(subscription, commitment=commitment_for(subscription, period))
    return Quote(
        less_thresholds(add_up([*lines, *one_off_lines(subscription)], terms), standing(period)), usage
    )


def quote_usage_so_far(subscription: Subscription) -> Quote:
    """The last period's usage under its coupon, with nothing taken off for threshold invoices."""
    period, ended = subscription.period, subscription.cancelled_at
    until = max(period.start, whole_second(ended)) if ended and ended < period.end else None
    usage = period_usage(subscription, period, until=until)
    lines = usage_lines(usage.charges, subscription.currency, subscription.period)
    return Quote(add_up(lines, terms_for(subscription)), usage)


def with_usage(bill: Bill, charges: Sequence[Charge], period: Period) -> Bill:
    """The same fees and terms, with other usage."""
    fees = [line for line in bill.lines if line.kind not in {Kind.USAGE, Kind.ONE_OFF, *DERIVED}]
    one_offs = [line for line in bill.lines if line.kind == Kind.ONE_OFF]
    return add_up([*fees, *usage_lines(charges, bill.terms.currency, period), *one_offs], bill.terms)


def requote(subscription: Subscription, invoice: Invoice, period: Period) -> Quote:
    """An issued invoice with the usage that has joined its period since."""
    usage = period_usage(subscription, period)
    return Quote(with_usage(invoice.bill, usage.charges, period), usage)


def replaces_held(issued: Bill, accrued: Bill) -> bool:
    """Whether a retry reissues a held period's invoice. Only a correction, which takes from a sum, can lower it."""
    if accrued.listed >= issued.listed:
        return accrued.listed > issued.listed
    was = {(charge.rate.price_id, charge.dimension): charge.quantity for charge in charges_on(issued)}
    sums = [charge for charge in charges_on(accrued) if charge.rate.aggregation == "SUM"]
    return any(charge.quantity < was.get((charge.rate.price_id, charge.dimension), 0) for charge in sums)


def runs_away(subscription: Subscription, invoice: Invoice, grown: Bill) -> bool:
    """No reissue charges what would have needed approval. That usage waits for the next renewal, and its review."""
    return grown.total > invoice.bill.total and subscription.store.reviews(
        grown.total + invoice.carried_amount
    )


def live_invoice(period: Period) -> Invoice | None:
    """The invoice that bills the period's usage."""
    return period.invoices.exclude(status=Invoice.Status.VOID).exclude(kind__in=Invoice.FEES_ONLY).first()


def rates_on(bill: Bill) -> list[Rate]:
    return list({charge.rate.price_id: charge.rate for charge in charges_on(bill)}.values())


@dataclass(frozen=True)
class Projection:
    bill: Bill
    carried_amount: int
    credit_available: int
    # Set for an invoice that will be charged as it stands, which credit granted since cannot join.
    credit_fixed: int | None = None
    # The part of the credit that can pay this bill and no later one.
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
        return self.credit_available - max(self.credit_applied, self.credit_expiring)


def charges_on(bill: Bill) -> list[Charge]:
    return [msgspec.convert(line.basis, Charge) for line in bill.lines if line.kind == Kind.USAGE]


def project(subscription: Subscription, now: datetime) -> Projection | None:
    """What the next charge would be if no more usage came. None when there will be none."""
    period = subscription.period
    customer_id = subscription.customer_id
    currency = subscription.currency
    if period.state == Period.State.CLOSED:
        return None
    at = max(now, period.end)
    credit = sum(
        usable_credit(customer_id, currency, at, period_end=period.end, paying=subscription).values()
    )
    expiring = credit and credit - sum(usable_credit(customer_id, currency, at, paying=subscription).values())
    if period.state == Period.State.HELD and (invoice := live_invoice(period)):
        accrued, used = requote(subscription, invoice, period).bill, invoice.credit_applied
        if replaces_held(invoice.bill, accrued) and not runs_away(subscription, invoice, accrued):
            return Projection(accrued, invoice.carried_amount, used + credit, None, expiring)
        bill = accrued if accrued.listed == invoice.bill.listed else invoice.bill
        return Projection(bill, invoice.carried_amount, used + credit, used, used + expiring)
    bill = quote_renewal(subscription).bill
    for surplus in surplus_of(standing(period), -bill.amount_of(Kind.INVOICED)):
        repayment = repayment_for(surplus, CreditNote.Reason.SURPLUS)
        credit += repayment.amount if repayment else 0
    return Projection(bill, carried_balance(subscription), credit, None, expiring)


def upcoming(subscription: Subscription, now: datetime) -> Projection:
    if projection := project(subscription, now):
        return projection
    raise WrongState("a subscription that is CANCELLED has no upcoming invoice")
