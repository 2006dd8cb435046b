"""Adds fees and usage up to an invoice's amounts, and compares those with the stored invoice."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from typing import Any

from billing.verify.foundation.arithmetic import Tariff, round_half_up, spread_in_proportion
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record

# The kinds of line that a coupon discounts.
DISCOUNTABLE_KINDS = ("FEE", "USAGE", "TRUE_UP")
# The kinds of line from which earlier threshold invoices are deducted.
METERED_KINDS = ("USAGE", "TRUE_UP")
# The kinds of line that charge the customer.
CHARGE_KINDS = (*DISCOUNTABLE_KINDS, "ONE_OFF")


@dataclass(frozen=True)
class Line:
    """An invoice line: either an expected one, or a stored one read by `stated_line`."""

    kind: str
    amount: int
    quantity: Fraction = Fraction(1)
    price_id: int | None = None
    # Tells lines of one kind and price apart: a usage line's dimension value, or the id of a one-off
    # charge or a proration item.
    dimension: str = ""
    # The time that the line bills for.
    covers: tuple[datetime, datetime] | None = None
    tariff: Tariff | None = None
    # For a usage line: the number of events.
    events: int | None = None
    name: str = ""

    @property
    def key(self) -> tuple[str, int | None, str]:
        """Returns the key by which an expected line is matched with a stored one."""
        return self.kind, self.price_id, self.dimension


@dataclass(frozen=True)
class BillSettings:
    """The commitment, discount and tax with which an invoice is added up."""

    commitment: int
    percent_off: int
    amount_off: int
    tax_rate: Fraction
    # The amount that the period's threshold invoices have already billed, and their tax. The tax is None
    # unless they were all taxed at `tax_rate`.
    early: int = 0
    early_tax: int | None = None
    # True if listed prices include tax.
    inclusive: bool = False
    treatment: str = "NONE"

    @classmethod
    def stated_on(cls, invoice: Record) -> "BillSettings":
        """Returns the bill settings that the stored invoice states."""
        stated = invoice.terms_fields
        discount = stated.get("discount") or {}
        return cls(
            stated.get("commitment", 0),
            discount.get("percent", 0),
            discount.get("amount", 0),
            Fraction(stated["tax_rate"]),
            (stated.get("invoiced") or {}).get("amount", 0),
            (stated.get("invoiced") or {}).get("tax"),
            stated.get("inclusive", False),
            stated.get("relief") or ("STANDARD" if Fraction(stated["tax_rate"]) else "NONE"),
        )

    def tax(self, price: int) -> int:
        """Returns the tax on a listed price, rounded half up.

        At 19%, the tax on 1,000 is 190. If prices include tax, it is 160.
        """
        if self.inclusive:
            return round_half_up(price - price / (1 + self.tax_rate))
        return round_half_up(price * self.tax_rate)

    def included_tax(self, tax: int) -> int:
        """Returns how much of `tax` the listed price already includes, which is all of it or none."""
        return tax if self.inclusive else 0


def with_commitment_and_discount(lines: list[Line], terms: BillSettings) -> list[Line]:
    """Returns the lines, with a true-up line and a discount line added where those apply."""
    used = sum(line.amount for line in lines if line.kind == "USAGE")
    if terms.commitment > used:
        lines = [*lines, Line("TRUE_UP", terms.commitment - used)]
    charged = sum(line.amount for line in lines if line.kind in DISCOUNTABLE_KINDS)
    if charged and (terms.percent_off or terms.amount_off):
        discount = round_half_up(Fraction(charged * terms.percent_off, 100)) + terms.amount_off
        lines = [*lines, Line("DISCOUNT", -min(discount, charged))]
    return lines


def amounts_after_deductions(lines: Sequence[Any]) -> dict[int | None, int]:
    """Returns each charge line's amount, by index, after the discount and the threshold deduction.

    Each of the two is spread in proportion over the lines that it applies to. A discount of 400 on a fee of
    1,000 and usage of 3,000 leaves 900 and 2,700.
    """
    nets: dict[int | None, int] = {
        index: line.amount for index, line in enumerate(lines) if line.kind in CHARGE_KINDS
    }
    for kind, applies_to in (("DISCOUNT", DISCOUNTABLE_KINDS), ("INVOICED", METERED_KINDS)):
        among = [index for index, line in enumerate(lines) if line.kind in applies_to]
        deduction = -sum(line.amount for line in lines if line.kind == kind)
        shares = spread_in_proportion(deduction, [nets[index] for index in among])
        for index, share in zip(among, shares, strict=True):
            nets[index] -= share
    return nets


def metered_amount(lines: list[Line]) -> int:
    """Returns the sum of the usage and true-up lines, after their share of any deductions."""
    return sum(
        net
        for index, net in amounts_after_deductions(lines).items()
        if lines[index or 0].kind in METERED_KINDS
    )


def with_threshold_deduction(lines: list[Line], terms: BillSettings, *, shown: bool) -> list[Line]:
    """Returns the lines, with an INVOICED line that deducts what threshold invoices already billed.

    `shown` says whether the invoice has that line at all. Once it has, a reissue keeps the line even at 0.
    """
    if not shown:
        return lines
    return [*lines, Line("INVOICED", -min(terms.early, metered_amount(lines)))]


def threshold_deduction(lines: Sequence[Any]) -> int:
    """Returns, as a positive amount, what the lines deduct for earlier threshold invoices."""
    return -sum(line.amount for line in lines if line.kind == "INVOICED")


def invoice_tax(lines: list[Line], terms: BillSettings) -> int:
    """Returns the tax on an invoice with these lines.

    After threshold invoices at the same tax rate, this is the tax on the whole period less the tax that they
    charged. The period's tax is then rounded only once, as it would be without a threshold.
    """
    listed, deducted = listed_subtotal(lines), threshold_deduction(lines)
    if terms.early_tax is None or not listed:
        return terms.tax(listed)
    already_charged = terms.early_tax if deducted == terms.early else terms.tax(deducted)
    return max(0, terms.tax(listed + deducted) - already_charged)


def net_and_tax_by_line(
    lines: Sequence[Any], terms: BillSettings, tax_after_early: int
) -> tuple[dict[int | None, int], dict[int | None, int]]:
    """Returns each charge line's net amount and its share of the tax, as two dicts by line index.

    `tax_after_early` is the invoice's tax. It is used only if the invoice deducts threshold invoices, since
    the tax then does not follow from the lines alone.
    """
    prices = amounts_after_deductions(lines)
    tax = tax_after_early if terms.early else terms.tax(sum(prices.values()))
    taxes = dict(zip(prices, spread_in_proportion(tax, list(prices.values())), strict=True))
    return {index: price - terms.included_tax(taxes[index]) for index, price in prices.items()}, taxes


def listed_subtotal(lines: list[Line]) -> int:
    """Returns the sum of the lines at listed prices, which includes the tax if the prices do."""
    return sum(line.amount for line in lines)


def stated_line(row: Record) -> Line:
    """Converts a stored invoice line to a `Line`, with the tariff that the stored line records."""
    basis, tariff = row.basis or {}, None
    dimension = basis.get("dimension", basis.get("id", ""))
    if row.kind == "FEE":
        tariff = Tariff.from_facts(basis["tariff"])
    elif row.kind == "USAGE":
        dimension_rate = {"unit_amount": basis["rate"]["dimension_rates"][dimension]} if dimension else {}
        tariff = Tariff.from_facts(basis["rate"]["tariff"] | dimension_rate)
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


def check_invoice_amounts(invoice: Record, lines: list[Line], terms: BillSettings, report: Report) -> None:
    """Compares a stored invoice's lines, bill settings and totals with the expected `lines` and `terms`."""
    unmatched = {line.key: line for line in lines}
    for row in invoice.lines:
        stored, what = stated_line(row), f"the line '{row.description}'"
        line = unmatched.pop(stored.key, None)
        if line is None:
            report.add_difference(what, stored.amount, "absent")
            continue
        report.check(what, stored.amount, line.amount)
        report.check(f"the quantity of {what}", stored.quantity, line.quantity)
        report.check(f"the time of {what}", stored.covers, line.covers)
        report.check(f"the number of events on {what}", stored.events, line.events)
        if stored.tariff and line.tariff:
            for name, value in vars(stored.tariff).items():
                report.check(f"the price's '{name}' on {what}", value, getattr(line.tariff, name))
        if line.kind == "USAGE":
            copy = (row.basis["amount"], Fraction(row.basis["quantity"]))
            report.check(
                f"the copy of the amount and quantity on {what}", copy, (row.amount, stored.quantity)
            )
    for line in unmatched.values():
        for_name = f" for {line.name!r}" if line.name else ""
        report.add_difference(f"its {line.kind} line{for_name}", "missing", line.amount)

    stated, tax = BillSettings.stated_on(invoice), invoice_tax(lines, terms)
    net = listed_subtotal(lines) - terms.included_tax(tax)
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
    earned, _ = net_and_tax_by_line(invoice.lines, stated, invoice.tax_amount)
    for index, row in enumerate(invoice.lines):
        # Only undated invoices have these two kinds of line, which count in full. Other lines that are not
        # charges count as 0, since they are spread over the charges.
        default_net = row.amount if row.kind in ("UNUSED_TIME", "TO_BALANCE") else 0
        report.check(f"the revenue of the line '{row.description}'", row.net, earned.get(index, default_net))
