"""What customers owe at a moment, by how long it has been due."""

from collections import Counter
from datetime import datetime
from typing import NamedTuple

from django.db.models import Q, Sum
from django.db.models.functions import Coalesce

from billing.models import Invoice, LedgerEntry
from billing.reports.journal import DUE, with_closing
from catalog.foundation.times import LATEST
from catalog.stores.models import Store

NOT_DUE = "NOT_DUE"
# Each with the most whole days overdue that it takes.
OVERDUE = {"0-30": 30, "31-60": 60, "61-90": 90, "OVER_90": None}
AGES = (NOT_DUE, *OVERDUE)


class Owed(NamedTuple):
    currency: str
    age: str
    invoices: int
    amount: int


def _age(due: datetime, at: datetime) -> str:
    if at < due:
        return NOT_DUE
    return next(age for age, most in OVERDUE.items() if most is None or (at - due).days <= most)


def receivables_by_age(store: Store, end: datetime | None = None) -> list[Owed]:
    """Now, or just before `end`. An uncollectible invoice is bad debt, and an amount that is carried is not yet due."""
    at, end = end or store.now(), end or LATEST
    unpaid = (
        Invoice.objects.filter(store=store, issued_at__lt=end)
        .exclude(paid_at__lt=end)
        .exclude(given_up_at__lt=end)
    )
    still_open = with_closing(unpaid).filter(Q(closed_at=None) | Q(closed_at__gte=end))
    counts, amounts = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for currency, due, amount in still_open.values_list("currency", Coalesce("pay_by", "issued_at"), DUE):
        counts[currency, _age(due, at)] += amount > 0
        amounts[currency, _age(due, at)] += amount
    carried = LedgerEntry.objects.filter(store=store, subscription__isnull=False, at__lt=end)
    for currency, amount in carried.values_list("currency").annotate(Sum("amount")):
        amounts[currency, NOT_DUE] -= amount
    return [
        Owed(currency, age, counts[currency, age], amounts[currency, age])
        for currency in sorted({currency for currency, _ in +amounts})
        for age in AGES
    ]
