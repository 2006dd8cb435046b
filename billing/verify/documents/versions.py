"""An invoice that was due, and the stored versions of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from billing.verify.basics.findings import Report
from billing.verify.basics.history import History, held_at
from billing.verify.basics.lines import Line, Terms, check_figures, less_early, with_commitment_and_discount
from billing.verify.basics.moves import Span
from billing.verify.basics.records import Row
from billing.verify.basics.reliefs import is_reverse_charged


def versions_of(invoice: Row) -> list[Row]:
    versions = [invoice]
    while versions[-1].replacements:
        versions.append(versions[-1].replacements[0])
    return versions


@dataclass(frozen=True)
class Parties:
    customer: Row
    subscription: Row
    history: History
    report: Report


class Standing:
    def __init__(
        self,
        parties: Parties,
        kind: str,
        span: Span | None,
        versions: list[Row],
        fees: list[Line],
        terms: Terms,
    ) -> None:
        self.parties, self.kind, self.span, self.fees, self.terms = parties, kind, span, fees, terms
        # The stored ones that have not been looked at, oldest first.
        self.versions = list(versions)
        self.last = versions[-1] if versions else None
        self.place: Sequence[str] = ()
        # What the latest version should say.
        self.lines: list[Line] = []
        self.deducts = False

    def with_usage(self, usage: list[Line]) -> list[Line]:
        one_offs = [line for line in self.fees if line.kind == "ONE_OFF"]
        given = [*(line for line in self.fees if line.kind != "ONE_OFF"), *usage, *one_offs]
        return less_early(with_commitment_and_discount(given, self.terms), self.terms, shown=self.deducts)

    def tax_anew(self, step: int, checkout: Row | None = None) -> None:
        """A checkout's invoice is taxed as it was when it was priced."""
        customer, history = self.parties.customer, self.parties.history
        own, theirs = (
            held_at(self.parties.subscription.terms, step) or {},
            held_at(customer.places, step) or {},
        )
        self.place = own.get("place") or theirs.get("place") or ["", ""]
        priced_at, proved = step, not own.get("unproved")
        if checkout:
            priced_at, proved = checkout.step or step, checkout.vouched
        # Dated terms hold no tax id, so the printed one is taken.
        tax_id = self.versions[0].buyer_fields.get("tax_id", "") if self.versions else ""
        if proved and (held_at(customer.places, priced_at) or {}).get("exempt"):
            rate, treatment = Fraction(0), "EXEMPT"
        elif is_reverse_charged(history.settings(priced_at), self.place[0].upper(), tax_id):
            rate, treatment = Fraction(0), "REVERSE_CHARGE"
        else:
            rate = history.tax_rate(self.place, priced_at)
            treatment = "STANDARD" if rate else "NONE"
        early_tax = self.terms.early_tax if rate == self.terms.tax_rate else None
        inclusive = self.parties.subscription.terms[0].facts.get("tax_inclusive", False)
        self.terms = replace(
            self.terms, tax_rate=rate, early_tax=early_tax, treatment=treatment, inclusive=inclusive
        )

    def check_next(self) -> Row:
        invoice, customer, subscription = (
            self.versions.pop(0),
            self.parties.customer,
            self.parties.subscription,
        )
        report, address = self.parties.report.on_invoice(invoice), invoice.buyer_fields.get("address", {})
        report.check("its kind", invoice.kind, self.kind)
        if self.span:
            report.check("its period", (invoice.period_start, invoice.period_end), self.span)
        report.check("being its subscription's customer's", invoice.customer_id == customer.id, True)
        if invoice.step:
            prefix = self.parties.history.settings(invoice.step)["invoice_prefix"]
            report.check("its prefix", invoice.prefix, prefix)
        report.check("its currency", invoice.currency, subscription.currency)
        report.check("the currency of its terms", invoice.terms_fields["currency"], subscription.currency)
        report.check("its buyer's country", address.get("country") or None, self.place[0] or None)
        report.check("its buyer's region", address.get("region") or None, self.place[1] or None)
        check_figures(invoice, self.lines, self.terms, report)
        return invoice
