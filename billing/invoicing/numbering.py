"""Gives each store's invoices and credit notes consecutive numbers, without gaps."""

import re

from django.db.models import Q

from billing.models import Numbering
from catalog.foundation.database.prepared_sql import fetch

_NEXT_NUMBER = """
    INSERT INTO billing_numbering AS numbering (store_id, series, last)
    SELECT id, %(series)s::text, CASE WHEN %(series)s::text = 'invoice' THEN first_invoice_number ELSE 1 END
    FROM stores_store WHERE id = %(store)s
    ON CONFLICT (store_id, series) DO UPDATE SET last = numbering.last + 1
    RETURNING last, (SELECT invoice_prefix FROM stores_store WHERE id = %(store)s)
"""
_REFERENCE = re.compile(r"(.*?)(\d{1,17})", re.ASCII).fullmatch


def next_number(store_id: int, series: str) -> int:
    """Draws the next number of a series, and locks the store's counter for that series until commit.

    To avoid deadlock, a transaction that draws both kinds of number must lock the invoice counter first.
    """
    return int(fetch(_NEXT_NUMBER, {"store": store_id, "series": series})[0][0])


def next_invoice_number(store_id: int) -> tuple[int, str]:
    """Draws the next invoice number, as `next_number` does, and returns it with the store's prefix."""
    ((number, prefix),) = fetch(_NEXT_NUMBER, {"store": store_id, "series": "invoice"})
    return number, prefix


def lock_numbering(store_id: int) -> None:
    """Locks the store's invoice counter until commit, without drawing a number.

    Call this before drawing a credit note's number if an invoice's may follow, to keep the lock order.
    """
    list(Numbering.objects.filter(store=store_id, series="invoice").select_for_update(no_key=True))


def invoice_number_filter(text: str) -> Q:
    """Returns a filter for the invoice with a reference such as "INV-000042", or with a bare number."""
    if not (parts := _REFERENCE(text.strip())):
        return Q(pk=None)
    prefix, number = parts[1], int(parts[2])
    if prefix:
        return Q(number=number) & Q(prefix__iexact=prefix)
    return Q(number=number)
