"""Revenue by month: what was invoiced, what was earned, and what is deferred. Before tax, net of credit notes."""

from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

from django.db import connection, transaction
from django.db.models import Min
from django.db.models.functions import Least

from billing.models import Invoice
from catalog.foundation.refusals import Invalid
from catalog.foundation.times import check_range
from catalog.models import Meter, Price, Product
from catalog.stores.models import Store

Split = Literal["product", "meter"]

MOST_MONTHS = 1200

# A part is a line, or what a credit note takes from one. Months are counted from the range's first, which is 1.
# Each group has its sum, and for each boundary that its parts span, how much of them lies before it.
_PARTS = """
    WITH note AS (
        SELECT note.*, invoice.currency, invoice.period_start, invoice.period_end, repayment.share_fields,
            CASE WHEN note.reason = 'UNUSED_TIME' THEN coalesce(
                (SELECT period_start FROM billing_invoiceline WHERE invoice_id = repayment.pays_id ORDER BY id LIMIT 1),
                date_trunc('second', note.issued_at)
            ) END AS changed_at
        FROM billing_creditnote note
        JOIN billing_invoice invoice ON invoice.id = note.invoice_id
        LEFT JOIN billing_repayment repayment ON repayment.credit_note_id = note.id
        WHERE note.store_id = %(store)s
    ), line AS NOT MATERIALIZED (
        SELECT line.id, invoice_id, net, price_id, product_id, currency, issued_at, store_id,
            CASE WHEN line.kind = 'TRUE_UP' THEN invoice.period_start ELSE line.period_start END AS since,
            CASE WHEN line.kind = 'TRUE_UP' THEN invoice.period_end ELSE line.period_end END AS until
        FROM billing_invoiceline line JOIN billing_invoice invoice ON invoice.id = invoice_id
    ), part AS (
        SELECT currency, price_id, product_id, issued_at, since, until, net FROM line
        WHERE store_id = %(store)s AND net <> 0 AND (issued_at >= %(start)s OR until > %(start)s)
    UNION ALL
        SELECT note.currency, price_id, product_id, note.issued_at, since, until, -net
        FROM note JOIN line USING (invoice_id) WHERE reason IN ('VOID', 'REISSUE')
    UNION ALL
        SELECT note.currency, price_id, product_id, note.issued_at, greatest(since, changed_at), until,
            -(share->>1)::numeric
        FROM note, jsonb_array_elements(share_fields) share, LATERAL (
            SELECT * FROM line WHERE invoice_id = note.invoice_id ORDER BY id OFFSET (share->>0)::int LIMIT 1
        ) line WHERE share->>0 IS NOT NULL
    UNION ALL
        SELECT currency, NULL, NULL, issued_at, NULL, NULL, tax_amount - amount + (
            SELECT coalesce(sum((share->>1)::numeric), 0) FROM jsonb_array_elements(share_fields) share
            WHERE share->>0 IS NOT NULL
        ) FROM note WHERE reason NOT IN ('VOID', 'REISSUE')
    ), timed AS MATERIALIZED (
        SELECT currency, price_id, product_id, net, since, until,
            width_bucket(issued_at, %(starts)s) AS issued,
            width_bucket(coalesce(since, issued_at), %(starts)s) AS first,
            width_bucket(coalesce(greatest(since, until - interval '1 microsecond'), issued_at), %(starts)s) AS last
        FROM part
    )
    SELECT currency, price_id, product_id, issued, last, NULL, sum(net) FROM timed GROUP BY 1, 2, 3, 4, 5
    UNION ALL
    SELECT currency, price_id, product_id, issued, last, month, sum(div(
        net * (2 * date_part('epoch', (%(starts)s)[month + 1] - since))::bigint + sign(net) * length, 2 * length
    ))
    FROM (
        SELECT *, generate_series(first, last - 1) AS month, date_part('epoch', until - since)::bigint AS length
        FROM timed WHERE first < last
    ) spanning GROUP BY 1, 2, 3, 4, 5, 6
"""


class Month(NamedTuple):
    month: str
    currency: str
    invoiced: int
    earned: int
    deferred: int
    # What it is split by. None for what has no product or no meter.
    of: Product | Meter | None = None


def _month_starts(store: Store, start: datetime | None, end: datetime | None, zone: tzinfo) -> list[datetime]:
    """Of the months that the range touches, and of the one after them."""
    check_range(start, end)
    now = store.now()
    if start is None:
        start = (
            Invoice.objects.filter(store=store).aggregate(at=Min(Least("issued_at", "period_start")))["at"]
            or now
        )
    last = (end - timedelta.resolution if end else max(now, start)).astimezone(zone)
    start = start.astimezone(zone)
    numbers = range(start.year * 12 + start.month - 1, last.year * 12 + last.month + 1)
    if len(numbers) > MOST_MONTHS + 1:
        raise Invalid(f"must be within {MOST_MONTHS // 12} years of the start", "to")
    return [datetime(number // 12, number % 12 + 1, 1, tzinfo=zone) for number in numbers]


def revenue_by_month(
    store: Store,
    start: datetime | None = None,
    end: datetime | None = None,
    by: Split | None = None,
    zone: tzinfo = UTC,
) -> list[Month]:
    """A month in which there is nothing is left out."""
    starts = _month_starts(store, start, end, zone)
    if len(starts) < 2:
        return []
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(
            "SET LOCAL work_mem = '64MB'"
        )  # A large store's year would otherwise go through the disk.
        cursor.execute(_PARTS, {"store": store.pk, "start": starts[0], "starts": starts})
        groups = cursor.fetchall()
    prices = Price.objects.filter(store=store).select_related("product", "meter").in_bulk() if by else {}
    products = Product.objects.filter(store=store).in_bulk() if by == "product" else {}

    # Month 0 is all that lies before the range. `earned` is by the end of each month, and `deferred` at it.
    Key = tuple[str, Product | Meter | None]
    invoiced, earned, deferred = (defaultdict[Key, Counter[int]](Counter) for _ in range(3))
    for currency, price_id, product_id, issued, last, spanned, amount in groups:
        of = getattr(prices[price_id], by) if by and price_id else products.get(product_id)
        key, amount = (currency, of), int(amount)
        if spanned is None:
            invoiced[key][issued] += amount
            earned[key].update(dict.fromkeys(range(last, len(starts)), amount))
            deferred[key].update(dict.fromkeys(range(issued, last), amount))
        else:
            earned[key][spanned] += amount
            deferred[key][spanned] -= amount * (issued <= spanned)

    rows = []
    for month, begins in enumerate(starts[:-1], 1):
        for key in sorted(invoiced, key=lambda key: (key[0], key[1].pk if key[1] else 0)):
            amounts = invoiced[key][month], earned[key][month] - earned[key][month - 1], deferred[key][month]
            if any(amounts):
                rows.append(Month(f"{begins:%Y-%m}", key[0], *amounts, key[1]))
    return rows
