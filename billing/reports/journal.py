"""The double-entry journal.

The journal is not stored. It is derived from documents, payments and the ledger, using only facts that never
change once they are written. So the entries of a past day never change.
"""

import heapq
from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from django.db.models import BooleanField, ExpressionWrapper, F, OuterRef, Q, QuerySet, Subquery, Sum
from django.db.models.functions import Coalesce, Least

from billing.models import CreditNote, Invoice, LedgerEntry
from billing.models.invoices import format_credit_note_reference, format_invoice_reference
from billing.reports.cash import BEYOND_PAYMENT, cash_movements
from billing.reports.paging import iterate_by_time
from catalog.foundation.database.fields import AmountField
from catalog.stores.models import Store

Kind = LedgerEntry.Kind

# An invoice's `amount_due`, as a database expression.
AMOUNT_DUE = ExpressionWrapper(F("total") - F("credit_applied"), AmountField())


class Account(StrEnum):
    RECEIVABLE = "receivable"
    CASH = "cash"
    # The amount invoiced, before tax. The revenue report says when it is earned.
    REVENUE = "revenue"
    TAX = "tax"
    # The account credit that customers have.
    CUSTOMER_CREDIT = "customer_credit"
    # The cost of granting account credit, less what expired or was revoked.
    PROMOTIONS = "promotions"
    BAD_DEBT = "bad_debt"


class JournalEntry(NamedTuple):
    """One journal entry. Its amounts add up to 0."""

    at: datetime
    # An invoice's or credit note's reference, or else the public id of a payment, loss or ledger entry.
    document: str
    currency: str
    # A positive amount is a debit, and a negative amount is a credit.
    amounts: dict[Account, int]


def _transfer(
    at: datetime, document: str, currency: str, debit: Account, credit: Account, amount: int
) -> JournalEntry:
    """Returns an entry that debits one account and credits another. A negative amount does the reverse."""
    return JournalEntry(at, document, currency, {debit: amount, credit: -amount} if debit != credit else {})


def _sale(at: datetime, document: str, currency: str, net: int, tax: int) -> JournalEntry:
    """Returns the entry for an invoice, or for a credit note if the amounts are negative."""
    return JournalEntry(
        at, document, currency, {Account.RECEIVABLE: net + tax, Account.REVENUE: -net, Account.TAX: -tax}
    )


def _sum_of_entries(entries: QuerySet[LedgerEntry], by: str) -> Coalesce:
    """Returns a subquery for the entries' sum, or 0. They must share one value of the column `by`."""
    summed = entries.values(by).annotate(sum=Sum("amount")).values("sum")
    return Coalesce(Subquery(summed), 0, output_field=AmountField())


def with_closed_at(invoices: QuerySet[Invoice]) -> QuerySet[Invoice]:
    """Annotates each invoice with `closed_at`: when it was first paid, carried or voided, or else None."""
    voided = CreditNote.objects.filter(invoice=OuterRef("pk"), reason__in=CreditNote.VOIDING).values(
        "issued_at"
    )
    carried = LedgerEntry.objects.filter(invoice=OuterRef("pk"), kind=Kind.CARRY).order_by("pk").values("at")
    return invoices.annotate(closed_at=Least("paid_at", Subquery(voided[:1]), Subquery(carried[:1])))


def _invoices(store: Store, start: datetime, end: datetime) -> Iterator[JournalEntry]:
    """Yields an entry for each invoice's own subtotal and tax.

    An amount that it carries from earlier invoices is left out, because that has been receivable since its
    first invoice.
    """
    columns = ("prefix", "number", "currency", "subtotal", "tax_amount")
    for _, at, prefix, number, *amounts in iterate_by_time(
        Invoice.objects.filter(store=store), "issued_at", start, end, *columns
    ):
        yield _sale(at, format_invoice_reference(prefix, number), *amounts)


def _credit_notes(store: Store, start: datetime, end: datetime) -> Iterator[JournalEntry]:
    columns = ("number", "reason", "invoice__currency", "amount", "tax_amount", "invoice__carried_amount")
    for row in iterate_by_time(CreditNote.objects.filter(store=store), "issued_at", start, end, *columns):
        _, at, number, reason, currency, amount, tax, carried = row
        net = amount - tax
        if reason in CreditNote.VOIDING:
            # The amount that a voided invoice took over is carried again, so it stays receivable.
            net -= carried
        yield _sale(at, format_credit_note_reference(number), currency, -net, -tax)


def _cash(store: Store, start: datetime, end: datetime) -> Iterator[JournalEntry]:
    for movement in cash_movements(store, start, end):
        other = Account.BAD_DEBT if movement.kind == BEYOND_PAYMENT else Account.RECEIVABLE
        document = movement.credit_note or movement.id
        yield _transfer(movement.at, document, movement.currency, Account.CASH, other, movement.amount)


def _ledger(store: Store, start: datetime, end: datetime) -> Iterator[JournalEntry]:
    """Yields an entry for each movement of account credit, and for each write-off of a carried amount.

    Once a grant has expired or been revoked, its balance has left `customer_credit`. Any later movement on
    that grant, such as credit that a refund returns to it, is therefore booked to `promotions`.
    """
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
    for _, at, document, kind, currency, amount, lapsed, prefix, number, note in iterate_by_time(
        entries, "at", start, end, *columns
    ):
        credit = Account.PROMOTIONS if lapsed else Account.CUSTOMER_CREDIT
        if kind == Kind.WRITE_OFF:
            yield _transfer(at, document, currency, Account.BAD_DEBT, Account.RECEIVABLE, amount)
        elif note or kind in (Kind.USE, Kind.RETURN):
            document = (
                format_credit_note_reference(note) if note else format_invoice_reference(prefix, number)
            )
            yield _transfer(at, document, currency, Account.RECEIVABLE, credit, amount)
        else:
            yield _transfer(at, document, currency, Account.PROMOTIONS, credit, amount)


def _expiries(store: Store, start: datetime, end: datetime) -> Iterator[JournalEntry]:
    """Yields an entry for each grant that expired, which moves its unused balance back to `promotions`.

    The ledger has no row for an expiry. The balance is the grant plus its movements before it expired, up to
    and including any revocation.
    """
    revoked = LedgerEntry.objects.filter(grant=OuterRef("grant"), kind=Kind.REVOKE).values("pk")[:1]
    before = LedgerEntry.objects.filter(
        grant=OuterRef("pk"), at__lt=OuterRef("expires_at"), pk__lte=Coalesce(Subquery(revoked), "pk")
    )
    grants = LedgerEntry.objects.filter(store=store, expires_at__lte=store.now()).annotate(
        moved=_sum_of_entries(before, "grant")
    )
    for _, at, document, currency, amount, moved in iterate_by_time(
        grants, "expires_at", start, end, "public_id", "currency", "amount", "moved"
    ):
        yield _transfer(at, document, currency, Account.CUSTOMER_CREDIT, Account.PROMOTIONS, amount + moved)


def _entries_while_open(
    invoices: QuerySet[Invoice], since: str, account: Account, start: datetime, end: datetime
) -> list[Iterator[JournalEntry]]:
    """Returns the entries that move an amount from `receivable` to `account` while an invoice is open.

    Each invoice must be annotated with that amount, as `part`. The first iterator moves it out, at the time
    in the column `since`. The second moves it back when the invoice is paid, carried or voided.
    """

    def entries(time: str, sign: int) -> Iterator[JournalEntry]:
        rows = iterate_by_time(
            with_closed_at(invoices), time, start, end, "prefix", "number", "currency", "part"
        )
        for _, at, prefix, number, currency, part in rows:
            yield _transfer(
                at,
                format_invoice_reference(prefix, number),
                currency,
                account,
                Account.RECEIVABLE,
                sign * int(part),
            )

    return [entries(since, 1), entries("closed_at", -1)]


def journal(store: Store, start: datetime, end: datetime) -> Iterator[JournalEntry]:
    """Returns the store's journal entries from `start` until just before `end`, oldest first."""
    invoices = Invoice.objects.filter(store=store)
    uncollectible = invoices.filter(given_up_at__isnull=False).annotate(part=AMOUNT_DUE)
    # Unused time pays part of a plan change's invoice from the moment of issue, but reaches the ledger only
    # once that invoice is settled. Until then it needs an entry of its own. Its amount is the credit applied
    # less what was drawn from grants at issue, whose ledger entries are negative.
    drawn = LedgerEntry.objects.filter(invoice=OuterRef("pk"), kind=Kind.USE, at__lte=OuterRef("issued_at"))
    changes = invoices.filter(kind__in=Invoice.PLAN_CHANGE_KINDS).annotate(
        part=ExpressionWrapper(F("credit_applied") + _sum_of_entries(drawn, "invoice"), AmountField())
    )
    sources = [
        *(source(store, start, end) for source in (_invoices, _credit_notes, _expiries, _ledger)),
        *_entries_while_open(changes, "issued_at", Account.CUSTOMER_CREDIT, start, end),
        *_entries_while_open(uncollectible, "given_up_at", Account.BAD_DEBT, start, end),
        _cash(store, start, end),
    ]
    return heapq.merge(*sources, key=lambda entry: entry.at)
