"""Numbers without gaps, for invoices and credit notes."""

from django.db import connection

from billing.models import Numbering

_NEXT_NUMBER = """
    INSERT INTO billing_numbering AS numbering (store_id, series, last) VALUES (%s, %s, 1)
    ON CONFLICT (store_id, series) DO UPDATE SET last = numbering.last + 1 RETURNING last
"""


def next_number(store_id: int, series: str) -> int:
    """Holds the store's counter until commit. Where both are drawn, the invoice's is locked first."""
    with connection.cursor() as cursor:
        cursor.execute(_NEXT_NUMBER, [store_id, series])
        return int(cursor.fetchone()[0])


def lock_numbering(store_id: int) -> None:
    """For a transaction that draws a credit note's number and may then draw an invoice's."""
    list(Numbering.objects.filter(store=store_id, series="invoice").select_for_update(no_key=True))
