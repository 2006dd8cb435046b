"""What billing stores: documents, payments and the ledger."""

from billing.models.audits import Difference
from billing.models.gateways import Mismatch, StripeAccount, Trouble
from billing.models.invoices import CreditNote, Invoice, InvoiceLine, Numbering, TaxRate, WriteOff
from billing.models.ledger import LedgerEntry
from billing.models.one_offs import OneOff
from billing.models.payments import (
    Attempt,
    Checkout,
    Dispute,
    Loss,
    Refund,
    SandboxCharge,
    SandboxRefund,
)
from billing.models.repayments import Repayment, Share

__all__ = [
    "Attempt",
    "Checkout",
    "CreditNote",
    "Difference",
    "Dispute",
    "Invoice",
    "InvoiceLine",
    "LedgerEntry",
    "Loss",
    "Mismatch",
    "Numbering",
    "OneOff",
    "Refund",
    "Repayment",
    "SandboxCharge",
    "SandboxRefund",
    "Share",
    "StripeAccount",
    "TaxRate",
    "Trouble",
    "WriteOff",
]
