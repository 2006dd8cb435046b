"""Numbers without gaps, for invoices and credit notes."""

import re

from django.db.models import Q

from billing.models import Numbering
from catalog.foundation.fast_sql import fetch

_NEXT_NUMBER = """
    INSERT INTO billing_numbering AS numbering (store_id, series, last)
    SELECT id, %(series)s::text, CASE WHEN %(series)s::text = 'invoice' THEN first_invoice_number ELSE 1 END
    FROM stores_store WHERE id = %(store)s
    ON CONFLICT (store_id, series) DO UPDATE SET last = numbering.last + 1
    RETURNING last, (SELECT invoice_prefix FROM stores_store WHERE id = %(store)s)
"""
_REFERENCE = re.compile(r"(.*?)(\d{1,17})", re.ASCII).fullmatch


def next_number(store_id: int, series: str) -> int:
    """Holds the store's counter until commit. Where both are drawn, the invoice's is locked first."""
    return int(fetch(_NEXT_NUMBER, {"store": store_id, "series": series})[0][0])


def next_invoice_number(store_id: int) -> tuple[int, str]:
    """With the store's prefix."""
    ((number, prefix),) = fetch(_NEXT_NUMBER, {"store": store_id, "series": "invoice"})
    return number, prefix


def lock_numbering(store_id: int) -> None:
    """For a transaction that draws a credit note's number and may then draw an invoice's."""
    list(Numbering.objects.filter(store=store_id, series="invoice").select_for_update(no_key=True))


def invoices_numbered(text: str) -> Q:
    """By a reference, or by a bare number."""
    if not (parts := _REFERENCE(text.strip())):
        return Q(pk=None)
    return Q(number=int(parts[2])) & (Q(prefix__iexact=parts[1]) if parts[1] else Q())
