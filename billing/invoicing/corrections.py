"""What a paid invoice should give back, now that its period has been priced again without some events."""

from collections import Counter
from fractions import Fraction

from billing.bill import Bill, Line, tax_on
from billing.invoicing.credit_notes import left_of, line_shares, repayment_of, take_from
from billing.models import CreditNote, Invoice, Refund, Repayment, Share
from catalog.pricing import round_half_up, spread
from usage.models import Voiding


def reason_for(voiding: Voiding) -> CreditNote.Reason:
    return CreditNote.Reason.REFUND if voiding.refund else CreditNote.Reason.VOIDED_EVENTS


def _identity(line: Line) -> tuple[object, ...]:
    basis = line.basis or {}
    return line.kind, line.price_id, basis.get("dimension"), basis.get("id")


def _standing(invoice: Invoice, bill: Bill) -> tuple[dict[int, int], int]:
    """Each line, and the tax, after earlier corrections. One whose refund failed is the operator's to repeat."""
    corrected = [share for each in invoice.repayments.filter(voiding__isnull=False) for share in each.shares]
    nets, tax = Counter[int](), 0
    for sign, shares in ((1, line_shares(bill)), (-1, corrected)):
        for share in shares:
            assert share.line is not None
            nets[share.line] += sign * share.net
            tax += sign * share.tax
    return nets, tax


def _refunded_by_name(invoice: Invoice) -> dict[int, Share]:
    """A refund that named a line may well have been for these very events."""
    lines: dict[int, Share] = {}
    for refund in invoice.refunds.exclude(status=Refund.Status.FAILED).select_related("repayment"):
        for share in refund.repayment.shares if refund.lines and refund.repayment else ():
            assert share.line is not None
            before = lines.get(share.line, Share(share.line, 0, 0))
            lines[share.line] = Share(share.line, before.net + share.net, before.tax + share.tax)
    return lines


def correction_of(invoice: Invoice, repriced: Bill, voiding: Voiding) -> Repayment | None:
    """Not saved. It takes from the lines that have fallen, and from none more than is left of it."""
    bill, left, due = invoice.bill, left_of(invoice), line_shares(repriced)
    standing, tax = _standing(invoice, bill)
    should = {_identity(repriced.lines[share.line or 0]): share.net for share in due}
    for line, refunded in _refunded_by_name(invoice).items():
        fall = standing[line] - should.get(_identity(bill.lines[line]), 0)
        if (counted := min(refunded.net, fall)) > 0:
            standing[line] -= counted
            tax -= round_half_up(Fraction(refunded.tax * counted, refunded.net))
    tax -= sum(share.tax for share in due)
    # Rounding can raise the tax by a cent, and no more goes back than the total has fallen.
    difference, tax = sum(standing.values()) - sum(should.values()) + min(tax, 0), max(tax, 0)
    if difference < 0 or not bill.terms.listed(difference, tax) or not left.amount:
        return None
    falls = [max(0, net - should.get(_identity(bill.lines[line]), 0)) for line, net in standing.items()]
    kept = [left.shares[line] for line in standing]
    nets = [min(part, share.net) for part, share in zip(spread(difference, falls), kept, strict=True)]

    whole = sum(nets) == difference
    tax = tax if whole else min(tax, tax_on(sum(nets), bill.terms.tax_rate))
    taxes = [min(part, share.tax) for part, share in zip(spread(tax, nets), kept, strict=True)]
    if whole:  # Rounding may have put a cent of this tax on another line.
        room = [share.tax - taken for share, taken in zip(kept, taxes, strict=True)]
        more = spread(min(tax - sum(taxes), sum(room)), room)
        taxes = [taken + extra for taken, extra in zip(taxes, more, strict=True)]

    shares = [Share(*each) for each in zip(standing, nets, taxes, strict=True) if any(each[1:])]
    if sum(share.gross for share in shares) > left.amount:
        shares = take_from(shares, left.amount)
    if not shares:
        return None
    return repayment_of(invoice, left, reason_for(voiding), shares)
