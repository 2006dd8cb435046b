"""The arithmetic of credit allocations, and the check of the unused time that a change of plan credits.

A credit allocation records what a refund, a lost dispute or a credit takes from a settled invoice. Its
`share_fields` have an [index, net, tax] for each line, where the index None is the amount carried in from
earlier invoices. Its `from_payment` and `from_grants` say what had paid for that amount.
"""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction

from billing.verify.foundation.arithmetic import round_half_up, seconds_between, spread_in_proportion
from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import (
    DISCOUNTABLE_KINDS,
    BillSettings,
    Line,
    amounts_after_deductions,
    net_and_tax_by_line,
)
from billing.verify.foundation.records import Record

# The expiry by which a grant that never expires is sorted.
NEVER = datetime.max.replace(tzinfo=UTC)
# The statuses of an invoice that can be credited.
SETTLED = ("PAID", "CARRIED")


def allocation_total(repayment: Record) -> int:
    """Returns a credit allocation's amount, with tax."""
    return sum(net + tax for _, net, tax in repayment.share_fields)


def grants_by_expiry(customer: Record) -> list[Record]:
    """Returns the customer's grants in the order in which they are used: the soonest to expire first."""
    grants = [entry for entry in customer.ledger if entry.kind == "GRANT"]
    return sorted(grants, key=lambda grant: (grant.expires_at or NEVER, grant.id))


class InvoiceRemainder:
    """What is left to refund or credit of a settled invoice, by line and by what paid for it.

    With `step`, this is the remainder just before that sequence number. Without it, it is the remainder now.
    """

    def __init__(self, invoice: Record, customer: Record, step: int | None = None) -> None:
        # What is left of each line and of its tax, by line index.
        self.net, self.tax = net_and_tax_by_line(
            invoice.lines, BillSettings.stated_on(invoice), invoice.tax_amount
        )
        # Each line's net amount, and the total tax, as they were invoiced.
        self.paid_for = dict(self.net)
        self.tax_paid = sum(self.tax.values())
        # The amount carried in has no tax here, since it was taxed on its own invoice.
        self.net[None], self.tax[None] = invoice.carried_amount, 0

        used: Counter[int] = Counter()
        for entry in invoice.ledger:
            if entry.kind == "USE":
                used[entry.grant_id] -= entry.amount
        # What is left of the card payment or transfer, and of each grant's contribution, by grant id.
        self.payment: int = 0
        if invoice.status == "PAID":
            self.payment = invoice.total - invoice.credit_applied - invoice.carried_on
        self.grants = {grant.id: used[grant.id] for grant in grants_by_expiry(customer) if used[grant.id]}
        # What is left of a third source, which only undated invoices have: a negative line of unused time.
        self.netted: int = sum(self.net.values()) + self.tax_paid - invoice.total

        # An allocation reserves its amount from when it is made until it is dropped, if it ever is.
        for allocation in invoice.repayments:
            if step is None:
                in_force = allocation.state != "DROPPED"
            else:
                was_made = (allocation.step or 0) < step
                in_force = was_made and (not allocation.dropped_step or step < allocation.dropped_step)
            if in_force:
                self._subtract(allocation)

    def _subtract(self, allocation: Record) -> None:
        for index, net, tax in allocation.share_fields:
            self.net[index] -= net
            self.tax[index] -= tax
        self.payment -= allocation.from_payment
        # Whatever came from neither the payment nor a grant came from `netted`.
        self.netted -= allocation_total(allocation) - allocation.from_payment
        for grant_id, amount in allocation.from_grants:
            self.grants[grant_id] = self.grants.get(grant_id, 0) - amount
            self.netted += amount

    @property
    def creditable_amount(self) -> int:
        """Returns what is left of everything that paid the invoice, which is the most that can be credited."""
        return self.payment + sum(self.grants.values()) + self.netted

    def net_and_tax_to_credit(self, index: int, worth: int, terms: BillSettings) -> tuple[int, int]:
        """Returns the net amount and the tax to credit for `worth` of a line, measured at listed prices.

        Neither is more than the line has left. At 19% on top of the price, 4,000 gives (4000, 760).
        """
        net_left, tax_left = self.net[index], self.tax[index]
        if worth >= net_left + terms.included_tax(tax_left):
            return net_left, tax_left
        # If prices include tax, the tax must be large enough to keep the net amount within what is left.
        tax = max(min(tax_left, terms.tax(worth)), terms.included_tax(worth - net_left))
        return worth - terms.included_tax(tax), tax

    def split_by_source(self, amount: int, *, payment_first: bool) -> tuple[int, list[list[int]]]:
        """Returns how much of `amount` comes from the payment, and a [grant id, amount] for each grant.

        A refund uses up the payment first. A credit is spread over all the sources in proportion. If a card
        paid 600 and a grant 400, a refund of 500 is all from the card, and a credit of 500 is 300 and 200.
        """
        taken_first = min(amount, self.payment) if payment_first else 0
        weights = [0 if payment_first else self.payment, *self.grants.values(), self.netted]
        from_payment, *from_grants, _ = spread_in_proportion(amount - taken_first, weights)
        return taken_first + from_payment, [
            [grant_id, share] for grant_id, share in zip(self.grants, from_grants, strict=True) if share
        ]


def split_over_lines(
    amount: int, net: dict[int | None, int], tax: dict[int | None, int]
) -> list[list[int | None]]:
    """Splits an amount that includes tax over some lines, and returns an [index, net, tax] for each share.

    `net` and `tax` are what each line can give. The amount's tax is in the same proportion as theirs, rounded
    half up. The tax and the rest are then each spread over the lines. Taking 595 from a line of 1,000 with
    190 of tax gives 500 and 95.
    """
    available = sum(net.values()) + sum(tax.values())
    its_tax = round_half_up(Fraction(amount * sum(tax.values()), available)) if available else 0
    nets = spread_in_proportion(amount - its_tax, list(net.values()))
    taxes = spread_in_proportion(its_tax, list(tax.values()))
    return [
        [index, net_share, tax_share]
        for index, net_share, tax_share in zip(net, nets, taxes, strict=True)
        if net_share or tax_share
    ]


def check_allocation(
    repayment: Record, shares: list[list[int | None]], sources: tuple[int, list[list[int]]], report: Report
) -> None:
    """Compares a stored credit allocation with its expected shares of the lines and its expected sources."""
    report.check("what it takes of each line, as index, amount and tax,", repayment.share_fields, shares)
    report.check(
        "what it takes from the payment and from each grant",
        (repayment.from_payment, repayment.from_grants),
        sources,
    )


def report_on_allocation(repayment: Record, invoice: Record, report: Report) -> Report:
    """Returns a report on the allocation's credit note, or on the allocation itself if it has none."""
    notes = [note for note in invoice.credit_notes if note.id == repayment.credit_note_id]
    pending = report.on(f"a repayment of {report.on_invoice(invoice).document}")
    return report.on_credit_note(notes[0], invoice) if notes else pending


@dataclass(frozen=True)
class PlanChange:
    """An immediate change of plan or seats, as far as its unused time depends on it."""

    at: datetime
    step: int
    # The new fee for the rest of the term, before any discount.
    new_fee: int
    # True for a change of seats, and False for a change of product.
    of_seats: bool
    # True if a percentage coupon discounts the new fee.
    discounted: bool


def _unused_value(invoice: Record, index: int, change: PlanChange) -> int:
    """Returns the value, at listed prices, of the time that a fee line has still to run at the change.

    The fee counts after a percentage discount, but before a fixed one. Half of a fee of 8,000 that had 25%
    off is worth 3,000.

    If the percentage has run out, the change must not take it back. In a change of seats, the value grows by
    that percentage of the new fee, up to the undiscounted value. In a move to a product that costs no more,
    the value is at least the new fee.
    """
    fee, percent = invoice.lines[index], BillSettings.stated_on(invoice).percent_off
    unused_share = Fraction(
        seconds_between(max(change.at, fee.period_start), fee.period_end),
        seconds_between(fee.period_start, fee.period_end),
    )
    discountable = sum(line.amount for line in invoice.lines if line.kind in DISCOUNTABLE_KINDS)
    undiscounted: int = fee.amount * unused_share // 1
    percentage_only = Line("DISCOUNT", -round_half_up(Fraction(discountable * percent, 100)))
    lines = [percentage_only if line.kind == "DISCOUNT" else line for line in invoice.lines]
    value = amounts_after_deductions(lines)[index] * unused_share // 1
    if change.discounted:
        return value
    if change.of_seats:
        return min(undiscounted, value + round_half_up(Fraction(change.new_fee * percent, 100)))
    if change.new_fee <= undiscounted:
        return max(value, change.new_fee)
    return value


def check_unused_time(
    subscription: Record, change: PlanChange, versions: list[Record], customer: Record, report: Report
) -> int:
    """Checks the unused time that a change of plan or seats credited from the running base fee.

    `versions` are the stored versions of the change's invoice. Returns the discount that this invoice should
    get, which is whatever the unused time is worth above what was paid for the whole fee line.
    """
    earlier_invoices = [
        each for each in subscription.invoices if (each.step or 0) < change.step and each.status != "VOID"
    ]
    # A base fee has no price id. A proration item for it has an "id", and does not count.
    base_fees = [
        (each, index, line)
        for each in earlier_invoices
        for index, line in enumerate(each.lines)
        if line.kind == "FEE" and not (line.price_id or "id" in line.basis)
    ]
    allocations = versions[-1].unused_time if versions else []
    moved_discount = amount = 0
    if base_fees:
        invoice, index, fee = base_fees[-1]
        if fee.amount and fee.period_end and change.at < fee.period_end:
            remainder, value = (
                InvoiceRemainder(invoice, customer, change.step),
                _unused_value(invoice, index, change),
            )
            moved_discount = max(0, value - amounts_after_deductions(invoice.lines)[index])
            net, tax = remainder.net_and_tax_to_credit(index, value, BillSettings.stated_on(invoice))
            amount = min(net + tax, remainder.creditable_amount)
            for allocation in allocations:
                on_allocation = report_on_allocation(allocation, invoice, report)
                on_allocation.check(
                    "being of the invoice with the running fee", allocation.invoice_id == invoice.id, True
                )
                check_allocation(
                    allocation,
                    split_over_lines(amount, {index: net}, {index: tax}),
                    remainder.split_by_source(amount, payment_first=False),
                    on_allocation,
                )
    if versions:
        report.on_invoice(versions[-1]).check(
            "the unused time of its change", sum(map(allocation_total, allocations)), amount
        )
    return moved_discount
