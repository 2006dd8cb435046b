"""Issues credit notes. This is the only module that refunds or credits any part of an invoice.

Returning money takes two steps. First a `CreditAllocation` reserves an amount from particular lines of the
invoice, and from whatever paid for them. Then, once the gateway has made the refund or the plan change has
been paid for, the allocation is completed and its credit note is issued.

So nothing is returned twice or at another tax rate, and account credit is never returned as cash. The caller
holds the subscription's lock.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

import msgspec
from django.db.models import F, QuerySet

from billing.bill import Bill, BillSettings, line_revenues, line_taxes
from billing.invoicing import ledger
from billing.invoicing.numbering import next_number
from billing.models import CreditAllocation, CreditNote, Invoice, LedgerEntry, LineShare
from catalog.foundation.database.sequence_numbers import NextSequenceNumber
from catalog.pricing import round_half_up, spread

State = CreditAllocation.State

# For these reasons, the part that a payment paid is returned as money. For the others it becomes account
# credit.
CASH_REASONS = (CreditNote.Reason.REFUND, CreditNote.Reason.CHARGEBACK)


@dataclass(frozen=True)
class CreditableBalance:
    """The part of an invoice that can still be refunded or credited, both by line and by what paid for it."""

    # What is left of each line, by its index. None is the amount carried from earlier invoices.
    shares: dict[int | None, LineShare]
    # What is left of the payment by card or transfer.
    payment: int
    # What is left of the account credit that paid, by grant id, the soonest to expire first.
    grants: dict[int, int]
    # What is left of the part that was paid by a negative line for unused time. Only old invoices, from
    # before there were dated terms, have such a line.
    netted: int

    @property
    def amount(self) -> int:
        """Returns the most that can be returned, with tax. Both the lines and what paid must have it left."""
        on_lines = sum(share.gross for share in self.shares.values())
        return min(on_lines, self.payment + sum(self.grants.values()) + self.netted)


def line_shares(bill: Bill) -> list[LineShare]:
    """Returns what each charging line came to, after its part of the deductions, with its part of the tax."""
    nets = line_revenues(bill)
    return [LineShare(index, nets[index], tax) for index, tax in line_taxes(bill).items()]


def invoice_shares(invoice: Invoice) -> list[LineShare]:
    """Returns the shares of the invoice's lines, and one for any amount carried from earlier invoices."""
    carried = [LineShare(None, invoice.carried_amount, 0)] if invoice.carried_amount else []
    return [*line_shares(invoice.bill), *carried]


def creditable_balance(invoice: Invoice) -> CreditableBalance:
    """Returns what can still be refunded or credited of the invoice. Reserved allocations count as taken.

    Nothing is left of an unpaid or void invoice. A carried invoice has only what account credit paid, because
    the rest is collected by a later invoice.
    """
    if invoice.status not in (Invoice.Status.PAID, Invoice.Status.CARRIED):
        return CreditableBalance({}, 0, {}, 0)
    shares = {share.line: share for share in invoice_shares(invoice)}
    netted = sum(share.gross for share in shares.values()) - invoice.total
    payment, grants = invoice.amount_paid, Counter[int]()
    used = invoice.ledger.filter(kind=LedgerEntry.Kind.USE)
    by_expiry = used.order_by(F("grant__expires_at").asc(nulls_last=True), "grant")
    for grant_id, amount in by_expiry.values_list("grant", "amount"):
        grants[grant_id] -= amount
    for repayment in invoice.repayments.exclude(state=State.DROPPED):
        for taken in repayment.shares:
            share = shares[taken.line]
            shares[taken.line] = LineShare(taken.line, share.net - taken.net, share.tax - taken.tax)
        from_grants = dict(repayment.from_grants)
        payment -= repayment.from_payment
        grants.subtract(from_grants)
        netted -= repayment.amount - repayment.from_payment - sum(from_grants.values())
    grants_left = {grant_id: amount for grant_id, amount in grants.items() if amount > 0}
    return CreditableBalance(shares, payment, grants_left, netted)


def part_of_line(kept: LineShare, listed: int, terms: BillSettings) -> LineShare:
    """Splits a listed amount of one line into net and tax, up to what is left of the line, `kept`."""
    if listed >= terms.listed_amount(kept.net, kept.tax):
        return kept
    tax = min(kept.tax, terms.tax_for(listed))
    net = min(kept.net, terms.before_tax(listed, tax))
    return LineShare(kept.line, net, listed - net if terms.inclusive else tax)


def spread_over_shares(shares: Sequence[LineShare], amount: int) -> list[LineShare]:
    """Spreads an amount that includes tax over the given shares, in proportion to their size.

    Taking 595 from shares that have 1000 net and 190 tax gives 500 net and 95 tax. Shares that get nothing
    are left out.
    """
    nets, taxes = [share.net for share in shares], [share.tax for share in shares]
    gross = sum(nets) + sum(taxes)
    tax = round_half_up(Fraction(amount * sum(taxes), gross or 1))
    taken = zip(shares, spread(amount - tax, nets), spread(tax, taxes), strict=True)
    return [LineShare(share.line, net, its_tax) for share, net, its_tax in taken if net or its_tax]


def allocate_credit(
    invoice: Invoice, left: CreditableBalance, reason: CreditNote.Reason, shares: Sequence[LineShare]
) -> CreditAllocation:
    """Returns an unsaved allocation that credits the given shares. Saving it reserves them.

    A refund or a chargeback takes from the payment first, and then from the account credit that paid. Any
    other reason takes from the payment and the credit alike, in proportion to what is left of each.
    """
    amount = sum(share.gross for share in shares)
    assert 0 < amount <= left.amount
    credits = [*left.grants.values(), left.netted]
    if reason in CASH_REASONS:
        from_payment = min(amount, left.payment)
        from_credits = spread(amount - from_payment, credits)
    else:
        from_payment, *from_credits = spread(amount, [left.payment, *credits])
    return CreditAllocation(
        invoice=invoice,
        reason=reason,
        share_fields=msgspec.to_builtins(shares),
        from_payment=from_payment,
        from_grants=[
            [grant_id, part] for grant_id, part in zip(left.grants, from_credits, strict=False) if part
        ],
    )


def complete_allocation(repayment: CreditAllocation, now: datetime, odd: int = 0) -> CreditNote:
    """Issues the allocation's credit note, and returns as account credit whatever was not returned as money.

    `odd` is the remainder of the payment's part that the gateway could not send, because it moves only round
    amounts of some currencies. That becomes account credit too. Unused time then pays the invoice of the plan
    change that freed it.
    """
    # Hosts' clocks differ, and a credit note must not be dated before its invoice.
    issued_at = max(now, repayment.invoice.issued_at)
    credit_note = _create_credit_note(
        repayment.invoice,
        repayment.reason,
        repayment.amount,
        repayment.tax_amount,
        issued_at,
        mailed=not repayment.dispute_id,
    )
    in_money = repayment.from_payment - odd if repayment.reason in CASH_REASONS else 0
    to_grants = dict(repayment.from_grants)
    as_new_credit = repayment.amount - in_money - sum(to_grants.values())
    given = ledger.return_credit(credit_note, to_grants, as_new_credit, now)
    if repayment.pays:
        ledger.post_draws(repayment.pays, ledger.draw_from_grants(given, repayment.applied), now)
    repayment.state, repayment.credit_note = State.DONE, credit_note
    repayment.save()
    return credit_note


def reserve_external_withdrawal(
    invoice: Invoice, reason: CreditNote.Reason, amount: int
) -> CreditAllocation | None:
    """Reserves an allocation for money that left without our asking: a chargeback or a refund made in Stripe.

    The amount is limited to what is left of the payment, and is spread over all lines. Returns None if
    nothing is left.
    """
    left = creditable_balance(invoice)
    if (amount := min(amount, left.payment, left.amount)) <= 0:
        return None
    repayment = allocate_credit(invoice, left, reason, spread_over_shares(list(left.shares.values()), amount))
    repayment.save()
    return repayment


def reverse_allocation(repayment: CreditAllocation, amount: int, now: datetime) -> CreditAllocation:
    """Reverses `amount` of a completed allocation, because that money has come back to the store.

    That happens when a refund fails later, or a lost dispute is won after all. An issued document never
    changes, so the reversal is a new allocation and a new credit note, with negative amounts.
    """
    shares = [
        LineShare(share.line, -share.net, -share.tax)
        for share in spread_over_shares(repayment.shares, amount)
    ]
    reason, undone = CreditNote.Reason.REVERSAL, repayment.credit_note
    assert undone
    tax = -undone.tax_amount if amount == undone.amount else sum(share.tax for share in shares)
    return CreditAllocation.objects.create(
        invoice=repayment.invoice,
        reason=reason,
        state=State.DONE,
        share_fields=msgspec.to_builtins(shares),
        from_payment=-amount,
        from_grants=[],
        dispute_id=repayment.dispute_id,
        credit_note=_create_credit_note(
            repayment.invoice,
            reason,
            -amount,
            tax,
            max(now, undone.issued_at),
            mailed=not repayment.dispute_id,
        ),
    )


def drop_allocations(repayments: QuerySet[CreditAllocation]) -> None:
    """Cancels the allocations, so that what they reserved can be refunded or credited some other way."""
    repayments.update(state=State.DROPPED, dropped_step=NextSequenceNumber())


def _create_credit_note(
    invoice: Invoice, reason: str, amount: int, tax_amount: int, now: datetime, *, mailed: bool
) -> CreditNote:
    """Numbers and saves a credit note, and marks its invoice for the auditor to check again."""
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


def issue_voiding_credit_note(
    invoice: Invoice, reason: CreditNote.Reason, amount: int, now: datetime, *, mailed: bool = True
) -> CreditNote:
    """Issues the credit note for an invoice that is being voided or reissued. No money moves."""
    tax = round_half_up(Fraction(invoice.tax_amount * amount, invoice.total or 1))
    return _create_credit_note(invoice, reason, amount, tax, now, mailed=mailed)


def credited_lines(credit_note: CreditNote) -> list[tuple[str, LineShare]]:
    """Returns the description and the credited share of each line that the credit note covers.

    A credit note that voids an invoice has no allocation, and credits every line.
    """
    invoice, repayment = credit_note.invoice, getattr(credit_note, "repayment", None)
    lines = list(invoice.lines.all())
    shares = repayment.shares if repayment else invoice_shares(invoice)
    return [
        ("Carried from earlier invoices" if share.line is None else lines[share.line].description, share)
        for share in shares
    ]
