"""Lists the money that came into a store or went out of it, for the payments export and the journal."""

import heapq
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from django.db.models import FilteredRelation, OuterRef, Q, Subquery, Sum
from django.db.models.functions import Coalesce

from billing.models import CreditNote, Invoice, LedgerEntry, Loss
from billing.models.invoices import format_credit_note_reference, format_invoice_reference
from billing.reports.paging import iterate_by_time
from catalog.foundation.database.fields import derived_id
from catalog.stores.models import Store

# The kind of movement for a `Loss`: money that Stripe returned beyond what was left of the payment.
BEYOND_PAYMENT = "BEYOND_PAYMENT"


class CashMovement(NamedTuple):
    """One movement of money. It is also a row of the payments export, so the order of the fields matters."""

    at: datetime
    # The public id of the payment, the refund or the loss, or else of the credit note.
    id: str
    # "PAYMENT", "BEYOND_PAYMENT", or the reason of a credit note, such as "REFUND" or "CHARGEBACK".
    kind: str
    # In minor units. Negative if the money went out.
    amount: int
    currency: str
    invoice_id: str
    # The printed references, such as "INV-000042" and "CN-000007". `credit_note` is empty if there is none.
    invoice: str
    credit_note: str
    customer_id: str
    gateway: str
    # The gateway's id for the movement, or the reference that an operator gave for a manual payment.
    gateway_reference: str


_INVOICE_COLUMNS = ("public_id", "prefix", "number", "currency", "customer__public_id")


def _payments(store: Store, start: datetime, end: datetime) -> Iterator[CashMovement]:
    paid = FilteredRelation("attempts", condition=Q(attempts__status="SUCCEEDED"))
    invoices = Invoice.objects.filter(store=store).annotate(paid=paid).filter(paid__amount__gt=0)
    payment = ("paid__public_id", "paid__amount", "paid__gateway", "paid__reference", "paid__choice")
    for row in iterate_by_time(invoices, "paid_at", start, end, *_INVOICE_COLUMNS, *payment):
        _, at, invoice_id, prefix, number, currency, customer_id, *attempt = row
        payment_id, amount, gateway, gateway_reference, manual_reference = attempt
        yield CashMovement(
            at=at,
            id=payment_id,
            kind="PAYMENT",
            amount=amount,
            currency=currency,
            invoice_id=invoice_id,
            invoice=format_invoice_reference(prefix, number),
            credit_note="",
            customer_id=customer_id,
            gateway=gateway,
            gateway_reference=manual_reference if gateway == "manual" else gateway_reference,
        )


def _money_returned(store: Store, start: datetime, end: datetime) -> Iterator[CashMovement]:
    """Yields the money that credit notes returned to customers.

    Whatever part of a credit note did not go to account credit was returned as money. A refund of 1000 that
    puts 300 back into account credit is a movement of -700. A reversal has a negative amount, so its movement
    is positive. A credit note that voids an invoice moves no money.
    """
    ledger_sum = (
        LedgerEntry.objects.filter(credit_note=OuterRef("pk"))
        .values("credit_note")
        .annotate(sum=Sum("amount"))
    )
    notes = (
        CreditNote.objects.filter(store=store)
        .exclude(reason__in=CreditNote.VOIDING)
        .annotate(
            account_credit=Subquery(ledger_sum.values("sum")),
            movement_id=Coalesce("refund__public_id", "public_id"),
            paid=FilteredRelation("invoice__attempts", condition=Q(invoice__attempts__status="SUCCEEDED")),
            external_id=Coalesce("refund__reference", "repayment__dispute__reference"),
        )
    )
    columns = (
        *(f"invoice__{name}" for name in _INVOICE_COLUMNS),
        *("movement_id", "number", "reason", "amount", "account_credit", "paid__gateway", "external_id"),
    )
    for row in iterate_by_time(notes, "issued_at", start, end, *columns):
        _, at, invoice_id, prefix, number, currency, customer_id, *note = row
        movement_id, note_number, reason, note_amount, account_credit, gateway, gateway_reference = note
        returned = note_amount - (account_credit or 0)
        if returned:
            yield CashMovement(
                at=at,
                id=movement_id,
                kind=reason,
                amount=-returned,
                currency=currency,
                invoice_id=invoice_id,
                invoice=format_invoice_reference(prefix, number),
                credit_note=format_credit_note_reference(note_number),
                customer_id=customer_id,
                gateway=gateway or "",
                gateway_reference=gateway_reference or "",
            )


def _losses(store: Store, start: datetime, end: datetime) -> Iterator[CashMovement]:
    columns = (*(f"invoice__{name}" for name in _INVOICE_COLUMNS), "amount", "reference")
    for row in iterate_by_time(Loss.objects.filter(store=store), "at", start, end, *columns):
        pk, at, invoice_id, prefix, number, currency, customer_id, amount, gateway_reference = row
        yield CashMovement(
            at=at,
            id=derived_id("los", pk),
            kind=BEYOND_PAYMENT,
            amount=-amount,
            currency=currency,
            invoice_id=invoice_id,
            invoice=format_invoice_reference(prefix, number),
            credit_note="",
            customer_id=customer_id,
            gateway="stripe",
            gateway_reference=gateway_reference,
        )


def cash_movements(store: Store, start: datetime, end: datetime) -> Iterator[CashMovement]:
    """Returns the movements that were recorded from `start` until just before `end`, oldest first."""
    sources = (source(store, start, end) for source in (_payments, _money_returned, _losses))
    return heapq.merge(*sources, key=lambda movement: movement.at)
