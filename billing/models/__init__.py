"""The tables of billing: invoices and credit notes, payments and refunds, and the customer's ledger.

Only columns, constraints and simple derived values belong here. The rules that write these rows are in
`billing.invoicing`, `billing.payments` and the packages above them.

Amounts are whole minor units, such as cents. A `step` column is a sequence number: it puts a customer's
events, terms and documents in the order in which they happened, which timestamps cannot do.
"""

from billing.models.audits import Difference
from billing.models.credit_allocations import CreditAllocation, LineShare
from billing.models.gateways import GatewayIncident, Mismatch, StripeAccount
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

__all__ = [
    "Attempt",
    "Checkout",
    "CreditAllocation",
    "CreditNote",
    "Difference",
    "Dispute",
    "GatewayIncident",
    "Invoice",
    "InvoiceLine",
    "LedgerEntry",
    "LineShare",
    "Loss",
    "Mismatch",
    "Numbering",
    "OneOff",
    "Refund",
    "SandboxCharge",
    "SandboxRefund",
    "StripeAccount",
    "TaxRate",
    "WriteOff",
]
