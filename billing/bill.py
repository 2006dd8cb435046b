"""From lines to a subtotal and tax. Pure, and the one way that any bill is added up.

The order is: allowance (inside each usage line), commitment, discount, threshold invoices, tax.
Lines are at their listed prices, which contain the tax where the terms are inclusive.
Amounts carried from earlier invoices and prepaid credits come after, when the invoice is issued.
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
    FEE = "FEE"
    USAGE = "USAGE"
    TRUE_UP = "TRUE_UP"
    ONE_OFF = "ONE_OFF"
    DISCOUNT = "DISCOUNT"
    # What threshold invoices have billed of the period.
    INVOICED = "INVOICED"
    # These two are in a change's preview, and on invoices from before terms were dated.
    UNUSED_TIME = "UNUSED_TIME"
    TO_BALANCE = "TO_BALANCE"


DISCOUNTED = frozenset({Kind.FEE, Kind.USAGE, Kind.TRUE_UP})
METERED = frozenset({Kind.USAGE, Kind.TRUE_UP})
CHARGES = DISCOUNTED | {Kind.ONE_OFF}
# The lines that `add_up` writes itself.
DERIVED = frozenset({Kind.TRUE_UP, Kind.DISCOUNT, Kind.INVOICED, Kind.TO_BALANCE})


class Treatment(StrEnum):
    STANDARD = "STANDARD"
    REVERSE_CHARGE = "REVERSE_CHARGE"
    EXEMPT = "EXEMPT"
    NONE = "NONE"


class Line(Struct, frozen=True):
    kind: Kind
    description: str
    amount: int
    quantity: Decimal = Decimal(1)
    # The arithmetic, in words.
    detail: str = ""
    period_start: datetime | None = None
    period_end: datetime | None = None
    price_id: int | None = None
    meter_id: int | None = None
    # What the amount can be worked out from again: a usage line's charge, or a fee's tariff and share.
    basis: dict[str, Any] | None = None


class Discount(Struct, frozen=True):
    code: str
    percent: int = 0
    amount: int = 0


class Invoiced(Struct, frozen=True):
    """So much of the period's usage, after discount, is on earlier invoices."""

    label: str
    amount: int
    # Their tax, which comes off the whole period's. None if they had another rate.
    tax: int | None


class Terms(Struct, frozen=True):
    currency: str
    tax_rate: Decimal
    commitment: int = 0
    discount: Discount | None = None
    invoiced: Invoiced | None = None
    # Of its printed dates.
    zone: str = "UTC"
    inclusive: bool = False
    # Why the buyer pays no tax, whatever their place's rate, and an exemption's reason.
    relief: Treatment | None = None
    relief_reason: str = ""

    @property
    def treatment(self) -> Treatment:
        return self.relief or (Treatment.STANDARD if self.tax_rate else Treatment.NONE)

    def tax_for(self, listed: int) -> int:
        rate = Fraction(self.tax_rate)
        return round_half_up(listed * rate / (1 + rate * self.inclusive))

    def before_tax(self, listed: int, tax: int) -> int:
        return listed - tax * self.inclusive

    def listed(self, net: int, tax: int) -> int:
        return net + tax * self.inclusive


class Bill(Struct, frozen=True):
    lines: list[Line]
    terms: Terms
    subtotal: int
    tax_amount: int

    @property
    def total(self) -> int:
        return self.subtotal + self.tax_amount

    @property
    def listed(self) -> int:
        """What its lines add up to."""
        return self.terms.listed(self.subtotal, self.tax_amount)

    def amount_of(self, *kinds: Kind) -> int:
        return amount_of(self.lines, *kinds)


def amount_of(lines: Iterable[Line], *kinds: Kind) -> int:
    return sum(line.amount for line in lines if line.kind in kinds)


def tax_on(amount: int, rate: Decimal) -> int:
    return round_half_up(amount * Fraction(rate))


def nets_of(lines: Sequence[Line]) -> dict[int, int]:
    """Each line that charges, by its index, less its part of the discount and of what was invoiced earlier."""
    nets = {at: line.amount for at, line in enumerate(lines) if line.kind in CHARGES}
    for off, among in ((Kind.DISCOUNT, DISCOUNTED), (Kind.INVOICED, METERED)):
        weights = [net * (lines[at].kind in among) for at, net in nets.items()]
        parts = spread(-amount_of(lines, off), weights)
        nets = {at: net - part for (at, net), part in zip(nets.items(), parts, strict=True)}
    return nets


def metered_net(lines: Sequence[Line]) -> int:
    return sum(net for at, net in nets_of(lines).items() if lines[at].kind in METERED)


def _taxed(lines: list[Line], terms: Terms, tax: int | None = None) -> Bill:
    listed = sum(line.amount for line in lines)
    tax = terms.tax_for(listed) if tax is None else tax
    return Bill(lines, terms, terms.before_tax(listed, tax), tax)


def retaxed(bill: Bill, rate: Decimal, relief: Treatment | None = None, relief_reason: str = "") -> Bill:
    terms = replace(bill.terms, tax_rate=rate, relief=relief, relief_reason=relief_reason)
    if rate == bill.terms.tax_rate:
        return replace(bill, terms=terms)
    return _taxed(bill.lines, replace(terms, invoiced=terms.invoiced and replace(terms.invoiced, tax=None)))


def _less_invoiced(lines: list[Line], terms: Terms, early: Invoiced) -> Bill:
    whole, taken = sum(line.amount for line in lines), min(early.amount, metered_net(lines))
    tax = None
    if early.tax is not None and whole > taken:
        paid = early.tax if taken == early.amount else terms.tax_for(taken)
        tax = max(0, terms.tax_for(whole) - paid)
    return _taxed([*lines, Line(Kind.INVOICED, early.label, -taken)], terms, tax)


def add_up(given: Sequence[Line], terms: Terms) -> Bill:
    lines = list(given)
    used = amount_of(lines, Kind.USAGE)
    if used < terms.commitment:
        detail = f"{money(terms.commitment, terms.currency)} committed, {money(used, terms.currency)} used"
        lines.append(Line(Kind.TRUE_UP, "Minimum commitment", terms.commitment - used, detail=detail))

    charged = amount_of(lines, *DISCOUNTED)
    if (discount := terms.discount) and charged:
        off = min(charged, discount.amount + round_half_up(Fraction(charged * discount.percent, 100)))
        detail = f"{discount.percent}% of {money(charged, terms.currency)}" if discount.percent else ""
        if discount.percent and discount.amount:
            detail += f", and {money(discount.amount, terms.currency)}"
        lines.append(Line(Kind.DISCOUNT, f"Coupon {discount.code}", -off, detail=detail))

    if terms.invoiced:
        return _less_invoiced(lines, terms, terms.invoiced)
    if (listed := sum(line.amount for line in lines)) < 0:
        lines.append(Line(Kind.TO_BALANCE, "Moved to your credit balance", -listed))
    return _taxed(lines, terms)


def line_taxes(bill: Bill) -> dict[int, int]:
    """The tax is rounded once, and then spread over the lines that charge."""
    listed = nets_of(bill.lines)
    tax = bill.tax_amount if bill.terms.invoiced else bill.terms.tax_for(sum(listed.values()))
    return dict(zip(listed, spread(tax, list(listed.values())), strict=True))


def line_revenues(bill: Bill) -> list[int]:
    """Each line's part of the subtotal."""
    listed, taxes = nets_of(bill.lines), line_taxes(bill)
    return [
        bill.terms.before_tax(listed[at], taxes[at])
        if at in listed
        else line.amount * (line.kind not in (Kind.DISCOUNT, Kind.INVOICED))
        for at, line in enumerate(bill.lines)
    ]
