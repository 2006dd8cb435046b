"""Credits and carried amounts: what each invoice should have drawn, and each ledger entry's cause."""

from collections import Counter

from billing.verify.basics.arithmetic import nearest
from billing.verify.basics.findings import Report
from billing.verify.basics.lines import Terms
from billing.verify.basics.moves import moment
from billing.verify.basics.records import Row
from billing.verify.money.repayments import amount_of, soonest_first

LARGEST_CHARGE = 99_999_999

ENTRIES = {
    "GRANT": "new credit",
    "USE": "use",
    "RETURN": "return",
    "CARRY": "amount carried on",
    "COLLECT": "amount carried in",
}

Draws = Counter[int]


def _draw(amount: int, purses: dict[int, int]) -> Draws:
    draws: Draws = Counter()
    for grant_id, left in purses.items():
        draws[grant_id] = max(0, min(left, amount - draws.total()))
    return +draws


def _used_by(invoice: Row) -> Draws:
    used: Draws = Counter()
    for entry in invoice.ledger:
        used[entry.grant_id] -= entry.amount if entry.kind == "USE" else 0
    return +used


class Ledger:
    def __init__(self, customer: Row, report: Report) -> None:
        self.customer, self.report = customer, report
        self.grants = soonest_first(customer)
        self.invoices = {invoice.id: invoice for invoice in customer.invoices}
        self.checked_out = {each.id for each in customer.subscriptions if each.checkouts}

    def _circle(self, subscription_id: int | None, step: int) -> int | None:
        """Credit stays within its circle: the customer's, or that of one subscription whose buyer was unproved."""
        rows = [
            row for each in self.customer.subscriptions if each.id == subscription_id for row in each.terms
        ]
        held = [row.facts for row in rows if row.step < step]
        return subscription_id if held and held[-1].get("unproved") else None

    def _left_at(self, step: int) -> tuple[Draws, set[int]]:
        """What each grant had left just before the step, and those that had been revoked."""
        left: Draws = Counter()
        earlier = [entry for entry in self.customer.ledger if (entry.step or 0) < step]
        for entry in earlier:
            left[entry.grant_id or entry.id] += entry.amount
        return left, {entry.grant_id for entry in earlier if entry.kind == "REVOKE"}

    def _purses(self, invoice: Row) -> dict[int, int]:
        """What each grant could give the invoice as it was issued."""
        left, revoked = self._left_at(invoice.step)
        moved = _used_by(self.invoices[invoice.replaces_id]) if invoice.replaces_id else Counter()
        purses = {}
        for grant in self.grants:
            ends = grant.expires_at
            lasts = (
                not ends
                or ends > invoice.issued_at
                or (invoice.kind == "RENEWAL" and ends >= invoice.period_end)
            )
            source = self.invoices.get(grant.invoice_id)
            its_circle = self._circle(source.subscription_id if source else None, invoice.step)
            if grant.currency == invoice.currency and its_circle == self._circle(
                invoice.subscription_id, invoice.step
            ):
                purses[grant.id] = left[grant.id] if lasts and grant.id not in revoked else moved[grant.id]
        return purses

    def _draws(self, invoice: Row, report: Report) -> Draws:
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
                    report.differs(f"its use of the expired grant {grant.public_id}", used[grant.id], 0)
            return used
        last = invoice
        while last.replacements:
            last = last.replacements[0]
        checkout = invoice.kind == "SIGNUP" and invoice.subscription_id in self.checked_out
        payable = 0 if checkout or invoice.total > LARGEST_CHARGE else invoice.total
        unused = min(payable, sum(amount_of(each) for each in last.unused_time if each.step))
        draws = _draw(payable - unused, self._purses(invoice))
        report.check("the credit applied", invoice.credit_applied, unused + draws.total())
        for repayment in invoice.unused_time:
            report.check("the unused time applied", repayment.applied, unused)
            if repayment.state == "DONE" and repayment.step:
                new = [grant for grant in self.grants if grant.credit_note_id == repayment.credit_note_id]
                draws += _draw(
                    unused, dict(repayment.from_grants) | {grant.id: grant.amount for grant in new}
                )
        return draws

    def _check_invoice(self, invoice: Row) -> None:
        report = self.report.on_invoice(invoice)
        if invoice.step:
            theirs = [
                entry for entry in self.customer.ledger if entry.subscription_id == invoice.subscription_id
            ]
            carried = -sum(entry.amount for entry in theirs if (entry.step or 0) < invoice.step)
            report.check("the amount carried in", invoice.carried_amount, carried)

        due: Counter[tuple[str, int | None]] = Counter({("COLLECT", None): invoice.carried_amount})
        void = invoice.status == "VOID"
        for grant_id, amount in self._draws(invoice, report).items():
            due["USE", grant_id] -= amount
            due["RETURN", grant_id] += amount if void else 0
        if void or invoice.status == "CARRIED":
            due["CARRY", None] -= invoice.carried_amount if void else invoice.total - invoice.credit_applied
        due["CARRY", None] -= invoice.carried_on
        sent = {refund.repayment_id: refund.amount - refund.uncovered for refund in invoice.refunds}
        for repayment in invoice.repayments:
            if repayment.state == "DONE" and repayment.credit_note_id:
                in_money = (
                    0
                    if repayment.reason in ("UNUSED_TIME", "VOIDED_EVENTS", "SURPLUS")
                    else repayment.from_payment
                )
                due["GRANT", None] += amount_of(repayment) - sent.get(repayment.id, in_money)
                for grant_id, amount in repayment.from_grants:
                    due["RETURN", grant_id] += amount
                    due["GRANT", None] -= amount
        # Before terms were dated, a change's surplus was a line of its invoice.
        if surplus := sum(line.amount for line in invoice.lines if line.kind == "TO_BALANCE"):
            due["GRANT", None] += surplus + nearest(surplus * Terms.on(invoice).tax_rate)

        says: Counter[tuple[str, int | None]] = Counter()
        for entry in invoice.ledger:
            says[entry.kind, entry.grant_id] += entry.amount
            report.check(f"the currency of ledger entry {entry.public_id}", entry.currency, invoice.currency)
        names = {grant.id: f" of grant {grant.public_id}" for grant in self.grants}
        for kind, of in sorted({*says, *due}, key=str):
            report.check(
                f"the ledger's {ENTRIES.get(kind, kind)}{names.get(of, '')}", says[kind, of], due[kind, of]
            )

    def _check_grants(self) -> None:
        granted = {row.facts["id"]: row.facts for row in self.customer.grants}
        moved: Draws = Counter()
        for entry in self.customer.ledger:
            moved[entry.grant_id] += entry.amount
        for grant in self.grants:
            report = self.report.on(f"grant {grant.public_id}")
            if facts := granted.pop(grant.id, None):
                given = (
                    facts["amount"],
                    facts["currency"],
                    facts["expires_at"] and moment(facts["expires_at"]),
                )
                report.check(
                    "its amount, currency and expiry", (grant.amount, grant.currency, grant.expires_at), given
                )
            elif grant.invoice_id:
                report.check("its expiry", grant.expires_at, None)
            else:
                report.differs("the grant", grant.amount, "none: nobody granted it")
            if not 0 <= grant.amount + moved[grant.id] <= grant.amount:
                report.differs(
                    "what is left of it", grant.amount + moved[grant.id], f"from 0 to {grant.amount}"
                )
        for facts in granted.values():
            self.report.on("the ledger").differs("a grant", "missing", facts["amount"])

    def check(self) -> None:
        for invoice in self.customer.invoices:
            self._check_invoice(invoice)
        self._check_grants()
        ended = {each.id for each in self.customer.subscriptions if each.status == "CANCELLED"}
        for entry in self.customer.ledger:
            if entry.kind == "REVOKE":
                self.report.on(f"ledger entry {entry.public_id}", entry.at).check(
                    "what it revokes", -entry.amount, self._left_at(entry.step)[0][entry.grant_id]
                )
            excused = entry.kind in ("GRANT", "REVOKE") or (
                entry.kind == "WRITE_OFF" and entry.subscription_id in ended
            )
            if entry.invoice_id not in self.invoices and not excused:
                self.report.on(f"ledger entry {entry.public_id}", entry.at).differs(
                    "its invoice", None, "one of the customer's"
                )
        for subscription in self.customer.subscriptions:
            carried = -sum(
                entry.amount for entry in self.customer.ledger if entry.subscription_id == subscription.id
            )
            if carried < 0 or (carried and subscription.id in ended):
                self.report.on(f"subscription {subscription.public_id}").differs(
                    "its carried amount", carried, 0
                )
