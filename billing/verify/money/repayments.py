"""Money going back: what the store still had of an invoice, and what a change's unused time should have taken."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction

from billing.verify.basics.arithmetic import nearest, seconds, share_out
from billing.verify.basics.findings import Report
from billing.verify.basics.lines import DISCOUNTED, Line, Terms, less_discount, net_and_tax
from billing.verify.basics.records import Row

NEVER = datetime.max.replace(tzinfo=UTC)
SETTLED = ("PAID", "CARRIED")


def amount_of(repayment: Row) -> int:
    return sum(net + tax for _, net, tax in repayment.share_fields)


def soonest_first(customer: Row) -> list[Row]:
    grants = [entry for entry in customer.ledger if entry.kind == "GRANT"]
    return sorted(grants, key=lambda grant: (grant.expires_at or NEVER, grant.id))


class Kept:
    """What the store still had of a settled invoice just before a step, or has now."""

    def __init__(self, invoice: Row, customer: Row, step: int | None = None) -> None:
        self.net, self.tax = net_and_tax(invoice.lines, Terms.on(invoice), invoice.tax_amount)
        self.paid_for = dict(self.net)
        tax = self.tax_paid = sum(self.tax.values())
        self.net[None], self.tax[None] = invoice.carried_amount, 0

        used: Counter[int] = Counter()
        for entry in invoice.ledger:
            used[entry.grant_id] -= entry.amount if entry.kind == "USE" else 0
        self.payment: int = (
            invoice.total - invoice.credit_applied - invoice.carried_on if invoice.status == "PAID" else 0
        )
        self.grants = {grant.id: used[grant.id] for grant in soonest_first(customer) if used[grant.id]}
        # Before terms were dated, unused time paid for a change as a line of its invoice.
        self.netted: int = sum(self.net.values()) + tax - invoice.total
        for earlier in invoice.repayments:
            if step is None:
                counts = earlier.state != "DROPPED"
            else:
                counts = (earlier.step or 0) < step < (earlier.dropped_step or step + 1)
            if counts:
                self._less(earlier)

    def _less(self, repayment: Row) -> None:
        for index, net, tax in repayment.share_fields:
            self.net[index] -= net
            self.tax[index] -= tax
        self.payment -= repayment.from_payment
        self.netted -= amount_of(repayment) - repayment.from_payment
        for grant_id, amount in repayment.from_grants:
            self.grants[grant_id] = self.grants.get(grant_id, 0) - amount
            self.netted += amount

    @property
    def money(self) -> int:
        return self.payment + sum(self.grants.values()) + self.netted

    def part(self, index: int, worth: int, terms: Terms) -> tuple[int, int]:
        """The net and the tax of so much of a line, at its listed price."""
        net, tax = self.net[index], self.tax[index]
        if worth >= net + terms.inside(tax):
            return net, tax
        tax = max(min(tax, terms.tax(worth)), terms.inside(worth - net))
        return worth - terms.inside(tax), tax

    def sources(self, amount: int, *, payment_first: bool) -> tuple[int, list[list[int]]]:
        first = min(amount, self.payment) if payment_first else 0
        weights = [0 if payment_first else self.payment, *self.grants.values(), self.netted]
        from_payment, *from_grants, _ = share_out(amount - first, weights)
        return first + from_payment, [
            [grant_id, part] for grant_id, part in zip(self.grants, from_grants, strict=True) if part
        ]


def take(amount: int, net: dict[int | None, int], tax: dict[int | None, int]) -> list[list[int | None]]:
    whole = sum(net.values()) + sum(tax.values())
    its_tax = nearest(Fraction(amount * sum(tax.values()), whole)) if whole else 0
    nets, taxes = share_out(amount - its_tax, list(net.values())), share_out(its_tax, list(tax.values()))
    return [[index, *parts] for index, *parts in zip(net, nets, taxes, strict=True) if any(parts)]


def check_taken(
    repayment: Row, shares: list[list[int | None]], sources: tuple[int, list[list[int]]], report: Report
) -> None:
    report.check("what it takes of each line, as index, amount and tax,", repayment.share_fields, shares)
    report.check(
        "what it takes from the payment and from each grant",
        (repayment.from_payment, repayment.from_grants),
        sources,
    )


def on_repayment(repayment: Row, invoice: Row, report: Report) -> Report:
    notes = [note for note in invoice.credit_notes if note.id == repayment.credit_note_id]
    pending = report.on(f"a repayment of {report.on_invoice(invoice).document}")
    return report.on_credit_note(notes[0], invoice) if notes else pending


@dataclass(frozen=True)
class Change:
    at: datetime
    step: int
    new_fee: int
    of_seats: bool
    # Whether a percentage comes off the new fee.
    discounted: bool


def _worth(invoice: Row, index: int, change: Change) -> int:
    """Of the time that the fee has still to run."""
    fee, percent = invoice.lines[index], Terms.on(invoice).percent_off
    to_run = Fraction(
        seconds(max(change.at, fee.period_start), fee.period_end), seconds(fee.period_start, fee.period_end)
    )
    charged = sum(line.amount for line in invoice.lines if line.kind in DISCOUNTED)
    listed: int = fee.amount * to_run // 1
    off = Line("DISCOUNT", -nearest(Fraction(charged * percent, 100)))
    worth = (
        less_discount([off if line.kind == "DISCOUNT" else line for line in invoice.lines])[index]
        * to_run
        // 1
    )
    if not change.discounted and change.of_seats:
        return min(listed, worth + nearest(Fraction(change.new_fee * percent, 100)))
    return max(worth, change.new_fee) if not change.discounted and change.new_fee <= listed else worth


def check_unused_time(
    subscription: Row, change: Change, versions: list[Row], customer: Row, report: Report
) -> int:
    """Returns the part of a discount that moves to the new fee."""
    live = [
        each for each in subscription.invoices if (each.step or 0) < change.step and each.status != "VOID"
    ]
    fees = [
        (each, index, line)
        for each in live
        for index, line in enumerate(each.lines)
        if line.kind == "FEE" and not (line.price_id or "id" in line.basis)
    ]
    moved, amount, stated = 0, 0, versions[-1].unused_time if versions else []
    for invoice, index, fee in fees[-1:]:
        if fee.amount and fee.period_end and change.at < fee.period_end:
            kept, worth = Kept(invoice, customer, change.step), _worth(invoice, index, change)
            moved = max(0, worth - less_discount(invoice.lines)[index])
            net, tax = kept.part(index, worth, Terms.on(invoice))
            amount = min(net + tax, kept.money)
            for repayment in stated:
                on_it = on_repayment(repayment, invoice, report)
                on_it.check(
                    "being of the invoice with the running fee", repayment.invoice_id == invoice.id, True
                )
                check_taken(
                    repayment,
                    take(amount, {index: net}, {index: tax}),
                    kept.sources(amount, payment_first=False),
                    on_it,
                )
    if versions:
        report.on_invoice(versions[-1]).check(
            "the unused time of its change", sum(map(amount_of, stated)), amount
        )
    return moved
