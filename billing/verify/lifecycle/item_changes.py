"""Works out what each change of items should have charged, now or at a renewal, or should have credited."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction

from billing.verify.foundation.arithmetic import Facts, Tariff, seconds_between
from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import BillSettings, amounts_after_deductions
from billing.verify.foundation.records import Record
from billing.verify.foundation.timeline_entries import ExpectedFee, Span
from billing.verify.money.credit_allocations import (
    InvoiceRemainder,
    allocation_total,
    check_allocation,
    report_on_allocation,
    split_over_lines,
)


@dataclass(eq=False)
class Layer:
    """A part of an item's fee, paid for from some time to the end of the term."""

    # The id that its invoice line stores. Empty for the fee that the term began with.
    name: str
    price_id: int | None
    # The amount for a whole term, before proration.
    amount: int
    span: Span
    term_seconds: int
    # True while the layer is waiting for a renewal or a closing invoice.
    unbilled: bool = False

    @property
    def fee(self) -> ExpectedFee:
        item = {
            "price_id": self.price_id,
            "quantity": 1,
            "tariff": {"model": "FLAT", "unit_amount": self.amount},
        }
        return ExpectedFee(item, self.span, self.term_seconds, name=self.name)


@dataclass(frozen=True)
class Release:
    """The part of an invoiced layer that a change gave up, whose unused time is to be credited.

    `layer` has the amount that was given up, and a span that starts at the change.
    """

    step: int
    layer: Layer


def _fees(plan: Facts) -> dict[int | None, int]:
    """Returns each fixed item's fee for a whole term, by price id."""
    fixed = [item for item in plan["items"] if item["tariff"]]
    return {
        item["price_id"]: Tariff.from_facts(item["tariff"]).price(Fraction(item["quantity"]))[0]
        for item in fixed
    }


class Layers:
    """Tracks each fixed fee through a term's changes of items, as a stack of layers.

    The bottom layer is the fee that the term began with. A rise adds a layer, and a fall removes from the
    top. Going from 2 seats at 1,000 to 5 adds a layer of 3,000. Going on to 1 seat releases that layer and
    1,000 of the bottom one.
    """

    def __init__(self) -> None:
        self.all: list[Layer] = []
        self.releases: list[Release] = []

    def change(self, row: Record, before: Facts, rest: Span, term_seconds: int) -> list[ExpectedFee]:
        """Applies the change of items in `row`, and returns the fees to invoice at once.

        `before` is the old plan, and `rest` is the rest of the term.
        """
        was, now, new = _fees(before), _fees(row.facts["plan"]), []
        for price_id in dict.fromkeys(
            item["price_id"] for plan in (before, row.facts["plan"]) for item in plan["items"]
        ):
            old, wanted = was.get(price_id, 0), now.get(price_id, 0)
            stack = [each for each in self.all if each.price_id == price_id and each.span[1] == rest[1]]
            if old != wanted and not stack:
                stack = [Layer("", price_id, old, rest, term_seconds)]
                self.all += stack
            covered = sum(each.amount for each in stack)
            if row.cause == "ITEMS":  # The change is not prorated.
                continue
            if wanted > max(old, covered):
                name, later = f"{row.step}:{price_id or 0}", row.cause == "ITEMS_LATER"
                layer = Layer(name, price_id, wanted - max(old, covered), rest, term_seconds, later)
                self.all.append(layer)
                if not later:
                    new.append(layer.fee)
            self._remove_from_top(stack, min(old, covered) - wanted, rest[0], row.step)
        return new

    def _remove_from_top(self, stack: list[Layer], amount: int, at: datetime, step: int) -> None:
        """Removes `amount` from the stack, latest layer first.

        An invoiced layer is released for credit. An unbilled layer is still owed for the time up to `at`.
        """
        while amount > 0:
            top = stack.pop()
            if off := min(amount, top.amount):
                amount, top.amount = amount - off, top.amount - off
                if not top.unbilled:
                    self.releases.append(Release(step, replace(top, amount=off, span=(at, top.span[1]))))
                elif top.span[0] < at:
                    self.all.append(
                        replace(top, name=f"{top.name}/{step}", amount=off, span=(top.span[0], at))
                    )

    def bill(self, *, term_ends: bool) -> list[ExpectedFee]:
        """Returns the fees that were waiting for a renewal or a closing invoice, and marks them as billed."""
        fees = [each.fee for each in self.all if each.unbilled and each.amount]
        self.all = [] if term_ends else [replace(each, unbilled=False) for each in self.all]
        return fees


def _unused_value(subscription: Record, release: Release) -> tuple[Record, int, int] | None:
    """Returns the invoice that billed a released layer, the line's index, and what the unused time cost.

    Returns None if the layer was never charged.
    """
    layer, found = release.layer, None
    for invoice in subscription.invoices:
        if (invoice.step or 0) >= release.step or invoice.status == "VOID":
            continue
        for index, line in enumerate(invoice.lines):
            if line.kind == "FEE" and (line.price_id, line.period_end, line.basis.get("id", "")) == (
                layer.price_id,
                layer.span[1],
                layer.name,
            ):
                found = invoice, index, line
    if found is None or not found[2].amount:
        return None
    invoice, index, line = found
    whole, _ = Tariff.from_facts(line.basis["tariff"]).price(Fraction(line.basis["quantity"]))
    time = Fraction(
        seconds_between(max(layer.span[0], line.period_start), line.period_end),
        seconds_between(line.period_start, line.period_end),
    )
    return (
        invoice,
        index,
        amounts_after_deductions(invoice.lines)[index] * Fraction(layer.amount, whole) * time // 1,
    )


def check_releases(subscription: Record, releases: list[Release], customer: Record, report: Report) -> None:
    """Checks that the unused time of every released layer was credited, and that no other was."""
    # The value to credit, by the change's sequence number and the invoice's id, and then by line index.
    expected: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    for release in releases:
        if worth := _unused_value(subscription, release):
            expected[release.step, worth[0].id][worth[1]] += worth[2]
    for invoice in subscription.invoices:
        stated = [each for each in invoice.repayments if each.reason == "UNUSED_TIME" and not each.pays_id]
        for step in sorted(step for step, invoice_id in expected if invoice_id == invoice.id):
            remainder = InvoiceRemainder(invoice, customer, step)
            parts = {
                index: remainder.net_and_tax_to_credit(index, worth, BillSettings.stated_on(invoice))
                for index, worth in sorted(expected[step, invoice.id].items())
            }
            if amount := min(sum(map(sum, parts.values())), remainder.creditable_amount):
                if not stated:
                    report.on_invoice(invoice).add_difference(
                        "its credit for a change of items", "missing", amount
                    )
                    continue
                shares = split_over_lines(
                    amount,
                    {index: part[0] for index, part in parts.items()},
                    {index: part[1] for index, part in parts.items()},
                )
                allocation = stated.pop(0)
                check_allocation(
                    allocation,
                    shares,
                    remainder.split_by_source(amount, payment_first=False),
                    report_on_allocation(allocation, invoice, report),
                )
        for allocation in stated:
            report_on_allocation(allocation, invoice, report).add_difference(
                "its unused time", allocation_total(allocation), None
            )
