"""Works out how much of a paid invoice to credit after some of its period's events have been voided."""

from collections import Counter
from fractions import Fraction

from billing.bill import Bill, Line, tax_on
from billing.invoicing.credit_notes import (
    allocate_credit,
    creditable_balance,
    line_shares,
    spread_over_shares,
)
from billing.models import CreditAllocation, CreditNote, Invoice, LineShare, Refund
from catalog.pricing import round_half_up, spread
from usage.models import Voiding


def credit_note_reason_for(voiding: Voiding) -> CreditNote.Reason:
    return CreditNote.Reason.REFUND if voiding.refund else CreditNote.Reason.VOIDED_EVENTS


def _line_identity(line: Line) -> tuple[object, ...]:
    """Returns a key that matches a line with the same line of a repriced bill, where its index may differ."""
    basis = line.basis or {}
    return line.kind, line.price_id, basis.get("dimension"), basis.get("id")


def _billed_after_corrections(invoice: Invoice, bill: Bill) -> tuple[dict[int, int], int]:
    """Returns each line's amount before tax, by index, and the total tax, after earlier corrections.

    An earlier correction counts even if its refund failed, because repeating that refund is up to the
    operator.
    """
    corrected = [share for each in invoice.repayments.filter(voiding__isnull=False) for share in each.shares]
    nets, tax = Counter[int](), 0
    for sign, shares in ((1, line_shares(bill)), (-1, corrected)):
        for share in shares:
            assert share.line is not None
            nets[share.line] += sign * share.net
            tax += sign * share.tax
    return nets, tax


def _refunds_of_named_lines(invoice: Invoice) -> dict[int, LineShare]:
    """Returns, by line index, what has been refunded by refunds that named their lines.

    Such a refund may well have been for the very events that are now being voided, so it counts towards the
    correction. Failed refunds are left out.
    """
    lines: dict[int, LineShare] = {}
    for refund in invoice.refunds.exclude(status=Refund.Status.FAILED).select_related("repayment"):
        if not (refund.lines and refund.repayment):
            continue
        for share in refund.repayment.shares:
            assert share.line is not None
            before = lines.get(share.line, LineShare(share.line, 0, 0))
            lines[share.line] = LineShare(share.line, before.net + share.net, before.tax + share.tax)
    return lines


def allocate_correction(invoice: Invoice, repriced: Bill, voiding: Voiding) -> CreditAllocation | None:
    """Returns an unsaved allocation for the amount by which the invoice has fallen, or None if it has not.

    `repriced` is the invoice's bill without the voided events. The difference is spread over the lines that
    have fallen, and no line is credited more than is left of it, so the result is None too if nothing is
    left. If the bill has risen, nothing more is charged.

    For example, a fee of 1000 and 90,100 units at 1 cent come to 108,409 with 19% tax. Voiding 90,000 units
    leaves 1,309, so 107,100 is credited.
    """
    bill, left, owed_shares = invoice.bill, creditable_balance(invoice), line_shares(repriced)
    billed, billed_tax = _billed_after_corrections(invoice, bill)
    owed = {_line_identity(repriced.lines[share.line or 0]): share.net for share in owed_shares}

    # A refund that named a line counts as part of the correction, up to the amount that the line has fallen.
    for line, refunded in _refunds_of_named_lines(invoice).items():
        fall = billed[line] - owed.get(_line_identity(bill.lines[line]), 0)
        if (counted := min(refunded.net, fall)) > 0:
            billed[line] -= counted
            billed_tax -= round_half_up(Fraction(refunded.tax * counted, refunded.net))

    # The amounts to credit: `difference` before tax, and `tax`.
    difference = sum(billed.values()) - sum(owed.values())
    tax = billed_tax - sum(share.tax for share in owed_shares)
    if tax < 0:
        # Rounding can raise the tax by a cent. Credit no more than the total has fallen.
        difference += tax
        tax = 0
    if difference < 0 or not bill.terms.listed_amount(difference, tax) or not left.amount:
        return None

    # Spread the difference over the lines that have fallen, up to what is left of each.
    falls = [max(0, net - owed.get(_line_identity(bill.lines[line]), 0)) for line, net in billed.items()]
    limits = [left.shares[line] for line in billed]
    nets = [min(part, limit.net) for part, limit in zip(spread(difference, falls), limits, strict=True)]

    credited_in_full = sum(nets) == difference
    if not credited_in_full:
        tax = min(tax, tax_on(sum(nets), bill.terms.tax_rate))
    taxes = [min(part, limit.tax) for part, limit in zip(spread(tax, nets), limits, strict=True)]
    if credited_in_full:
        # The invoice's rounding may have put a cent of this tax on another line. Take it from there.
        tax_left = [limit.tax - taken for limit, taken in zip(limits, taxes, strict=True)]
        extras = spread(min(tax - sum(taxes), sum(tax_left)), tax_left)
        taxes = [taken + extra for taken, extra in zip(taxes, extras, strict=True)]

    shares = [
        LineShare(line, net, line_tax)
        for line, net, line_tax in zip(billed, nets, taxes, strict=True)
        if net or line_tax
    ]
    if sum(share.gross for share in shares) > left.amount:
        shares = spread_over_shares(shares, left.amount)
    if not shares:
        return None
    return allocate_credit(invoice, left, credit_note_reason_for(voiding), shares)
