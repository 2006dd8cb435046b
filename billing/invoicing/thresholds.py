"""What a period's threshold invoices have billed, and what each gives back if the period costs less."""

from dataclasses import dataclass

from msgspec.structs import replace

from billing.bill import DERIVED, Bill, Invoiced, Kind, Line, add_up, metered_net
from billing.invoicing.credit_notes import left_of, repayment_of, take_from
from billing.models import CreditNote, Invoice, Repayment, Share
from catalog.pricing import spread
from subscriptions.models import Period

MOST_NAMED = 5


@dataclass(frozen=True)
class Part:
    """So much of one threshold invoice."""

    invoice: Invoice
    listed: int
    tax: int

    @property
    def net(self) -> int:
        return self.invoice.terms.before_tax(self.listed, self.tax)

    @property
    def gross(self) -> int:
        return self.net + self.tax


def standing(period: Period) -> list[Part]:
    """Oldest first. One that an operator has voided no longer counts, so its usage is billed again."""
    if not period.has_thresholds:
        return []
    invoices = period.invoices.filter(kind=Invoice.Kind.THRESHOLD).exclude(status=Invoice.Status.VOID)
    parts = [
        Part(
            each,
            each.terms.listed(each.subtotal, each.tax_amount) - each.surplus,
            each.tax_amount - each.surplus_tax,
        )
        for each in invoices.order_by("pk")
    ]
    return [part for part in parts if part.listed]


def surplus_of(parts: list[Part], owed: int) -> list[Part]:
    """What they have billed above `owed`, from the latest back. Those of one rate are left with that rate's tax."""
    over, surplus, kept = sum(part.listed for part in parts) - owed, [], list(parts)
    while over > 0:
        part = kept.pop()
        cut, terms = min(over, part.listed), part.invoice.terms
        alike = [part, *(each for each in kept if each.invoice.terms.tax_rate == terms.tax_rate)]
        tax = sum(each.tax for each in alike) - terms.tax_for(sum(each.listed for each in alike) - cut)
        surplus.append(
            Part(part.invoice, cut, part.tax if cut == part.listed else max(0, min(part.tax, tax)))
        )
        over -= cut
    return surplus


def _given(bill: Bill) -> list[Line]:
    return [line for line in bill.lines if line.kind not in DERIVED]


def less_thresholds(bill: Bill, parts: list[Part]) -> Bill:
    """The bill for a whole period, less what these will have billed once any surplus has gone back."""
    if not (amount := min(metered_net(bill.lines), sum(part.listed for part in parts))):
        return bill
    tax = sum(part.tax for part in parts) - sum(part.tax for part in surplus_of(parts, amount))
    same_rate = all(part.invoice.terms.tax_rate == bill.terms.tax_rate for part in parts)
    names = (
        ", ".join(str(part.invoice) for part in parts)
        if len(parts) <= MOST_NAMED
        else f"{len(parts)} invoices"
    )
    invoiced = Invoiced(f"Already invoiced on {names}", amount, tax if same_rate else None)
    return add_up(_given(bill), replace(bill.terms, invoiced=invoiced))


def as_deducted(bill: Bill) -> Bill:
    """Once a surplus has gone back, usage that joins the period later must not find it still taken off."""
    early, taken = bill.terms.invoiced, -bill.amount_of(Kind.INVOICED)
    if early is None or taken == early.amount:
        return bill
    tax = None if early.tax is None else bill.terms.tax_for(taken)
    return replace(bill, terms=replace(bill.terms, invoiced=Invoiced(early.label, taken, tax)))


def lowered(surplus: Part) -> Bill:
    """An unpaid threshold invoice without its surplus."""
    bill = surplus.invoice.bill
    whole = bill.listed + (bill.terms.invoiced.amount if bill.terms.invoiced else 0)
    tax = bill.terms.tax_for(whole) - (bill.tax_amount - surplus.tax)
    invoiced = Invoiced("Already invoiced, or no longer owed", whole - bill.listed + surplus.listed, tax)
    return add_up(_given(bill), replace(bill.terms, invoiced=invoiced))


def repayment_for(surplus: Part, reason: CreditNote.Reason) -> Repayment | None:
    """Of a settled one. Not saved. What has been refunded does not go back again."""
    left = left_of(surplus.invoice)
    lines = [share for share in left.shares.values() if share.line is not None]
    nets, taxes = [share.net for share in lines], [share.tax for share in lines]
    taken = zip(
        lines,
        spread(min(max(0, surplus.net), sum(nets)), nets),
        spread(min(surplus.tax, sum(taxes)), taxes),
        strict=True,
    )
    most = [Share(share.line, net, tax) for share, net, tax in taken]
    shares = take_from(most, min(left.amount, sum(share.gross for share in most)))
    return repayment_of(surplus.invoice, left, reason, shares) if shares else None
