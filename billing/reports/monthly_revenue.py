"""The revenue report: how much was invoiced, earned and deferred in each month.

Amounts are before tax and net of credit notes. Each invoice line is earned evenly over the time that it pays
for. A fee of 3100 that is invoiced on 17 March, for the 31 days to 17 April, earns 1500 in March and leaves
1600 deferred.
"""

from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal, NamedTuple

from django.db import connection, transaction
from django.db.models import Min
from django.db.models.functions import Least

from billing.models import Invoice
from catalog.foundation.formats.times import check_range
from catalog.foundation.refusals import Invalid
from catalog.models import Meter, Price, Product
from catalog.stores.models import Store

RevenueSplit = Literal["product", "meter"]

MAX_MONTHS = 1200

# Months are numbered from 1, which is the first month of the range. Month 0 is everything before it.
#
# `note` is the store's credit notes. For unused time, `changed_at` is when the plan changed.
# `line` is the invoice lines, each with the time that it pays for, from `since` to `until`.
# `part` is every amount that counts as revenue. Its four branches are:
#   1. invoice lines;
#   2. the lines of voided and reissued invoices, negated;
#   3. what other credit notes take from each line, where unused time counts only from the change on;
#   4. the rest of those credit notes, such as a refunded carried amount, which belongs to no line.
# `timed` gives each part the month in which it was issued, and the first and last in which it is earned.
#
# The result has two kinds of row. Where the month is NULL, the amount is the sum of a group of parts. Where
# it is set, the amount is how much of that group is earned by the end of that month, with each part rounded
# half away from zero. There is such a row only for the months before the group's last.
_REVENUE_QUERY = """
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


class MonthlyRevenue(NamedTuple):
    """One row of the revenue report. Amounts are in minor units."""

    # Such as "2027-03".
    month: str
    currency: str
    invoiced: int
    earned: int
    # The amount that has been invoiced by the month's end, but is not earned by then.
    deferred: int
    # The product or meter that the row is for. None if the report is not split, and for revenue that has no
    # product or no meter.
    of: Product | Meter | None = None


def _month_starts(store: Store, start: datetime | None, end: datetime | None, zone: tzinfo) -> list[datetime]:
    """Returns the start of each month that the range touches, and of the month after the last.

    By default the range runs from the store's earliest invoice or invoiced period to the present.
    """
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
    if len(numbers) > MAX_MONTHS + 1:
        raise Invalid(f"must be within {MAX_MONTHS // 12} years of the start", "to")
    return [datetime(number // 12, number % 12 + 1, 1, tzinfo=zone) for number in numbers]


def revenue_by_month(
    store: Store,
    start: datetime | None = None,
    end: datetime | None = None,
    by: RevenueSplit | None = None,
    zone: tzinfo = UTC,
) -> list[MonthlyRevenue]:
    """Returns a row for each month and currency, and for each product or meter if `by` is given.

    The report covers the whole months that the range touches. A row whose amounts are all 0 is left out.
    """
    starts = _month_starts(store, start, end, zone)
    if len(starts) < 2:
        return []
    with transaction.atomic(), connection.cursor() as cursor:
        # With less memory, a year of a large store's invoices would spill to disk.
        cursor.execute("SET LOCAL work_mem = '64MB'")
        cursor.execute(_REVENUE_QUERY, {"store": store.pk, "start": starts[0], "starts": starts})
        groups = cursor.fetchall()
    prices = Price.objects.filter(store=store).select_related("product", "meter").in_bulk() if by else {}
    products = Product.objects.filter(store=store).in_bulk() if by == "product" else {}

    # Each counter is indexed by month number, where 0 is everything before the range. `invoiced` is the
    # month's own amount, `earned` is the running total at its end, and `deferred` is the balance at its end.
    Key = tuple[str, Product | Meter | None]
    invoiced, earned, deferred = (defaultdict[Key, Counter[int]](Counter) for _ in range(3))
    for currency, price_id, product_id, issued_month, last_month, partial_month, total in groups:
        split_by = getattr(prices[price_id], by) if by and price_id else products.get(product_id)
        key, amount = (currency, split_by), int(total)
        if partial_month is None:
            # The whole amount is deferred from its invoice until its last month, and is earned from then on.
            invoiced[key][issued_month] += amount
            earned[key].update(dict.fromkeys(range(last_month, len(starts)), amount))
            deferred[key].update(dict.fromkeys(range(issued_month, last_month), amount))
        else:
            # This much of it is already earned by the end of an earlier month, and so is not deferred then.
            earned[key][partial_month] += amount
            if issued_month <= partial_month:
                deferred[key][partial_month] -= amount

    rows = []
    for month, begins in enumerate(starts[:-1], 1):
        for key in sorted(invoiced, key=lambda key: (key[0], key[1].pk if key[1] else 0)):
            earned_in_month = earned[key][month] - earned[key][month - 1]
            amounts = invoiced[key][month], earned_in_month, deferred[key][month]
            if any(amounts):
                rows.append(MonthlyRevenue(f"{begins:%Y-%m}", key[0], *amounts, key[1]))
    return rows
