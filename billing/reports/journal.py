"""The double-entry journal. It is derived, and only from facts that never change once they are written."""

import heapq
from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from django.db.models import BooleanField, ExpressionWrapper, F, OuterRef, Q, QuerySet, Subquery, Sum
from django.db.models.functions import Coalesce, Least

from billing.models import CreditNote, Invoice, LedgerEntry
from billing.models.invoices import note_reference, reference
from billing.reports.cash import LOSS, movements
from billing.reports.paging import by_time
from catalog.foundation.fields import AmountField
from catalog.stores.models import Store

Kind = LedgerEntry.Kind

DUE = ExpressionWrapper(F("total") - F("credit_applied"), AmountField())


class Account(StrEnum):
    RECEIVABLE = "receivable"
    CASH = "cash"
    REVENUE = "revenue"
    TAX = "tax"
    CUSTOMER_CREDIT = "customer_credit"
    PROMOTIONS = "promotions"
    BAD_DEBT = "bad_debt"


class Entry(NamedTuple):
    at: datetime
    document: str
    currency: str
    # Above 0 is a debit, and below a credit.
    amounts: dict[Account, int]


def _moved(at: datetime, document: str, currency: str, debit: Account, credit: Account, amount: int) -> Entry:
    return Entry(at, document, currency, {debit: amount, credit: -amount} if debit != credit else {})


def _sale(at: datetime, document: str, currency: str, net: int, tax: int) -> Entry:
    return Entry(
        at, document, currency, {Account.RECEIVABLE: net + tax, Account.REVENUE: -net, Account.TAX: -tax}
    )


def _sum(entries: QuerySet[LedgerEntry], by: str) -> Coalesce:
    summed = entries.values(by).annotate(sum=Sum("amount")).values("sum")
    return Coalesce(Subquery(summed), 0, output_field=AmountField())


def with_closing(invoices: QuerySet[Invoice]) -> QuerySet[Invoice]:
    """Each with `closed_at`: when it was paid, carried or voided."""
    voided = CreditNote.objects.filter(invoice=OuterRef("pk"), reason__in=CreditNote.VOIDING).values(
        "issued_at"
    )
    carried = LedgerEntry.objects.filter(invoice=OuterRef("pk"), kind=Kind.CARRY).order_by("pk").values("at")
    return invoices.annotate(closed_at=Least("paid_at", Subquery(voided[:1]), Subquery(carried[:1])))


def _invoices(store: Store, start: datetime, end: datetime) -> Iterator[Entry]:
    """An amount that is carried stays receivable from its first invoice on."""
    columns = ("prefix", "number", "currency", "subtotal", "tax_amount")
    for _, at, prefix, number, *amounts in by_time(
        Invoice.objects.filter(store=store), "issued_at", start, end, *columns
    ):
        yield _sale(at, reference(prefix, number), *amounts)


def _credit_notes(store: Store, start: datetime, end: datetime) -> Iterator[Entry]:
    columns = ("number", "reason", "invoice__currency", "amount", "tax_amount", "invoice__carried_amount")
    for row in by_time(CreditNote.objects.filter(store=store), "issued_at", start, end, *columns):
        _, at, number, reason, currency, amount, tax, carried = row
        # What a voided invoice had taken over is carried again.
        net = amount - tax - carried * (reason in CreditNote.VOIDING)
        yield _sale(at, note_reference(number), currency, -net, -tax)


def _cash(store: Store, start: datetime, end: datetime) -> Iterator[Entry]:
    for moved in movements(store, start, end):
        other = Account.BAD_DEBT if moved.kind == LOSS else Account.RECEIVABLE
        yield _moved(
            moved.at, moved.credit_note or moved.id, moved.currency, Account.CASH, other, moved.amount
        )


def _ledger(store: Store, start: datetime, end: datetime) -> Iterator[Entry]:
    """A grant that has expired or been revoked has left customers' credit, so what moves on it later is a promotion."""
    revoked = LedgerEntry.objects.filter(grant=OuterRef("grant"), kind=Kind.REVOKE).values("pk")[:1]
    lapsed = Q(at__gte=F("grant__expires_at")) | Q(pk__gt=Subquery(revoked))
    entries = LedgerEntry.objects.filter(
        store=store, kind__in=(*LedgerEntry.CREDIT_KINDS, Kind.WRITE_OFF)
    ).annotate(lapsed=ExpressionWrapper(lapsed, BooleanField()))
    columns = (
        "public_id",
        "kind",
        "currency",
        "amount",
        "lapsed",
        "invoice__prefix",
        "invoice__number",
        "credit_note__number",
    )
    for _, at, document, kind, currency, amount, lapsed, prefix, number, note in by_time(
        entries, "at", start, end, *columns
    ):
        credit = Account.PROMOTIONS if lapsed else Account.CUSTOMER_CREDIT
        if kind == Kind.WRITE_OFF:
            yield _moved(at, document, currency, Account.BAD_DEBT, Account.RECEIVABLE, amount)
        elif note or kind in (Kind.USE, Kind.RETURN):
            document = note_reference(note) if note else reference(prefix, number)
            yield _moved(at, document, currency, Account.RECEIVABLE, credit, amount)
        else:
            yield _moved(at, document, currency, Account.PROMOTIONS, credit, amount)


def _expiries(store: Store, start: datetime, end: datetime) -> Iterator[Entry]:
    revoked = LedgerEntry.objects.filter(grant=OuterRef("grant"), kind=Kind.REVOKE).values("pk")[:1]
    before = LedgerEntry.objects.filter(
        grant=OuterRef("pk"), at__lt=OuterRef("expires_at"), pk__lte=Coalesce(Subquery(revoked), "pk")
    )
    grants = LedgerEntry.objects.filter(store=store, expires_at__lte=store.now()).annotate(
        moved=_sum(before, "grant")
    )
    for _, at, document, currency, amount, moved in by_time(
        grants, "expires_at", start, end, "public_id", "currency", "amount", "moved"
    ):
        yield _moved(at, document, currency, Account.CUSTOMER_CREDIT, Account.PROMOTIONS, amount + moved)


def _while_open(
    invoices: QuerySet[Invoice], since: str, account: Account, start: datetime, end: datetime
) -> list[Iterator[Entry]]:
    """Takes each invoice's `part` out of receivables, until it is closed."""

    def entries(time: str, sign: int) -> Iterator[Entry]:
        rows = by_time(with_closing(invoices), time, start, end, "prefix", "number", "currency", "part")
        for _, at, prefix, number, currency, part in rows:
            yield _moved(
                at, reference(prefix, number), currency, account, Account.RECEIVABLE, sign * int(part)
            )

    return [entries(since, 1), entries("closed_at", -1)]


def journal(store: Store, start: datetime, end: datetime) -> Iterator[Entry]:
    invoices = Invoice.objects.filter(store=store)
    given_up = invoices.filter(given_up_at__isnull=False).annotate(part=DUE)
    # Unused time pays a change's invoice from the start, and reaches the ledger only once that is settled.
    drawn = LedgerEntry.objects.filter(invoice=OuterRef("pk"), kind=Kind.USE, at__lte=OuterRef("issued_at"))
    changes = invoices.filter(kind__in=Invoice.CHANGES).annotate(
        part=ExpressionWrapper(F("credit_applied") + _sum(drawn, "invoice"), AmountField())
    )
    sources = [
        *(source(store, start, end) for source in (_invoices, _credit_notes, _expiries, _ledger)),
        *_while_open(changes, "issued_at", Account.CUSTOMER_CREDIT, start, end),
        *_while_open(given_up, "given_up_at", Account.BAD_DEBT, start, end),
        _cash(store, start, end),
    ]
    return heapq.merge(*sources, key=lambda entry: entry.at)
