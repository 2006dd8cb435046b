"""Adds up a bill: from its lines to a subtotal and tax. Every bill goes through these pure functions.

The order is:

1. The allowance, which is already inside each usage line.
2. The minimum commitment, as a true-up line.
3. The coupon's discount.
4. The deduction of what threshold invoices have already billed.
5. Tax.

Amounts carried from earlier invoices, and account credit, are applied later, when the invoice is issued.

Amounts are whole minor units, such as cents. A "listed" amount is one at the prices that the store lists. It
contains the tax if the prices are tax-inclusive, and is before tax otherwise. Lines have listed amounts.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from fractions import Fraction
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from catalog.currencies import money
from catalog.pricing import round_half_up, spread


class Kind(StrEnum):
    """The kinds of line that a bill can have."""

    FEE = "FEE"
    USAGE = "USAGE"
    # The amount by which usage fell short of the minimum commitment.
    TRUE_UP = "TRUE_UP"
    ONE_OFF = "ONE_OFF"
    DISCOUNT = "DISCOUNT"
    # A negative line that deducts what the period's threshold invoices have already billed.
    INVOICED = "INVOICED"
    # The last two kinds appear only in the preview of a plan change, and on old invoices from before there
    # were dated terms. UNUSED_TIME is the negative line for the rest of the old fee.
    UNUSED_TIME = "UNUSED_TIME"
    # Brings a negative bill up to 0. The same amount goes to the customer's account credit.
    TO_BALANCE = "TO_BALANCE"


# The lines that a coupon applies to. One-off charges are never discounted.
DISCOUNTABLE_KINDS = frozenset({Kind.FEE, Kind.USAGE, Kind.TRUE_UP})
# The lines that threshold invoices are deducted from.
METERED_KINDS = frozenset({Kind.USAGE, Kind.TRUE_UP})
# The lines that charge for something. Tax is spread over them, and they can be refunded.
CHARGE_KINDS = DISCOUNTABLE_KINDS | {Kind.ONE_OFF}
# The lines that `add_up` writes itself.
DERIVED_KINDS = frozenset({Kind.TRUE_UP, Kind.DISCOUNT, Kind.INVOICED, Kind.TO_BALANCE})


class Treatment(StrEnum):
    """The tax treatment that an invoice states. `NONE` means that the buyer's place has no rate above 0."""

    STANDARD = "STANDARD"
    REVERSE_CHARGE = "REVERSE_CHARGE"
    EXEMPT = "EXEMPT"
    NONE = "NONE"


class Line(Struct, frozen=True):
    """One line of a bill. Its `amount` is at listed prices, and is negative for a deduction."""

    kind: Kind
    description: str
    amount: int
    quantity: Decimal = Decimal(1)
    # The arithmetic in words, such as "$30.00 for 15 of 30 days".
    detail: str = ""
    period_start: datetime | None = None
    period_end: datetime | None = None
    price_id: int | None = None
    meter_id: int | None = None
    # The facts from which the amount can be recomputed: a usage line's `Charge`, or a fee line's `Fee`. A
    # one-off charge or a proration item puts its "id" here.
    basis: dict[str, Any] | None = None


class Discount(Struct, frozen=True):
    """A coupon's effect on one bill: a percentage off, a fixed amount off, or both."""

    code: str
    percent: int = 0
    amount: int = 0


class AlreadyInvoiced(Struct, frozen=True):
    """The part of a period's usage that its threshold invoices have already billed."""

    # The description of the line that deducts it.
    label: str
    # At listed prices, after discount.
    amount: int
    # The tax that those invoices charged, which is subtracted from the whole period's tax. None if any of
    # them had another tax rate: only the remainder is then taxed, at this bill's rate.
    tax: int | None


class BillSettings(Struct, frozen=True):
    """The settings that a bill is added up with: its currency, tax, commitment and discount.

    An invoice stores them, so that it can be added up again with other usage.
    """

    currency: str
    # A fraction: 0.19 is 19%.
    tax_rate: Decimal
    # The minimum usage amount for this period, already prorated if the period is short.
    commitment: int = 0
    discount: Discount | None = None
    invoiced: AlreadyInvoiced | None = None
    # The time zone in which the bill's dates are printed.
    zone: str = "UTC"
    # True if listed prices contain the tax.
    inclusive: bool = False
    # EXEMPT or REVERSE_CHARGE if the buyer pays no tax, whatever the rate of their place.
    relief: Treatment | None = None
    # The reason for an exemption, which the invoice prints.
    relief_reason: str = ""

    @property
    def treatment(self) -> Treatment:
        if self.relief:
            return self.relief
        return Treatment.STANDARD if self.tax_rate else Treatment.NONE

    def tax_for(self, listed: int) -> int:
        """Returns the tax on a listed amount, rounded half up.

        At 19%, the tax on 1000 is 190. If prices include tax, it is 1000 × 0.19 / 1.19, or 160.
        """
        rate = Fraction(self.tax_rate)
        if self.inclusive:
            return round_half_up(listed * rate / (1 + rate))
        return round_half_up(listed * rate)

    def before_tax(self, listed: int, tax: int) -> int:
        """Returns a listed amount without its tax."""
        return listed - tax if self.inclusive else listed

    def listed_amount(self, net: int, tax: int) -> int:
        """Returns the listed amount for an amount before tax. This is the inverse of `before_tax`."""
        return net + tax if self.inclusive else net


class Bill(Struct, frozen=True):
    """A bill that has been added up. Its `subtotal` is before tax, even if its lines contain tax."""

    lines: list[Line]
    terms: BillSettings
    subtotal: int
    tax_amount: int

    @property
    def total(self) -> int:
        return self.subtotal + self.tax_amount

    @property
    def listed_total(self) -> int:
        """Returns the sum of the lines: the total if prices include tax, and the subtotal otherwise."""
        return self.terms.listed_amount(self.subtotal, self.tax_amount)

    def amount_of(self, *kinds: Kind) -> int:
        return amount_of(self.lines, *kinds)


def amount_of(lines: Iterable[Line], *kinds: Kind) -> int:
    return sum(line.amount for line in lines if line.kind in kinds)


def tax_on(amount: int, rate: Decimal) -> int:
    """Returns the tax to add to an amount that is before tax, rounded half up."""
    return round_half_up(amount * Fraction(rate))


def charges_after_deductions(lines: Sequence[Line]) -> dict[int, int]:
    """Returns the listed amount of each line that charges, after deductions, keyed by the line's index.

    The discount is spread over the lines that it applies to, in proportion. Then the deduction for threshold
    invoices is spread over the usage and true-up lines. With a fee of 1000, usage of 3000 and a discount of
    400, the result is 900 and 2700.
    """
    nets = {index: line.amount for index, line in enumerate(lines) if line.kind in CHARGE_KINDS}
    for deduction, applies_to in ((Kind.DISCOUNT, DISCOUNTABLE_KINDS), (Kind.INVOICED, METERED_KINDS)):
        weights = [net if lines[index].kind in applies_to else 0 for index, net in nets.items()]
        parts = spread(-amount_of(lines, deduction), weights)
        nets = {index: net - part for (index, net), part in zip(nets.items(), parts, strict=True)}
    return nets


def metered_after_deductions(lines: Sequence[Line]) -> int:
    """Returns the sum of the usage and true-up lines, after their part of the deductions."""
    return sum(
        net for index, net in charges_after_deductions(lines).items() if lines[index].kind in METERED_KINDS
    )


def _bill_with_tax(lines: list[Line], terms: BillSettings, tax: int | None = None) -> Bill:
    """Makes a bill of finished lines. The tax is computed once, on their sum, unless `tax` gives it."""
    listed = sum(line.amount for line in lines)
    tax = terms.tax_for(listed) if tax is None else tax
    return Bill(lines, terms, terms.before_tax(listed, tax), tax)


def with_tax_rate(
    bill: Bill, rate: Decimal, relief: Treatment | None = None, relief_reason: str = ""
) -> Bill:
    """Returns the bill with another tax rate or exemption.

    If the rate changes, any threshold invoices keep the tax that they charged, and only the remainder is
    taxed at the new rate.
    """
    terms = replace(bill.terms, tax_rate=rate, relief=relief, relief_reason=relief_reason)
    if rate == bill.terms.tax_rate:
        return replace(bill, terms=terms)
    if terms.invoiced:
        terms = replace(terms, invoiced=replace(terms.invoiced, tax=None))
    return _bill_with_tax(bill.lines, terms)


def _deduct_already_invoiced(lines: list[Line], terms: BillSettings, invoiced: AlreadyInvoiced) -> Bill:
    """Finishes a bill with a line that deducts what threshold invoices have already billed.

    The deduction never exceeds the usage and true-up, so it cannot reduce a fee. Where the tax rate has not
    changed, the tax is the whole period's tax less what was already charged. The period's invoices then add
    up to the same tax as a single invoice would, however each was rounded.
    """
    whole_period = sum(line.amount for line in lines)
    deducted = min(invoiced.amount, metered_after_deductions(lines))
    tax = None
    if invoiced.tax is not None and whole_period > deducted:
        tax_charged = invoiced.tax if deducted == invoiced.amount else terms.tax_for(deducted)
        tax = max(0, terms.tax_for(whole_period) - tax_charged)
    return _bill_with_tax([*lines, Line(Kind.INVOICED, invoiced.label, -deducted)], terms, tax)


def add_up(given: Sequence[Line], terms: BillSettings) -> Bill:
    """Applies the commitment, the discount, threshold invoices and tax to the given lines, in that order.

    For example, take a fee of 1000 and usage of 3000, with a commitment of 5000, 10% off and 19% tax. The
    true-up is 2000 and the discount is 600, so the subtotal is 5400 and the tax is 1026.
    """
    lines = list(given)
    used = amount_of(lines, Kind.USAGE)
    if used < terms.commitment:
        detail = f"{money(terms.commitment, terms.currency)} committed, {money(used, terms.currency)} used"
        lines.append(Line(Kind.TRUE_UP, "Minimum commitment", terms.commitment - used, detail=detail))

    charged = amount_of(lines, *DISCOUNTABLE_KINDS)
    discount = terms.discount
    if discount and charged:
        off = min(charged, discount.amount + round_half_up(Fraction(charged * discount.percent, 100)))
        detail = f"{discount.percent}% of {money(charged, terms.currency)}" if discount.percent else ""
        if discount.percent and discount.amount:
            detail += f", and {money(discount.amount, terms.currency)}"
        lines.append(Line(Kind.DISCOUNT, f"Coupon {discount.code}", -off, detail=detail))

    if terms.invoiced:
        return _deduct_already_invoiced(lines, terms, terms.invoiced)
    if (listed := sum(line.amount for line in lines)) < 0:
        lines.append(Line(Kind.TO_BALANCE, "Moved to your credit balance", -listed))
    return _bill_with_tax(lines, terms)


def line_taxes(bill: Bill) -> dict[int, int]:
    """Returns each charging line's part of the tax, keyed by the line's index.

    The tax is rounded once for the whole bill and then spread over the lines, so the parts add up to it.
    """
    listed = charges_after_deductions(bill.lines)
    tax = bill.tax_amount if bill.terms.invoiced else bill.terms.tax_for(sum(listed.values()))
    return dict(zip(listed, spread(tax, list(listed.values())), strict=True))


def line_revenues(bill: Bill) -> list[int]:
    """Returns each line's part of the subtotal, in the order of the lines.

    The discount and the deduction for threshold invoices count as 0, because they have been spread over the
    lines that charge.
    """
    listed, taxes = charges_after_deductions(bill.lines), line_taxes(bill)
    revenues = []
    for index, line in enumerate(bill.lines):
        if index in listed:
            revenues.append(bill.terms.before_tax(listed[index], taxes[index]))
        elif line.kind in (Kind.DISCOUNT, Kind.INVOICED):
            revenues.append(0)
        else:
            revenues.append(line.amount)
    return revenues
