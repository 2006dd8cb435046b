"""The one door for money going back: a credit note against named lines of an invoice.

A refund or unused time first reserves a repayment, which is completed once its gateway or its change has gone through.
So nothing is returned twice, at another tax rate, or in a better form than it came. The caller holds the lock.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

import msgspec
from django.db.models import F, QuerySet

from billing.bill import Bill, Terms, line_revenues, line_taxes
from billing.invoicing import ledger
from billing.invoicing.numbering import next_number
from billing.models import CreditNote, Invoice, LedgerEntry, Repayment, Share
from catalog.foundation.steps import NextStep
from catalog.pricing import round_half_up, spread

State = Repayment.State

IN_MONEY = (CreditNote.Reason.REFUND, CreditNote.Reason.CHARGEBACK)


@dataclass(frozen=True)
class Left:
    """What of an invoice has not gone back, by line and by what paid for it."""

    shares: dict[int | None, Share]
    payment: int
    # The soonest to expire first.
    grants: dict[int, int]
    # Unused time that an invoice from before terms were dated has as a line of its own.
    netted: int

    @property
    def amount(self) -> int:
        on_lines = sum(share.gross for share in self.shares.values())
        return min(on_lines, self.payment + sum(self.grants.values()) + self.netted)


def line_shares(bill: Bill) -> list[Share]:
    """What each line that charges came to, with its part of the discount and of the tax."""
    nets = line_revenues(bill)
    return [Share(at, nets[at], tax) for at, tax in line_taxes(bill).items()]


def shares_of(invoice: Invoice) -> list[Share]:
    carried = [Share(None, invoice.carried_amount, 0)] if invoice.carried_amount else []
    return [*line_shares(invoice.bill), *carried]


def left_of(invoice: Invoice) -> Left:
    """Nothing is left of an invoice that is not settled, and of a carried one only what credits paid."""
    if invoice.status not in (Invoice.Status.PAID, Invoice.Status.CARRIED):
        return Left({}, 0, {}, 0)
    shares = {share.line: share for share in shares_of(invoice)}
    netted = sum(share.gross for share in shares.values()) - invoice.total
    payment, grants = invoice.amount_paid, Counter[int]()
    used = invoice.ledger.filter(kind=LedgerEntry.Kind.USE)
    for grant_id, amount in used.order_by(F("grant__expires_at").asc(nulls_last=True), "grant").values_list(
        "grant", "amount"
    ):
        grants[grant_id] -= amount
    for repayment in invoice.repayments.exclude(state=State.DROPPED):
        for gone in repayment.shares:
            share = shares[gone.line]
            shares[gone.line] = Share(gone.line, share.net - gone.net, share.tax - gone.tax)
        from_grants = dict(repayment.from_grants)
        payment -= repayment.from_payment
        grants.subtract(from_grants)
        netted -= repayment.amount - repayment.from_payment - sum(from_grants.values())
    return Left(shares, payment, dict(+grants), netted)


def part_of(kept: Share, listed: int, terms: Terms) -> Share:
    """So much of a line at its listed price, with its tax, and no more than is kept of it."""
    if listed >= terms.listed(kept.net, kept.tax):
        return kept
    tax = min(kept.tax, terms.tax_for(listed))
    net = min(kept.net, terms.before_tax(listed, tax))
    return Share(kept.line, net, listed - net if terms.inclusive else tax)


def take_from(shares: Sequence[Share], amount: int) -> list[Share]:
    """An amount that includes tax, in proportion to what is left of these lines."""
    nets, taxes = [share.net for share in shares], [share.tax for share in shares]
    tax = round_half_up(Fraction(amount * sum(taxes), sum(nets) + sum(taxes) or 1))
    taken = zip(shares, spread(amount - tax, nets), spread(tax, taxes), strict=True)
    return [Share(share.line, net, its_tax) for share, net, its_tax in taken if net or its_tax]


def repayment_of(
    invoice: Invoice, left: Left, reason: CreditNote.Reason, shares: Sequence[Share]
) -> Repayment:
    """Saving it reserves it. Money takes from the payment first, and credit from each source alike."""
    amount = sum(share.gross for share in shares)
    assert 0 < amount <= left.amount
    credits = [*left.grants.values(), left.netted]
    if reason in IN_MONEY:
        from_payment = min(amount, left.payment)
        from_credits = spread(amount - from_payment, credits)
    else:
        from_payment, *from_credits = spread(amount, [left.payment, *credits])
    return Repayment(
        invoice=invoice,
        reason=reason,
        share_fields=msgspec.to_builtins(shares),
        from_payment=from_payment,
        from_grants=[
            [grant_id, part] for grant_id, part in zip(left.grants, from_credits, strict=False) if part
        ],
    )


def complete_repayment(repayment: Repayment, now: datetime, odd: int = 0) -> CreditNote:
    """Issues its credit note, and gives back as credit whatever has not gone back in money.

    `odd` is what the gateway could not send of the payment's part.
    """
    issued_at = max(now, repayment.invoice.issued_at)  # Hosts' clocks differ.
    credit_note = _issue(
        repayment.invoice,
        repayment.reason,
        repayment.amount,
        repayment.tax_amount,
        issued_at,
        mailed=not repayment.dispute_id,
    )
    in_money = repayment.from_payment - odd if repayment.reason in IN_MONEY else 0
    to_grants = dict(repayment.from_grants)
    given = ledger.give_back(
        credit_note, to_grants, repayment.amount - in_money - sum(to_grants.values()), now
    )
    if repayment.pays:
        ledger.post_draws(repayment.pays, ledger.draw(given, repayment.applied), now)
    repayment.state, repayment.credit_note = State.DONE, credit_note
    repayment.save()
    return credit_note


def reserve_money_gone(invoice: Invoice, reason: CreditNote.Reason, amount: int) -> Repayment | None:
    """For money that has left without our asking: as much of it as is left of the payment, over all lines."""
    left = left_of(invoice)
    if (amount := min(amount, left.payment, left.amount)) <= 0:
        return None
    repayment = repayment_of(invoice, left, reason, take_from(list(left.shares.values()), amount))
    repayment.save()
    return repayment


def reverse_repayment(repayment: Repayment, amount: int, now: datetime) -> Repayment:
    """For money of a completed one that has come back to the store. Its credit note has negative amounts."""
    shares = [Share(share.line, -share.net, -share.tax) for share in take_from(repayment.shares, amount)]
    reason, undone = CreditNote.Reason.REVERSAL, repayment.credit_note
    assert undone
    tax = -undone.tax_amount if amount == undone.amount else sum(share.tax for share in shares)
    return Repayment.objects.create(
        invoice=repayment.invoice,
        reason=reason,
        state=State.DONE,
        share_fields=msgspec.to_builtins(shares),
        from_payment=-amount,
        from_grants=[],
        dispute_id=repayment.dispute_id,
        credit_note=_issue(
            repayment.invoice,
            reason,
            -amount,
            tax,
            max(now, undone.issued_at),
            mailed=not repayment.dispute_id,
        ),
    )


def drop_repayments(repayments: QuerySet[Repayment]) -> None:
    """What they had reserved can go back some other way."""
    repayments.update(state=State.DROPPED, dropped_step=NextStep())


def _issue(
    invoice: Invoice, reason: str, amount: int, tax_amount: int, now: datetime, *, mailed: bool
) -> CreditNote:
    Invoice.objects.filter(pk=invoice.pk).update(audited=False)
    return CreditNote.objects.create(
        store_id=invoice.store_id,
        invoice=invoice,
        number=next_number(invoice.store_id, "credit note"),
        reason=reason,
        amount=amount,
        tax_amount=tax_amount,
        issued_at=now,
        mail_at=now if mailed else None,
    )


def issue_credit_note(
    invoice: Invoice, reason: CreditNote.Reason, amount: int, now: datetime, *, mailed: bool = True
) -> CreditNote:
    """For an invoice that is being voided, where no money moves."""
    tax = round_half_up(Fraction(invoice.tax_amount * amount, invoice.total or 1))
    return _issue(invoice, reason, amount, tax, now, mailed=mailed)


def credited_lines(credit_note: CreditNote) -> list[tuple[str, Share]]:
    """Each line that it credits, with its description. One that voids an invoice credits them all."""
    invoice, repayment = credit_note.invoice, getattr(credit_note, "repayment", None)
    lines = list(invoice.lines.all())
    return [
        ("Carried from earlier invoices" if share.line is None else lines[share.line].description, share)
        for share in (repayment.shares if repayment else shares_of(invoice))
    ]
