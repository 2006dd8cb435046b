"""Changes of items: what each should have charged, now or at a renewal, and what it should have credited."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction

from billing.verify.basics.arithmetic import Facts, Tariff, seconds
from billing.verify.basics.findings import Report
from billing.verify.basics.lines import Terms, less_discount
from billing.verify.basics.moves import Fee, Span
from billing.verify.basics.records import Row
from billing.verify.money.repayments import Kept, amount_of, check_taken, on_repayment, take


@dataclass(eq=False)
class Layer:
    name: str
    price_id: int | None
    amount: int
    span: Span
    term_seconds: int
    unbilled: bool = False

    @property
    def fee(self) -> Fee:
        item = {
            "price_id": self.price_id,
            "quantity": 1,
            "tariff": {"model": "FLAT", "unit_amount": self.amount},
        }
        return Fee(item, self.span, self.term_seconds, name=self.name)


@dataclass(frozen=True)
class Release:
    """So much of a layer that had been invoiced is no longer needed, from its span's start on."""

    step: int
    layer: Layer


def _fees(plan: Facts) -> dict[int | None, int]:
    fixed = [item for item in plan["items"] if item["tariff"]]
    return {
        item["price_id"]: Tariff.read(item["tariff"]).price(Fraction(item["quantity"]))[0] for item in fixed
    }


class Layers:
    """A fee is a stack of layers, each paid for to the term's end. The first is the term's own line."""

    def __init__(self) -> None:
        self.all: list[Layer] = []
        self.releases: list[Release] = []

    def change(self, row: Row, before: Facts, rest: Span, term_seconds: int) -> list[Fee]:
        """Returns what is to be invoiced at once."""
        was, now, new = _fees(before), _fees(row.facts["plan"]), []
        for price_id in dict.fromkeys(
            item["price_id"] for plan in (before, row.facts["plan"]) for item in plan["items"]
        ):
            old, wanted = was.get(price_id, 0), now.get(price_id, 0)
            stack = [each for each in self.all if each.price_id == price_id and each.span[1] == rest[1]]
            if old != wanted and not stack:
                self.all += (stack := [Layer("", price_id, old, rest, term_seconds)])
            held = sum(each.amount for each in stack)
            if row.cause == "ITEMS":
                continue
            if wanted > max(old, held):
                name, later = f"{row.step}:{price_id or 0}", row.cause == "ITEMS_LATER"
                self.all.append(
                    layer := Layer(name, price_id, wanted - max(old, held), rest, term_seconds, later)
                )
                new += [] if later else [layer.fee]
            self._peel(stack, min(old, held) - wanted, rest[0], row.step)
        return new

    def _peel(self, stack: list[Layer], amount: int, at: datetime, step: int) -> None:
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

    def bill(self, *, term_ends: bool) -> list[Fee]:
        """Those that wait for a renewal or a closing invoice."""
        fees = [each.fee for each in self.all if each.unbilled and each.amount]
        self.all = [] if term_ends else [replace(each, unbilled=False) for each in self.all]
        return fees


def _worth(subscription: Row, release: Release) -> tuple[Row, int, int] | None:
    """The invoice that billed the layer, the index of its line, and what the time released cost there."""
    layer, found = release.layer, None
    for invoice in subscription.invoices:
        for index, line in enumerate(
            invoice.lines if (invoice.step or 0) < release.step and invoice.status != "VOID" else ()
        ):
            if line.kind == "FEE" and (line.price_id, line.period_end, line.basis.get("id", "")) == (
                layer.price_id,
                layer.span[1],
                layer.name,
            ):
                found = invoice, index, line
    if found is None or not found[2].amount:
        return None
    invoice, index, line = found
    whole, _ = Tariff.read(line.basis["tariff"]).price(Fraction(line.basis["quantity"]))
    time = Fraction(
        seconds(max(layer.span[0], line.period_start), line.period_end),
        seconds(line.period_start, line.period_end),
    )
    return invoice, index, less_discount(invoice.lines)[index] * Fraction(layer.amount, whole) * time // 1


def check_releases(subscription: Row, releases: list[Release], customer: Row, report: Report) -> None:
    due: dict[tuple[int, int], Counter[int]] = defaultdict(Counter)
    for release in releases:
        if worth := _worth(subscription, release):
            due[release.step, worth[0].id][worth[1]] += worth[2]
    for invoice in subscription.invoices:
        stated = [each for each in invoice.repayments if each.reason == "UNUSED_TIME" and not each.pays_id]
        for step in sorted(step for step, invoice_id in due if invoice_id == invoice.id):
            kept = Kept(invoice, customer, step)
            parts = {
                index: kept.part(index, worth, Terms.on(invoice))
                for index, worth in sorted(due[step, invoice.id].items())
            }
            if amount := min(sum(map(sum, parts.values())), kept.money):
                if not stated:
                    report.on_invoice(invoice).differs("its credit for a change of items", "missing", amount)
                    continue
                shares = take(
                    amount,
                    {index: part[0] for index, part in parts.items()},
                    {index: part[1] for index, part in parts.items()},
                )
                repayment = stated.pop(0)
                check_taken(
                    repayment,
                    shares,
                    kept.sources(amount, payment_first=False),
                    on_repayment(repayment, invoice, report),
                )
        for repayment in stated:
            on_repayment(repayment, invoice, report).differs("its unused time", amount_of(repayment), None)
