"""Prorates a change of a subscription's items. Only the difference in each fixed fee is prorated.

Halfway through a term of 2 seats at 1000, going to 5 seats costs 1500, and going to 1 seat credits 500. The
subscription's proration items record which part of each fee has been charged for which time.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

import msgspec
from msgspec.structs import replace

from billing.bill import Kind, charges_after_deductions
from billing.invoicing.credit_notes import (
    allocate_credit,
    creditable_balance,
    part_of_line,
    spread_over_shares,
)
from billing.invoicing.invoices import UNPAID_STATUSES
from billing.invoicing.lines import Fee, seconds_in
from billing.models import CreditAllocation, CreditNote, Invoice, InvoiceLine
from catalog.foundation.refusals import WrongState
from catalog.pricing import cost
from subscriptions.models import Subscription
from subscriptions.proration_items import ProrationItem


@dataclass
class Prorating:
    """The proration of one change of items, worked out on a copy of the subscription's proration items.

    Call `remember` for each fee that changes, and then `add` if it rises or `take` if it falls. Afterwards
    `covers` has the proration items for the caller to store, and `repayments` gives the credits. In these
    methods, `old` and `new` are the fee for a whole term, and a `price_id` of None is the product's base fee.
    """

    subscription: Subscription
    # When the change takes effect.
    at: datetime
    # The sequence number of the change's dated terms. It goes into the ids of the new proration items.
    step: int
    # The unused time to credit, at listed prices, by invoice and then by the index of its line.
    freed: dict[Invoice, Counter[int]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.covers, self.end = self.subscription.covers, self.subscription.term_end
        self.term_seconds = self.subscription.term.full_seconds_at(self.at)

    def _running(self, price_id: int | None) -> list[ProrationItem]:
        """Returns the price's proration items that run to the end of the term, oldest first."""
        return [cover for cover in self.covers if (cover.price_id, cover.end) == (price_id, self.end)]

    def remember(self, price_id: int | None, fee: int) -> None:
        """Records the fee that the term's own invoice line charged, if this is its first change this term."""
        if not self._running(price_id):
            self.covers.append(ProrationItem("", price_id, fee, self.at, self.end, self.term_seconds))

    def _covered(self, price_id: int | None) -> int:
        """Returns how much of the price's whole-term fee is charged for the rest of the term."""
        return sum(cover.level for cover in self._running(price_id))

    def add(
        self, price_id: int | None, old: int, new: int, description: str, *, waiting: bool
    ) -> ProrationItem | None:
        """Records a rise in a fee, and returns the proration item to charge, if there is any.

        Whatever was paid for and then given up without a credit is not charged again. With `waiting`, the
        charge joins the next renewal instead of being invoiced now.
        """
        if (level := new - max(old, self._covered(price_id))) <= 0:
            return None
        name = f"{self.step}:{price_id or 0}"
        self.covers.append(
            ProrationItem(name, price_id, level, self.at, self.end, self.term_seconds, description, waiting)
        )
        return self.covers[-1]

    def take(self, price_id: int | None, old: int, new: int) -> None:
        """Records a fall in a fee, taking it from the latest proration item first.

        Whatever was added without a charge is not credited.
        """
        rest = min(old, self._covered(price_id)) - new
        for cover in reversed(self._running(price_id)):
            if (level := min(rest, cover.level)) <= 0:
                continue
            rest, index = rest - level, self.covers.index(cover)
            self.covers[index] = replace(
                cover, level=cover.level - level, waiting=cover.waiting and level < cover.level
            )
            if not cover.waiting:
                self._free(cover, level)
            elif cover.start < self.at:
                # It has not been invoiced, so nothing is credited. The time up to now is still to be charged.
                self.covers.append(replace(cover, id=f"{cover.id}/{self.step}", level=level, end=self.at))

    def _free(self, cover: ProrationItem, level: int) -> None:
        """Adds to `freed` the unused time on `level` of an invoiced proration item.

        The credit is a share of what the invoice line cost after any coupon, rounded down. Raises
        `WrongState` if that invoice is unpaid.
        """
        lines = InvoiceLine.objects.filter(
            invoice__subscription=self.subscription, kind=Kind.FEE, price=cover.price_id, period_end=self.end
        ).exclude(invoice__status=Invoice.Status.VOID)
        lines = lines.filter(basis__id=cover.id) if cover.id else lines.exclude(basis__has_key="id")
        line = lines.select_related("invoice").last()
        if line is None or not (line.amount and line.period_start):
            return
        invoice, fee = line.invoice, msgspec.convert(line.basis, Fee)
        if invoice.status in UNPAID_STATUSES:
            raise WrongState(
                f"invoice {invoice} must be paid before any of it can be credited; or do not prorate"
            )
        index = invoice.lines.filter(pk__lt=line.pk).count()
        whole = cost(fee.tariff, Decimal(fee.quantity)).amount * seconds_in((line.period_start, self.end))
        unused = level * seconds_in((max(self.at, line.period_start), self.end))
        self.freed.setdefault(invoice, Counter())[index] += (
            charges_after_deductions(invoice.bill.lines)[index] * unused // whole
        )

    def repayments(self) -> list[CreditAllocation]:
        """Returns an unsaved credit allocation for each invoice that has unused time, oldest first."""
        repayments = []
        for invoice in sorted(self.freed, key=lambda invoice: invoice.pk):
            left = creditable_balance(invoice)
            most = [
                part_of_line(left.shares[index], listed, invoice.terms)
                for index, listed in sorted(self.freed[invoice].items())
            ]
            if shares := spread_over_shares(most, min(sum(share.gross for share in most), left.amount)):
                repayments.append(allocate_credit(invoice, left, CreditNote.Reason.UNUSED_TIME, shares))
        return repayments
