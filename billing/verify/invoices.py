"""Works an invoice out again from raw events and the prices copied on its lines."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from itertools import zip_longest

import msgspec

from billing.bill import Kind, Line
from billing.invoicing.lines import Fee, UnusedTime
from billing.invoicing.quotes import rates_on, with_usage
from billing.models import Attempt, CreditNote, Invoice, LedgerEntry, Refund
from catalog.numbers import plain
from usage.rating import Carry, Charge, Rate, carry_in, charge_usage
from usage.recount import Recount

Status = Invoice.Status


def recharge(
    recount: Recount, rates: Sequence[Rate], segment_ids: Collection[int], carried: Collection[Carry]
) -> list[Charge]:
    tallies = recount.tallies(segment_ids)
    carry_in(tallies, carried)
    return charge_usage(rates, tallies)


def _said(line: Line | None) -> str:
    return f"{line.amount} for a quantity of {plain(line.quantity)}" if line else "nothing"


def _from_basis(line: Line) -> Line:
    if line.kind == Kind.FEE:
        fee = msgspec.convert(line.basis, Fee)
        return msgspec.structs.replace(line, amount=fee.amount, quantity=Decimal(fee.quantity))
    if line.kind == Kind.UNUSED_TIME:
        return msgspec.structs.replace(line, amount=-msgspec.convert(line.basis, UnusedTime).amount)
    return line


def check_amounts(invoice: Invoice, recount: Recount, carried: Collection[Carry]) -> Iterator[str]:
    stored, rates = invoice.bill, rates_on(invoice.bill)
    if unpriced := recount.tallies(invoice.segment_ids).keys() - {rate.meter_id for rate in rates}:
        yield f"it has events of meter {min(unpriced)}, but no line for them"
    repriced = msgspec.structs.replace(stored, lines=[_from_basis(line) for line in stored.lines])
    true = with_usage(repriced, recharge(recount, rates, invoice.segment_ids, carried), invoice.period)

    for ours, due in zip_longest(stored.lines, true.lines):
        if _said(ours) != _said(due):
            yield f"the line '{(ours or due).description}' says {_said(ours)}, but should say {_said(due)}"
    for name, amount in (
        ("subtotal", true.subtotal),
        ("tax_amount", true.tax_amount),
        ("total", true.total + invoice.carried_amount),
    ):
        if getattr(invoice, name) != amount:
            yield f"its {name.replace('_', ' ')} is {getattr(invoice, name)}, but should be {amount}"


def check_money(invoice: Invoice) -> Iterator[str]:
    """Reconciles it with its payments, refunds, credit notes and ledger entries."""
    void, paid = invoice.status == Status.VOID, invoice.status == Status.PAID
    ledger: Counter[str] = Counter()
    for entry in invoice.ledger.all():
        ledger[entry.kind] += entry.amount
    notes = list(invoice.credit_notes.all())
    refunded = sum(
        refund.amount for refund in invoice.refunds.all() if refund.status == Refund.Status.COMPLETED
    )
    carried_on = (
        invoice.amount_due if invoice.status == Status.CARRIED else invoice.carried_amount if void else 0
    )
    sums = {
        "payments": (
            sum(
                attempt.amount
                for attempt in invoice.attempts.all()
                if attempt.status == Attempt.Status.SUCCEEDED
            ),
            invoice.amount_due if paid else 0,
        ),
        "credit notes for refunds": (
            sum(n.amount for n in notes if n.reason == CreditNote.Reason.REFUND),
            refunded,
        ),
        "credit notes for voiding": (
            sum(n.amount for n in notes if n.reason != CreditNote.Reason.REFUND),
            invoice.total if void else 0,
        ),
        "credits used": (-ledger[LedgerEntry.Kind.USE], invoice.credit_applied),
        "credits given back": (ledger[LedgerEntry.Kind.RETURN], invoice.credit_applied if void else 0),
        "amounts carried in": (ledger[LedgerEntry.Kind.COLLECT], invoice.carried_amount),
        "amounts carried on": (-ledger[LedgerEntry.Kind.CARRY], carried_on),
    }
    for name, (recorded, due) in sums.items():
        if recorded != due:
            yield f"it is {invoice.status} and its {name} come to {recorded}, but should come to {due}"
    if refunded > (invoice.amount_due if paid else 0):
        yield f"{refunded} has been refunded, which is more than was paid"
