"""The tax report: net amounts and tax, by currency, buyer's country, rate and treatment.

Each document counts on its own date of issue. A credit note is subtracted.
"""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from django.db import connection

from billing.bill import BillSettings, Treatment
from catalog.foundation.formats.times import check_range
from catalog.stores.models import Store

_TAXES = """
    WITH document AS (
        SELECT currency, buyer_fields, terms_fields, subtotal AS net, tax_amount AS tax FROM billing_invoice
        WHERE store_id = %(store)s AND issued_at >= %(start)s AND issued_at < %(end)s
    UNION ALL
        SELECT currency, buyer_fields, terms_fields,
            CASE WHEN reason IN ('VOID', 'REISSUE') THEN -subtotal ELSE note.tax_amount - amount END, -note.tax_amount
        FROM billing_creditnote note JOIN billing_invoice invoice ON invoice.id = invoice_id
        WHERE note.store_id = %(store)s AND note.issued_at >= %(start)s AND note.issued_at < %(end)s
    )
    SELECT currency, coalesce(buyer_fields->'address'->>'country', ''), (terms_fields->>'tax_rate')::numeric,
        terms_fields->>'relief', sum(net), sum(tax)
    FROM document GROUP BY 1, 2, 3, 4 HAVING sum(net) <> 0 OR sum(tax) <> 0 ORDER BY 1, 2, 3, 4
"""


class TaxTotal(NamedTuple):
    """One row of the tax report. Amounts are in minor units."""

    currency: str
    # The buyer's country, or empty if the invoices have none.
    country: str
    # A fraction: 0.19 is 19%.
    rate: Decimal
    treatment: Treatment
    net: int
    tax: int


def tax_by_place(store: Store, start: datetime | None = None, end: datetime | None = None) -> list[TaxTotal]:
    """Returns the report for the documents issued in the range, without rows that are all 0."""
    start, end = check_range(start, end)
    with connection.cursor() as cursor:
        cursor.execute(_TAXES, {"store": store.pk, "start": start, "end": end})
        return [
            TaxTotal(
                currency,
                country,
                rate,
                BillSettings(currency, rate, relief=relief).treatment,
                int(net),
                int(tax),
            )
            for currency, country, rate, relief, net, tax in cursor.fetchall()
        ]
