"""Checks account credit and carried amounts: what each invoice drew, and that each ledger entry has a cause.

A positive ledger entry is in the customer's favour.
"""

from collections import Counter

from billing.verify.foundation.arithmetic import round_half_up
from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import BillSettings
from billing.verify.foundation.records import Record
from billing.verify.foundation.timeline_entries import parse_time
from billing.verify.money.credit_allocations import allocation_total, grants_by_expiry

# An invoice above this total is over the limit (HELD). It is not charged, and draws no account credit.
LARGEST_CHARGE = 99_999_999

# The words for each kind of ledger entry in a finding.
ENTRY_LABELS = {
    "GRANT": "new credit",
    "USE": "use",
    "RETURN": "return",
    "CARRY": "amount carried on",
    "COLLECT": "amount carried in",
}

# Amounts by grant id.
AmountsByGrant = Counter[int]


def _draw(amount: int, available: dict[int, int]) -> AmountsByGrant:
    """Draws `amount` from the grants in order, as far as they reach, and returns what each one gives."""
    draws: AmountsByGrant = Counter()
    for grant_id, left in available.items():
        draws[grant_id] = max(0, min(left, amount - draws.total()))
    return +draws  # The unary plus drops the grants that give nothing.


def _used_by(invoice: Record) -> AmountsByGrant:
    """Returns what the ledger says the invoice drew from each grant."""
    used: AmountsByGrant = Counter()
    for entry in invoice.ledger:
        used[entry.grant_id] -= entry.amount if entry.kind == "USE" else 0
    return +used


class LedgerChecker:
    """Checks one customer's ledger against their invoices, credit allocations and dated grants."""

    def __init__(self, customer: Record, report: Report) -> None:
        self.customer, self.report = customer, report
        self.grants = grants_by_expiry(customer)
        self.invoices = {invoice.id: invoice for invoice in customer.invoices}
        # The ids of the subscriptions that began with a checkout.
        self.checked_out = {each.id for each in customer.subscriptions if each.checkouts}

    def _credit_scope(self, subscription_id: int | None, step: int) -> int | None:
        """Returns the subscription's id if its credit was kept apart just before `step`, and otherwise None.

        A buyer whose email is unverified may not be the customer. So their subscription cannot use the
        customer's credit, and the credit that its invoices produce is not for other subscriptions.
        """
        rows = [
            row for each in self.customer.subscriptions if each.id == subscription_id for row in each.terms
        ]
        earlier = [row.facts for row in rows if row.step < step]
        return subscription_id if earlier and earlier[-1].get("unproved") else None

    def _left_at(self, step: int) -> tuple[AmountsByGrant, set[int]]:
        """Returns what each grant had left just before `step`, and the ids of the grants revoked by then."""
        left: AmountsByGrant = Counter()
        earlier = [entry for entry in self.customer.ledger if (entry.step or 0) < step]
        for entry in earlier:
            left[entry.grant_id or entry.id] += entry.amount
        return left, {entry.grant_id for entry in earlier if entry.kind == "REVOKE"}

    def _available_by_grant(self, invoice: Record) -> dict[int, int]:
        """Returns what each grant could give the invoice when it was issued, in the order of use.

        A grant that lasts to a period's end can pay that period's renewal, however late it runs. A reissue
        keeps what the replaced invoice drew, even from a grant that has since expired or been revoked.
        """
        left, revoked = self._left_at(invoice.step)
        inherited = _used_by(self.invoices[invoice.replaces_id]) if invoice.replaces_id else Counter()
        available = {}
        for grant in self.grants:
            unexpired = (
                not grant.expires_at
                or grant.expires_at > invoice.issued_at
                or (invoice.kind == "RENEWAL" and grant.expires_at >= invoice.period_end)
            )
            source = self.invoices.get(grant.invoice_id)
            grant_scope = self._credit_scope(source.subscription_id if source else None, invoice.step)
            if grant.currency != invoice.currency:
                continue
            if grant_scope == self._credit_scope(invoice.subscription_id, invoice.step):
                usable = unexpired and grant.id not in revoked
                available[grant.id] = left[grant.id] if usable else inherited[grant.id]
        return available

    def _expected_draws(self, invoice: Record, report: Report) -> AmountsByGrant:
        """Checks the invoice's `credit_applied`, and returns what the invoice should have drawn from each
        grant.

        A change's unused time pays first, and the grants pay what is left. For an undated invoice the
        ledger's own entries are trusted, except that none may use an expired grant.
        """
        if invoice.step is None:
            used = _used_by(invoice)
            report.check("the credit applied", invoice.credit_applied, used.total())
            for grant in self.grants:
                if (
                    used[grant.id]
                    and grant.expires_at
                    and grant.expires_at <= invoice.issued_at
                    and not invoice.replaces_id
                ):
                    report.add_difference(
                        f"its use of the expired grant {grant.public_id}", used[grant.id], 0
                    )
            return used
        last = invoice
        while last.replacements:
            last = last.replacements[0]
        # A checkout's first payment uses no account credit.
        checkout = invoice.kind == "SIGNUP" and invoice.subscription_id in self.checked_out
        payable = 0 if checkout or invoice.total > LARGEST_CHARGE else invoice.total
        unused = min(payable, sum(allocation_total(each) for each in last.unused_time if each.step))
        draws = _draw(payable - unused, self._available_by_grant(invoice))
        report.check("the credit applied", invoice.credit_applied, unused + draws.total())
        for allocation in invoice.unused_time:
            report.check("the unused time applied", allocation.applied, unused)
            if allocation.state == "DONE" and allocation.step:
                # Once credited, unused time returns to the grants that had paid for it, and the rest becomes
                # a new grant. The change's invoice then draws its part from those.
                new_grants = {
                    grant.id: grant.amount
                    for grant in self.grants
                    if grant.credit_note_id == allocation.credit_note_id
                }
                draws += _draw(unused, dict(allocation.from_grants) | new_grants)
        return draws

    def _check_invoice(self, invoice: Record) -> None:
        """Checks the amount carried into an invoice, and the sums of its ledger entries by kind and grant."""
        report = self.report.on_invoice(invoice)
        if invoice.step:
            entries = [
                entry for entry in self.customer.ledger if entry.subscription_id == invoice.subscription_id
            ]
            carried = -sum(entry.amount for entry in entries if (entry.step or 0) < invoice.step)
            report.check("the amount carried in", invoice.carried_amount, carried)

        should: Counter[tuple[str, int | None]] = Counter({("COLLECT", None): invoice.carried_amount})
        # Voiding an invoice returns the credit that it drew, and carries on what it had collected.
        is_void = invoice.status == "VOID"
        for grant_id, amount in self._expected_draws(invoice, report).items():
            should["USE", grant_id] -= amount
            if is_void:
                should["RETURN", grant_id] += amount
        if is_void:
            should["CARRY", None] -= invoice.carried_amount
        elif invoice.status == "CARRIED":
            should["CARRY", None] -= invoice.total - invoice.credit_applied
        should["CARRY", None] -= invoice.carried_on

        # An allocation's amount becomes a new grant, less what was paid out and what returned to old grants.
        refunded = {refund.repayment_id: refund.amount - refund.uncovered for refund in invoice.refunds}
        for allocation in invoice.repayments:
            if allocation.state == "DONE" and allocation.credit_note_id:
                if allocation.id in refunded:
                    paid_out = refunded[allocation.id]
                elif allocation.reason in ("UNUSED_TIME", "VOIDED_EVENTS", "SURPLUS"):
                    paid_out = 0
                else:
                    paid_out = allocation.from_payment
                should["GRANT", None] += allocation_total(allocation) - paid_out
                for grant_id, amount in allocation.from_grants:
                    should["RETURN", grant_id] += amount
                    should["GRANT", None] -= amount
        # On an undated invoice, unused time above the charges became account credit through a line.
        if to_balance := sum(line.amount for line in invoice.lines if line.kind == "TO_BALANCE"):
            should["GRANT", None] += to_balance + round_half_up(
                to_balance * BillSettings.stated_on(invoice).tax_rate
            )

        says: Counter[tuple[str, int | None]] = Counter()
        for entry in invoice.ledger:
            says[entry.kind, entry.grant_id] += entry.amount
            report.check(f"the currency of ledger entry {entry.public_id}", entry.currency, invoice.currency)
        names = {grant.id: f" of grant {grant.public_id}" for grant in self.grants}
        for kind, of in sorted({*says, *should}, key=str):
            report.check(
                f"the ledger's {ENTRY_LABELS.get(kind, kind)}{names.get(of, '')}",
                says[kind, of],
                should[kind, of],
            )

    def _check_grants(self) -> None:
        """Checks that each grant is in the dated terms or came from an invoice, and that its balance is in
        range.
        """
        granted = {row.facts["id"]: row.facts for row in self.customer.grants}
        moved: AmountsByGrant = Counter()
        for entry in self.customer.ledger:
            moved[entry.grant_id] += entry.amount
        for grant in self.grants:
            report = self.report.on(f"grant {grant.public_id}")
            if facts := granted.pop(grant.id, None):
                given = (
                    facts["amount"],
                    facts["currency"],
                    facts["expires_at"] and parse_time(facts["expires_at"]),
                )
                report.check(
                    "its amount, currency and expiry", (grant.amount, grant.currency, grant.expires_at), given
                )
            elif grant.invoice_id:
                report.check("its expiry", grant.expires_at, None)
            else:
                report.add_difference("the grant", grant.amount, "none: nobody granted it")
            if not 0 <= grant.amount + moved[grant.id] <= grant.amount:
                report.add_difference(
                    "what is left of it", grant.amount + moved[grant.id], f"from 0 to {grant.amount}"
                )
        for facts in granted.values():
            self.report.on("the ledger").add_difference("a grant", "missing", facts["amount"])

    def check(self) -> None:
        """Checks every invoice's entries, every grant and revocation, and each subscription's carried amount."""
        for invoice in self.customer.invoices:
            self._check_invoice(invoice)
        self._check_grants()
        ended = {each.id for each in self.customer.subscriptions if each.status == "CANCELLED"}
        for entry in self.customer.ledger:
            if entry.kind == "REVOKE":
                self.report.on(f"ledger entry {entry.public_id}", entry.at).check(
                    "what it revokes", -entry.amount, self._left_at(entry.step)[0][entry.grant_id]
                )
            needs_no_invoice = entry.kind in ("GRANT", "REVOKE") or (
                entry.kind == "WRITE_OFF" and entry.subscription_id in ended
            )
            if entry.invoice_id not in self.invoices and not needs_no_invoice:
                self.report.on(f"ledger entry {entry.public_id}", entry.at).add_difference(
                    "its invoice", None, "one of the customer's"
                )
        for subscription in self.customer.subscriptions:
            carried = -sum(
                entry.amount for entry in self.customer.ledger if entry.subscription_id == subscription.id
            )
            if carried < 0 or (carried and subscription.id in ended):
                self.report.on(f"subscription {subscription.public_id}").add_difference(
                    "its carried amount", carried, 0
                )
