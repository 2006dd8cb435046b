"""The aged receivables report: what customers owe at a moment, grouped by how long it is overdue."""

from collections import Counter
from datetime import datetime
from typing import NamedTuple

from django.db.models import Q, Sum
from django.db.models.functions import Coalesce

from billing.models import Invoice, LedgerEntry
from billing.reports.journal import AMOUNT_DUE, with_closed_at
from catalog.foundation.formats.times import LATEST
from catalog.stores.models import Store

NOT_DUE = "NOT_DUE"
# The age groups, each with the greatest number of whole days overdue that it includes.
MAX_DAYS_OVERDUE = {"0-30": 30, "31-60": 60, "61-90": 90, "OVER_90": None}
AGES = (NOT_DUE, *MAX_DAYS_OVERDUE)


class AgedReceivable(NamedTuple):
    """The amount owed in one currency and age group, and the number of invoices that it is owed on."""

    currency: str
    age: str
    invoices: int
    amount: int


def _age(due: datetime, at: datetime) -> str:
    if at < due:
        return NOT_DUE
    return next(age for age, most in MAX_DAYS_OVERDUE.items() if most is None or (at - due).days <= most)


def receivables_by_age(store: Store, end: datetime | None = None) -> list[AgedReceivable]:
    """Returns what was owed just before `end`, or by default what is owed now.

    Each currency in which something is owed gets a row for every age group. An uncollectible invoice is left
    out, because it is bad debt. A carried amount counts as not due yet.
    """
    at, end = end or store.now(), end or LATEST
    unpaid = (
        Invoice.objects.filter(store=store, issued_at__lt=end)
        .exclude(paid_at__lt=end)
        .exclude(given_up_at__lt=end)
    )
    still_open = with_closed_at(unpaid).filter(Q(closed_at=None) | Q(closed_at__gte=end))
    counts, amounts = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for currency, due, amount in still_open.values_list(
        "currency", Coalesce("pay_by", "issued_at"), AMOUNT_DUE
    ):
        age = _age(due, at)
        if amount > 0:
            counts[currency, age] += 1
        amounts[currency, age] += amount
    # Only the ledger entries for carried amounts have a subscription. Their sum is negative while it is owed.
    carried = LedgerEntry.objects.filter(store=store, subscription__isnull=False, at__lt=end)
    for currency, amount in carried.values_list("currency").annotate(Sum("amount")):
        amounts[currency, NOT_DUE] -= amount
    currencies = {currency for (currency, _), amount in amounts.items() if amount > 0}
    return [
        AgedReceivable(currency, age, counts[currency, age], amounts[currency, age])
        for currency in sorted(currencies)
        for age in AGES
    ]
