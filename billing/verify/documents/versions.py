"""Compares an expected invoice with its stored versions, which are the original and each reissue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from billing.verify.foundation.findings import Report
from billing.verify.foundation.lines import (
    BillSettings,
    Line,
    check_invoice_amounts,
    with_commitment_and_discount,
    with_threshold_deduction,
)
from billing.verify.foundation.records import Record
from billing.verify.foundation.store_history import StoreHistory, facts_at
from billing.verify.foundation.tax_exemptions import is_reverse_charged
from billing.verify.foundation.timeline_entries import Span


def versions_of(invoice: Record) -> list[Record]:
    """Returns the invoice followed by each of its reissues, in order."""
    versions = [invoice]
    while versions[-1].replacements:
        versions.append(versions[-1].replacements[0])
    return versions


@dataclass(frozen=True)
class InvoiceContext:
    """The customer, subscription, store history and report that the checks of an invoice share."""

    customer: Record
    subscription: Record
    history: StoreHistory
    report: Report


class InvoiceVersions:
    """The stored versions of one invoice, and what the next version should say.

    The caller updates `terms` and `lines` as the timeline goes on, and calls `check_next_version` each time
    that a version should have been issued.
    """

    def __init__(
        self,
        parties: InvoiceContext,
        kind: str,
        span: Span | None,
        versions: list[Record],
        fees: list[Line],
        terms: BillSettings,
    ) -> None:
        self.parties, self.kind, self.span, self.fees, self.terms = parties, kind, span, fees, terms
        # The stored versions that have not been checked yet, oldest first.
        self.versions = list(versions)
        # The newest stored version, whether checked or not.
        self.last = versions[-1] if versions else None
        # The buyer's [country, region], which decides the tax.
        self.place: Sequence[str] = ()
        # The lines that the current version should have.
        self.lines: list[Line] = []
        # True if the invoice has a line that deducts earlier threshold invoices.
        self.deducts = False

    def lines_with_usage(self, usage: list[Line]) -> list[Line]:
        """Returns all the lines that the invoice would have with these usage lines, in their order on a bill."""
        one_offs = [line for line in self.fees if line.kind == "ONE_OFF"]
        given = [*(line for line in self.fees if line.kind != "ONE_OFF"), *usage, *one_offs]
        return with_threshold_deduction(
            with_commitment_and_discount(given, self.terms), self.terms, shown=self.deducts
        )

    def determine_tax(self, step: int, checkout: Record | None = None) -> None:
        """Sets the buyer's place, and the tax in `terms`, to what applied at sequence number `step`.

        The invoice of a checkout is taxed as of the time when the checkout was priced.
        """
        customer, history = self.parties.customer, self.parties.history
        subscription_terms = facts_at(self.parties.subscription.terms, step) or {}
        customer_terms = facts_at(customer.places, step) or {}
        self.place = subscription_terms.get("place") or customer_terms.get("place") or ["", ""]
        priced_at, email_verified = step, not subscription_terms.get("unproved")
        if checkout:
            priced_at, email_verified = checkout.step or step, checkout.vouched
        # The dated terms have no tax id, so the one printed on the invoice is trusted.
        tax_id = self.versions[0].buyer_fields.get("tax_id", "") if self.versions else ""
        # A buyer whose email is unverified does not get the customer's exemption.
        if email_verified and (facts_at(customer.places, priced_at) or {}).get("exempt"):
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

    def check_next_version(self) -> Record:
        """Compares the oldest unchecked version with the expected lines and bill settings, and returns it."""
        invoice = self.versions.pop(0)
        customer, subscription = self.parties.customer, self.parties.subscription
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
        check_invoice_amounts(invoice, self.lines, self.terms, report)
        return invoice
