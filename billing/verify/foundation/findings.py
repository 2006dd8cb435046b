"""Findings, which are the differences that the auditor reports, and the `Report` that collects them."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal, localcontext
from fractions import Fraction

from billing.verify.foundation.records import Record


@dataclass(frozen=True)
class Finding:
    """One difference between what is stored and what the auditor expects."""

    # The customer's public id, or None for a finding about the store as a whole.
    customer: str | None
    document: str
    # The figure that differs, such as "its tax", with its stored value and its expected value.
    what: str
    says: str
    should: str
    # The document's date, if it has one.
    at: datetime | None = None

    @property
    def text(self) -> str:
        return f"{self.what} is {self.says}, but should be {self.should}"

    def __str__(self) -> str:
        whose = f"customer {self.customer}: " if self.customer else ""
        return f"{whose}{self.document}: {self.text}"


def format_value(value: object) -> str:
    """Formats a value for the text of a finding."""
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, Fraction | Decimal):
        exact = Fraction(value)
        with localcontext(prec=100):
            return format(Decimal(exact.numerator) / exact.denominator, "f")
    if isinstance(value, dict):
        pairs = [f"{name} {format_value(each)}" for name, each in value.items()]
        return f"({', '.join(pairs)})" if pairs else "none"
    if isinstance(value, list | tuple):
        return f"({', '.join(map(format_value, value))})" if value else "none"
    return str(value)


@dataclass(frozen=True)
class Report:
    """Collects findings, and labels each with a customer and a document.

    `on` and the `on_*` methods return a report for another document, which adds to the same list of findings.
    """

    customer: str | None
    document: str
    at: datetime | None = None
    findings: list[Finding] = field(default_factory=list)

    def on(self, document: str, at: datetime | None = None) -> "Report":
        return replace(self, document=document, at=at)

    def on_invoice(self, invoice: Record, at: datetime | None = None) -> "Report":
        number = str(invoice.number).zfill(6 if invoice.prefix == "INV-" else 0)
        return self.on(f"invoice {invoice.prefix}{number} ({invoice.public_id})", at or invoice.issued_at)

    def on_credit_note(self, note: Record, invoice: Record) -> "Report":
        return self.on(
            f"credit note CN-{note.number:06} of {self.on_invoice(invoice).document}", note.issued_at
        )

    def on_period(self, subscription: Record, number: int, end: datetime | None = None) -> "Report":
        return self.on(f"subscription {subscription.public_id}, period {number}", end)

    def add_difference(self, what: str, says: object, should: object) -> None:
        """Records the finding "`what` is `says`, but should be `should`"."""
        self.findings.append(
            Finding(self.customer, self.document, what, format_value(says), format_value(should), self.at)
        )

    def check(self, what: str, says: object, should: object) -> None:
        """Records a finding if the stored value `says` is not the expected value `should`."""
        if says != should:
            self.add_difference(what, says, should)
