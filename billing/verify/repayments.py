"""Money going back: what each refund and each change's unused time should have taken, and their credit notes."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from billing.verify.arithmetic import nearest, seconds, share_out
from billing.verify.findings import Report
from billing.verify.lines import CHARGES, Terms
from billing.verify.records import Row

NEVER = datetime.max.replace(tzinfo=UTC)
CLOCK_SKEW = timedelta(hours=1)
SETTLED = ("PAID", "CARRIED")


def amount_of(repayment: Row) -> int:
    return sum(net + tax for _, net, tax in repayment.share_fields)


def soonest_first(customer: Row) -> list[Row]:
    grants = [entry for entry in customer.ledger if entry.kind == "GRANT"]
    return sorted(grants, key=lambda grant: (grant.expires_at or NEVER, grant.id))


def _after(invoice: Row, discount: int) -> dict[int | None, int]:
    """Each charged line, by its index, less its part of a discount."""
    charged = {index: line.amount for index, line in enumerate(invoice.lines) if line.kind in CHARGES}
    parts = share_out(discount, list(charged.values()))
    return {index: amount - part for (index, amount), part in zip(charged.items(), parts, strict=True)}


class Kept:
    """What the store still had of a settled invoice just before a step, or has now."""

    def __init__(self, invoice: Row, customer: Row, step: int | None = None) -> None:
        self.net = _after(invoice, -sum(line.amount for line in invoice.lines if line.kind == "DISCOUNT"))
        self.paid_for = dict(self.net)
        tax = nearest(sum(self.net.values()) * Terms.on(invoice).tax_rate)
        self.tax = dict(zip(self.net, share_out(tax, list(self.net.values())), strict=True))
        self.net[None], self.tax[None] = invoice.carried_amount, 0

        used: Counter[int] = Counter()
        for entry in invoice.ledger:
            used[entry.grant_id] -= entry.amount if entry.kind == "USE" else 0
        self.payment: int = invoice.total - invoice.credit_applied if invoice.status == "PAID" else 0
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

    def sources(self, amount: int, *, payment_first: bool) -> tuple[int, list[list[int]]]:
        first = min(amount, self.payment) if payment_first else 0
        weights = [0 if payment_first else self.payment, *self.grants.values(), self.netted]
        from_payment, *from_grants, _ = share_out(amount - first, weights)
        return first + from_payment, [
            [grant_id, part] for grant_id, part in zip(self.grants, from_grants, strict=True) if part
        ]


def _take(amount: int, net: dict[int | None, int], tax: dict[int | None, int]) -> list[list[int | None]]:
    whole = sum(net.values()) + sum(tax.values())
    its_tax = nearest(Fraction(amount * sum(tax.values()), whole)) if whole else 0
    nets, taxes = share_out(amount - its_tax, list(net.values())), share_out(its_tax, list(tax.values()))
    return [[index, *parts] for index, *parts in zip(net, nets, taxes, strict=True) if any(parts)]


def _check_taken(
    repayment: Row, shares: list[list[int | None]], sources: tuple[int, list[list[int]]], report: Report
) -> None:
    report.check("what it takes of each line, as index, amount and tax,", repayment.share_fields, shares)
    report.check(
        "what it takes from the payment and from each grant",
        (repayment.from_payment, repayment.from_grants),
        sources,
    )


def _on_repayment(repayment: Row, invoice: Row, report: Report) -> Report:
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
    charged = sum(line.amount for line in invoice.lines if line.kind in CHARGES)
    listed: int = fee.amount * to_run // 1
    worth = _after(invoice, nearest(Fraction(charged * percent, 100)))[index] * to_run // 1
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
        (each, index, line) for each in live for index, line in enumerate(each.lines) if line.kind == "FEE"
    ]
    moved, amount, stated = 0, 0, versions[-1].unused_time if versions else []
    for invoice, index, fee in fees[-1:]:
        if fee.amount and fee.period_end and change.at < fee.period_end:
            kept, worth = Kept(invoice, customer, change.step), _worth(invoice, index, change)
            moved, net = max(0, worth - kept.paid_for[index]), min(worth, kept.net[index])
            tax = kept.tax[index]
            if net < kept.net[index]:
                tax = min(tax, nearest(net * Terms.on(invoice).tax_rate))
            amount = min(net + tax, kept.money)
            for repayment in stated:
                on_it = _on_repayment(repayment, invoice, report)
                on_it.check(
                    "being of the invoice with the running fee", repayment.invoice_id == invoice.id, True
                )
                _check_taken(
                    repayment,
                    _take(amount, {index: net}, {index: tax}),
                    kept.sources(amount, payment_first=False),
                    on_it,
                )
    if versions:
        report.on_invoice(versions[-1]).check(
            "the unused time of its change", sum(map(amount_of, stated)), amount
        )
    return moved


def _check_refund(refund: Row, repayment: Row, invoice: Row, customer: Row, report: Report) -> None:
    state = {"PENDING": "RESERVED", "COMPLETED": "DONE", "FAILED": "DROPPED"}[refund.status]
    report.check(f"its state, since its refund is {refund.status},", repayment.state, state)
    report.check("the money refunded", refund.amount, repayment.from_payment)
    report.check("being its refund's credit note", refund.credit_note_id == repayment.credit_note_id, True)
    if repayment.step:
        kept, amount = Kept(invoice, customer, repayment.step), amount_of(repayment)
        named = [index for index in kept.net if refund.lines is None or index in refund.lines]
        shares = _take(
            amount, {index: kept.net[index] for index in named}, {index: kept.tax[index] for index in named}
        )
        _check_taken(repayment, shares, kept.sources(amount, payment_first=True), report)


def _check_note(note: Row, reason: str, amount: int, tax: int, report: Report) -> None:
    report.check("its reason", note.reason, reason)
    report.check("its amount", note.amount, amount)
    report.check("its tax", note.tax_amount, tax)


def _check_credit_notes(invoice: Row, report: Report) -> None:
    due = {each.credit_note_id: each for each in invoice.repayments if each.state == "DONE"}
    voided = invoice.status != "VOID"
    for note in invoice.credit_notes:
        on_note = report.on_credit_note(note, invoice)
        if repayment := due.pop(note.id, None):
            tax = sum(tax for _, _, tax in repayment.share_fields) if repayment.step else note.tax_amount
            _check_note(note, repayment.reason, amount_of(repayment), tax, on_note)
        elif voided:
            on_note.differs("the credit note", note.amount, "absent, since nothing went back")
        else:
            voided = True
            _check_note(
                note,
                "REISSUE" if invoice.replacements else "VOID",
                invoice.total,
                invoice.tax_amount,
                on_note,
            )
            for replacement in invoice.replacements:
                on_note.check("its date", note.issued_at, replacement.issued_at)
        if note.issued_at < invoice.issued_at - CLOCK_SKEW:
            on_note.differs("its date", note.issued_at, "after its invoice's")
    missing = [amount_of(each) for each in due.values() if each.step or each.reason == "REFUND"]
    for amount in missing if voided else [*missing, invoice.total]:
        report.on_invoice(invoice).differs("its credit note", "missing", amount)


def check_repayments(invoice: Row, customer: Row, report: Report) -> None:
    on_invoice = report.on_invoice(invoice)
    refunds = {refund.repayment_id: refund for refund in invoice.refunds if refund.repayment_id}
    for repayment in invoice.repayments:
        on_it = _on_repayment(repayment, invoice, report)
        if refund := refunds.pop(repayment.id, None):
            _check_refund(refund, repayment, invoice, customer, on_it)
        elif repayment.reason == "REFUND" or not repayment.pays_id:
            on_it.differs("its cause", None, "a refund or a change")
    for refund in invoice.refunds:
        if refund.status != "FAILED" and (refund.repayment_id is None or refund.repayment_id in refunds):
            on_invoice.differs(f"the credit for refund {refund.public_id}", "missing", refund.amount)
    for repayment in invoice.unused_time:
        state = "DROPPED" if invoice.status == "VOID" else "DONE" if invoice.status in SETTLED else "RESERVED"
        on_invoice.check("being a change, since unused time pays it,", invoice.kind.endswith("_CHANGE"), True)
        if repayment.step:
            on_invoice.check(
                f"the state of its unused time, since it is {invoice.status},", repayment.state, state
            )
    _check_credit_notes(invoice, report)

    if gone := sum(amount_of(each) for each in invoice.repayments if each.state != "DROPPED"):
        kept = Kept(invoice, customer)
        rests = [*kept.net.values(), *kept.tax.values(), kept.payment, *kept.grants.values(), kept.netted]
        if invoice.status not in SETTLED or min(rests) < 0:
            on_invoice.differs(
                "what went back from it", gone, "no more of any line, or its tax, than was paid"
            )
