"""What billing stores: documents, payments and the ledger."""

from billing.models.invoices import CreditNote, Invoice, InvoiceLine, Numbering, TaxRate, WriteOff
from billing.models.ledger import LedgerEntry
from billing.models.payments import Attempt, Checkout, Dispute, Refund, SandboxCharge, StripeAccount

__all__ = [
    "Attempt",
    "Checkout",
    "CreditNote",
    "Dispute",
    "Invoice",
    "InvoiceLine",
    "LedgerEntry",
    "Numbering",
    "Refund",
    "SandboxCharge",
    "StripeAccount",
    "TaxRate",
    "WriteOff",
]
