"""From fees and usage to an invoice's figures, and those against what the invoice says."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from typing import Any

from billing.verify.basics.arithmetic import Tariff, nearest, share_out
from billing.verify.basics.findings import Report
from billing.verify.basics.records import Row

DISCOUNTED = ("FEE", "USAGE", "TRUE_UP")
METERED = ("USAGE", "TRUE_UP")
CHARGES = (*DISCOUNTED, "ONE_OFF")


@dataclass(frozen=True)
class Line:
    kind: str
    amount: int
    quantity: Fraction = Fraction(1)
    price_id: int | None = None
    # Or a one-off charge's id.
    dimension: str = ""
    covers: tuple[datetime, datetime] | None = None
    tariff: Tariff | None = None
    events: int | None = None
    name: str = ""

    @property
    def key(self) -> tuple[str, int | None, str]:
        return self.kind, self.price_id, self.dimension


@dataclass(frozen=True)
class Terms:
    commitment: int
    percent_off: int
    amount_off: int
    tax_rate: Fraction
    # What threshold invoices have billed, and their tax if it was at this rate.
    early: int = 0
    early_tax: int | None = None
    inclusive: bool = False
    treatment: str = "NONE"

    @classmethod
    def on(cls, invoice: Row) -> "Terms":
        """As the invoice itself states them."""
        stated = invoice.terms_fields
        off = stated.get("discount") or {}
        return cls(
            stated.get("commitment", 0),
            off.get("percent", 0),
            off.get("amount", 0),
            Fraction(stated["tax_rate"]),
            (stated.get("invoiced") or {}).get("amount", 0),
            (stated.get("invoiced") or {}).get("tax"),
            stated.get("inclusive", False),
            stated.get("relief") or ("STANDARD" if Fraction(stated["tax_rate"]) else "NONE"),
        )

    def tax(self, price: int) -> int:
        """On a listed price, or in it."""
        return nearest(price - price / (1 + self.tax_rate) if self.inclusive else price * self.tax_rate)

    def inside(self, tax: int) -> int:
        """How much of a tax the listed price already holds."""
        return tax if self.inclusive else 0


def with_commitment_and_discount(lines: list[Line], terms: Terms) -> list[Line]:
    used = sum(line.amount for line in lines if line.kind == "USAGE")
    if terms.commitment > used:
        lines = [*lines, Line("TRUE_UP", terms.commitment - used)]
    charged = sum(line.amount for line in lines if line.kind in DISCOUNTED)
    if charged and (terms.percent_off or terms.amount_off):
        off = nearest(Fraction(charged * terms.percent_off, 100)) + terms.amount_off
        lines = [*lines, Line("DISCOUNT", -min(off, charged))]
    return lines


def less_discount(lines: Sequence[Any]) -> dict[int | None, int]:
    """Each charged line, by its index, less its part of the discount and of what was invoiced early."""
    nets: dict[int | None, int] = {
        index: line.amount for index, line in enumerate(lines) if line.kind in CHARGES
    }
    for kind, comes_off in (("DISCOUNT", DISCOUNTED), ("INVOICED", METERED)):
        among = [index for index, line in enumerate(lines) if line.kind in comes_off]
        off = -sum(line.amount for line in lines if line.kind == kind)
        for index, part in zip(among, share_out(off, [nets[index] for index in among]), strict=True):
            nets[index] -= part
    return nets


def metered(lines: list[Line]) -> int:
    return sum(net for index, net in less_discount(lines).items() if lines[index or 0].kind in METERED)


def less_early(lines: list[Line], terms: Terms, *, shown: bool) -> list[Line]:
    """`shown` says whether the invoice has the line, which it keeps even at 0."""
    return [*lines, Line("INVOICED", -min(terms.early, metered(lines)))] if shown else lines


def taken_off(lines: Sequence[Any]) -> int:
    return -sum(line.amount for line in lines if line.kind == "INVOICED")


def tax_of(lines: list[Line], terms: Terms) -> int:
    net, taken = subtotal(lines), taken_off(lines)
    if terms.early_tax is None or not net:
        return terms.tax(net)
    paid = terms.early_tax if taken == terms.early else terms.tax(taken)
    return max(0, terms.tax(net + taken) - paid)


def net_and_tax(
    lines: Sequence[Any], terms: Terms, tax_after_early: int
) -> tuple[dict[int | None, int], dict[int | None, int]]:
    """Of each charged line, by its index."""
    prices = less_discount(lines)
    tax = tax_after_early if terms.early else terms.tax(sum(prices.values()))
    taxes = dict(zip(prices, share_out(tax, list(prices.values())), strict=True))
    return {index: price - terms.inside(taxes[index]) for index, price in prices.items()}, taxes


def subtotal(lines: list[Line]) -> int:
    """At listed prices."""
    return sum(line.amount for line in lines)


def stated_line(row: Row) -> Line:
    basis, tariff = row.basis or {}, None
    dimension = basis.get("dimension", basis.get("id", ""))
    if row.kind == "FEE":
        tariff = Tariff.read(basis["tariff"])
    elif row.kind == "USAGE":
        own = {"unit_amount": basis["rate"]["dimension_rates"][dimension]} if dimension else {}
        tariff = Tariff.read(basis["rate"]["tariff"] | own)
    covers = (row.period_start, row.period_end) if row.period_start else None
    quantity = Fraction(row.quantity)
    return Line(
        row.kind,
        row.amount,
        quantity,
        row.price_id,
        dimension,
        covers,
        tariff,
        basis.get("events"),
        row.description,
    )


def check_figures(invoice: Row, lines: list[Line], terms: Terms, report: Report) -> None:
    due = {line.key: line for line in lines}
    for row in invoice.lines:
        said, what = stated_line(row), f"the line '{row.description}'"
        if (line := due.pop(said.key, None)) is None:
            report.differs(what, said.amount, "absent")
            continue
        report.check(what, said.amount, line.amount)
        report.check(f"the quantity of {what}", said.quantity, line.quantity)
        report.check(f"the time of {what}", said.covers, line.covers)
        report.check(f"the number of events on {what}", said.events, line.events)
        if said.tariff and line.tariff:
            for name, value in vars(said.tariff).items():
                report.check(f"the price's '{name}' on {what}", value, getattr(line.tariff, name))
        if line.kind == "USAGE":
            copy = (row.basis["amount"], Fraction(row.basis["quantity"]))
            report.check(f"the copy of the amount and quantity on {what}", copy, (row.amount, said.quantity))
    for line in due.values():
        report.differs(
            f"its {line.kind} line{f' for {line.name!r}' if line.name else ''}", "missing", line.amount
        )

    stated, tax = Terms.on(invoice), tax_of(lines, terms)
    net = subtotal(lines) - terms.inside(tax)
    report.check("its commitment", stated.commitment, terms.commitment)
    if any(line.kind == "DISCOUNT" for line in lines):
        report.check(
            "its coupon's percentage and amount",
            (stated.percent_off, stated.amount_off),
            (terms.percent_off, terms.amount_off),
        )
    report.check("its tax rate", stated.tax_rate, terms.tax_rate)
    report.check("its tax treatment", stated.treatment, terms.treatment)
    report.check("having prices that include tax", stated.inclusive, terms.inclusive)
    report.check("its subtotal", invoice.subtotal, net)
    report.check("its tax", invoice.tax_amount, tax)
    report.check("its total", invoice.total, net + tax + invoice.carried_amount)
    earned, _ = net_and_tax(invoice.lines, stated, invoice.tax_amount)
    for index, row in enumerate(invoice.lines):
        undated = row.amount if row.kind in ("UNUSED_TIME", "TO_BALANCE") else 0
        report.check(f"the revenue of the line '{row.description}'", row.net, earned.get(index, undated))
