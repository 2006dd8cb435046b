"""Deducts a period's threshold invoices from its bill, and works out any surplus that they billed.

A threshold invoice is an advance on its period. The period is still priced once, as a whole, and the advances
are then deducted. If threshold invoices billed 8000 and the period costs 11,000, its invoice is for 3000. If
the period costs only 6000, as it can with volume tiers, the surplus of 2000 is credited.
"""

from dataclasses import dataclass

from msgspec.structs import replace

from billing.bill import DERIVED_KINDS, AlreadyInvoiced, Bill, Kind, Line, add_up, metered_after_deductions
from billing.invoicing.credit_notes import allocate_credit, creditable_balance, spread_over_shares
from billing.models import CreditAllocation, CreditNote, Invoice, LineShare
from catalog.pricing import spread
from subscriptions.models import Period

# The deduction's line names up to this many threshold invoices. With more, it gives only their number.
MAX_INVOICES_NAMED = 5


@dataclass(frozen=True)
class ThresholdPortion:
    """A portion of one threshold invoice: an amount at listed prices, and the tax on that amount."""

    invoice: Invoice
    listed: int
    tax: int

    @property
    def net(self) -> int:
        return self.invoice.terms.before_tax(self.listed, self.tax)

    @property
    def gross(self) -> int:
        return self.net + self.tax


def billed_threshold_portions(period: Period) -> list[ThresholdPortion]:
    """Returns what each of the period's threshold invoices has billed, less any surplus, oldest first.

    An invoice that an operator has voided no longer counts, so its usage is billed again.
    """
    if not period.has_thresholds:
        return []
    invoices = period.invoices.filter(kind=Invoice.Kind.THRESHOLD).exclude(status=Invoice.Status.VOID)
    parts = [
        ThresholdPortion(
            each,
            each.terms.listed_amount(each.subtotal, each.tax_amount) - each.surplus,
            each.tax_amount - each.surplus_tax,
        )
        for each in invoices.order_by("pk")
    ]
    return [part for part in parts if part.listed]


def threshold_surplus(parts: list[ThresholdPortion], owed: int) -> list[ThresholdPortion]:
    """Returns the portions that were billed above `owed`, taking from the latest invoice first.

    If two invoices billed 5000 and 3000, and 6000 is owed, the surplus is 2000 of the second. The tax of a
    partial surplus is chosen so that the invoices with that tax rate keep the tax on their remaining sum,
    rounded once.
    """
    excess = sum(part.listed for part in parts) - owed
    earlier = list(parts)
    surplus = []
    while excess > 0:
        part = earlier.pop()
        cut, terms = min(excess, part.listed), part.invoice.terms
        same_rate = [part, *(each for each in earlier if each.invoice.terms.tax_rate == terms.tax_rate)]
        tax_charged = sum(each.tax for each in same_rate)
        tax_to_keep = terms.tax_for(sum(each.listed for each in same_rate) - cut)
        tax = part.tax if cut == part.listed else max(0, min(part.tax, tax_charged - tax_to_keep))
        surplus.append(ThresholdPortion(part.invoice, cut, tax))
        excess -= cut
    return surplus


def _input_lines(bill: Bill) -> list[Line]:
    """Returns the bill's lines without those that `add_up` writes itself."""
    return [line for line in bill.lines if line.kind not in DERIVED_KINDS]


def deduct_threshold_invoices(bill: Bill, parts: list[ThresholdPortion]) -> Bill:
    """Returns a whole period's bill, less what its threshold invoices have billed.

    At most the period's usage and true-up are deducted. Anything above that is a surplus, which is credited
    separately.
    """
    amount = min(metered_after_deductions(bill.lines), sum(part.listed for part in parts))
    if not amount:
        return bill
    tax = sum(part.tax for part in parts) - sum(part.tax for part in threshold_surplus(parts, amount))
    same_rate = all(part.invoice.terms.tax_rate == bill.terms.tax_rate for part in parts)
    names = (
        ", ".join(str(part.invoice) for part in parts)
        if len(parts) <= MAX_INVOICES_NAMED
        else f"{len(parts)} invoices"
    )
    invoiced = AlreadyInvoiced(f"Already invoiced on {names}", amount, tax if same_rate else None)
    return add_up(_input_lines(bill), replace(bill.terms, invoiced=invoiced))


def with_actual_deduction(bill: Bill) -> Bill:
    """Returns the bill with settings that say only as much was already invoiced as it actually deducts.

    Use this once a surplus has been credited. Otherwise, if more usage joined the period, the reissued
    invoice would deduct the surplus as well, and the customer would get it twice.
    """
    invoiced, deducted = bill.terms.invoiced, -bill.amount_of(Kind.INVOICED)
    if invoiced is None or deducted == invoiced.amount:
        return bill
    tax = None if invoiced.tax is None else bill.terms.tax_for(deducted)
    return replace(bill, terms=replace(bill.terms, invoiced=AlreadyInvoiced(invoiced.label, deducted, tax)))


def bill_without_surplus(surplus: ThresholdPortion) -> Bill:
    """Returns the bill with which to reissue an unpaid threshold invoice, leaving out its surplus."""
    bill = surplus.invoice.bill
    deducted_before = bill.terms.invoiced.amount if bill.terms.invoiced else 0
    # `add_up` subtracts this from the tax on all the usage, which leaves the old tax less the surplus's.
    tax = bill.terms.tax_for(bill.listed_total + deducted_before) - (bill.tax_amount - surplus.tax)
    invoiced = AlreadyInvoiced("Already invoiced, or no longer owed", deducted_before + surplus.listed, tax)
    return add_up(_input_lines(bill), replace(bill.terms, invoiced=invoiced))


def allocate_surplus(surplus: ThresholdPortion, reason: CreditNote.Reason) -> CreditAllocation | None:
    """Returns an unsaved allocation that credits the surplus of a paid or carried threshold invoice.

    Whatever has already been refunded is not credited again. Returns None if nothing is left.
    """
    left = creditable_balance(surplus.invoice)
    lines = [share for share in left.shares.values() if share.line is not None]
    nets, taxes = [share.net for share in lines], [share.tax for share in lines]
    taken = zip(
        lines,
        spread(min(max(0, surplus.net), sum(nets)), nets),
        spread(min(surplus.tax, sum(taxes)), taxes),
        strict=True,
    )
    most = [LineShare(share.line, net, tax) for share, net, tax in taken]
    shares = spread_over_shares(most, min(left.amount, sum(share.gross for share in most)))
    return allocate_credit(surplus.invoice, left, reason, shares) if shares else None
