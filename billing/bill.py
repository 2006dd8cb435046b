"""From lines to a subtotal and tax. Pure, and the one way that any bill is added up.

The order is: allowance (inside each usage line), commitment, discount, threshold invoices, tax.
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


class Bill(Struct, frozen=True):
    lines: list[Line]
    terms: Terms
    subtotal: int
    tax_amount: int

    @property
    def total(self) -> int:
        return self.subtotal + self.tax_amount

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


def retaxed(bill: Bill, rate: Decimal) -> Bill:
    if rate == bill.terms.tax_rate:
        return bill
    invoiced = bill.terms.invoiced and replace(bill.terms.invoiced, tax=None)
    terms = replace(bill.terms, tax_rate=rate, invoiced=invoiced)
    return replace(bill, terms=terms, tax_amount=tax_on(bill.subtotal, rate))


def _less_invoiced(lines: list[Line], terms: Terms, early: Invoiced) -> Bill:
    whole, taken = sum(line.amount for line in lines), min(early.amount, metered_net(lines))
    tax = tax_on(whole - taken, terms.tax_rate)
    if early.tax is not None and whole > taken:
        paid = early.tax if taken == early.amount else tax_on(taken, terms.tax_rate)
        tax = max(0, tax_on(whole, terms.tax_rate) - paid)
    return Bill([*lines, Line(Kind.INVOICED, early.label, -taken)], terms, whole - taken, tax)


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
    subtotal = sum(line.amount for line in lines)
    if subtotal < 0:
        lines.append(Line(Kind.TO_BALANCE, "Moved to your credit balance", -subtotal))
        subtotal = 0
    return Bill(lines, terms, subtotal, tax_on(subtotal, terms.tax_rate))
