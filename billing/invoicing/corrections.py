"""What a paid invoice should give back, now that its period has been priced again without some events."""

from collections import Counter

from billing.bill import Bill, Line, tax_on
from billing.invoicing.credit_notes import left_of, line_shares, repayment_of, take_from
from billing.models import CreditNote, Invoice, Repayment, Share
from catalog.pricing import spread
from usage.models import Voiding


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


def correction_of(invoice: Invoice, repriced: Bill, voiding: Voiding) -> Repayment | None:
    """Not saved. It takes from the lines that have fallen, and from none more than is left of it."""
    bill, left, due = invoice.bill, left_of(invoice), line_shares(repriced)
    standing, tax = _standing(invoice, bill)
    should = {_identity(repriced.lines[share.line or 0]): share.net for share in due}
    difference = sum(standing.values()) - sum(should.values())
    if difference <= 0 or not left.amount:
        return None
    falls = [max(0, net - should.get(_identity(bill.lines[line]), 0)) for line, net in standing.items()]
    kept = [left.shares[line] for line in standing]
    nets = [min(part, share.net) for part, share in zip(spread(difference, falls), kept, strict=True)]

    whole = sum(nets) == difference
    tax = max(0, tax - sum(share.tax for share in due))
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
    reason = CreditNote.Reason.REFUND if voiding.refund else CreditNote.Reason.VOIDED_EVENTS
    repayment = repayment_of(invoice, left, reason, shares)
    repayment.voiding = voiding
    return repayment
