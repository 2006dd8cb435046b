"""Money that came in or went out, in the order in which it was recorded."""

import heapq
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from django.db.models import FilteredRelation, OuterRef, Q, Subquery, Sum
from django.db.models.functions import Coalesce

from billing.models import CreditNote, Invoice, LedgerEntry, Loss
from billing.models.invoices import note_reference, reference
from billing.reports.paging import by_time
from catalog.foundation.fields import derived_id
from catalog.stores.models import Store

LOSS = "BEYOND_PAYMENT"


class Movement(NamedTuple):
    at: datetime
    id: str
    kind: str
    # Negative where it went out.
    amount: int
    currency: str
    invoice_id: str
    invoice: str
    credit_note: str
    customer_id: str
    gateway: str
    gateway_reference: str


_OF_INVOICE = ("public_id", "prefix", "number", "currency", "customer__public_id")


def _payments(store: Store, start: datetime, end: datetime) -> Iterator[Movement]:
    paid = FilteredRelation("attempts", condition=Q(attempts__status="SUCCEEDED"))
    invoices = Invoice.objects.filter(store=store).annotate(paid=paid).filter(paid__amount__gt=0)
    payment = ("paid__public_id", "paid__amount", "paid__gateway", "paid__reference", "paid__choice")
    for row in by_time(invoices, "paid_at", start, end, *_OF_INVOICE, *payment):
        _, at, invoice_id, prefix, number, currency, customer_id, pk, amount, gateway, theirs, typed = row
        invoice, theirs = reference(prefix, number), typed if gateway == "manual" else theirs
        yield Movement(
            at, pk, "PAYMENT", amount, currency, invoice_id, invoice, "", customer_id, gateway, theirs
        )


def _returns(store: Store, start: datetime, end: datetime) -> Iterator[Movement]:
    """What a credit note has not given back as credit, it has given back in money."""
    given = (
        LedgerEntry.objects.filter(credit_note=OuterRef("pk"))
        .values("credit_note")
        .annotate(sum=Sum("amount"))
    )
    notes = (
        CreditNote.objects.filter(store=store)
        .exclude(reason__in=CreditNote.VOIDING)
        .annotate(
            given=Subquery(given.values("sum")),
            its_id=Coalesce("refund__public_id", "public_id"),
            paid=FilteredRelation("invoice__attempts", condition=Q(invoice__attempts__status="SUCCEEDED")),
            theirs=Coalesce("refund__reference", "repayment__dispute__reference"),
        )
    )
    of_note = ("its_id", "number", "reason", "amount", "given", "paid__gateway", "theirs")
    for row in by_time(
        notes, "issued_at", start, end, *(f"invoice__{name}" for name in _OF_INVOICE), *of_note
    ):
        (
            _,
            at,
            invoice_id,
            prefix,
            number,
            currency,
            customer_id,
            pk,
            note,
            kind,
            whole,
            credit,
            gateway,
            theirs,
        ) = row
        if amount := (credit or 0) - whole:
            documents = invoice_id, reference(prefix, number), note_reference(note)
            yield Movement(
                at, pk, kind, amount, currency, *documents, customer_id, gateway or "", theirs or ""
            )


def _losses(store: Store, start: datetime, end: datetime) -> Iterator[Movement]:
    columns = (*(f"invoice__{name}" for name in _OF_INVOICE), "amount", "reference")
    for row in by_time(Loss.objects.filter(store=store), "at", start, end, *columns):
        pk, at, invoice_id, prefix, number, currency, customer_id, amount, theirs = row
        documents = invoice_id, reference(prefix, number), ""
        yield Movement(
            at, derived_id("los", pk), LOSS, -amount, currency, *documents, customer_id, "stripe", theirs
        )


def movements(store: Store, start: datetime, end: datetime) -> Iterator[Movement]:
    sources = (source(store, start, end) for source in (_payments, _returns, _losses))
    return heapq.merge(*sources, key=lambda movement: movement.at)
