"""Reports on a year of 10,000 subscriptions. Twenty are really billed, and their documents are copied."""

from datetime import timedelta
from decimal import Decimal
from functools import partial

from billing.models import Attempt, CreditAllocation, CreditNote, Invoice, InvoiceLine
from billing.payments.refunds import refund_invoice
from billing.renewals.sandbox_clock import advance_clock
from subscriptions.parties import Address
from tests.benchmarks.data import make_store, sql
from tests.benchmarks.figures import against, median_of, milliseconds
from tests.factories import CardFactory, CustomerFactory, SubscriptionFactory, TaxRateFactory
from tests.support.shop import Shop
from usage.ingest.incoming import IncomingEvent
from usage.ingest.record import record_usage

BILLED, METERS = 20, ("input", "output", "calls")
# Above every real id and number.
APART = 1_000_000


def _bill_a_year(fixture):
    store, product = fixture.store, fixture.subscriptions[0].product
    TaxRateFactory(store=store, country="DE", rate=Decimal("0.19"))
    subscriptions = list(fixture.subscriptions)
    while len(subscriptions) < BILLED:
        advance_clock(store, store.now() + timedelta(hours=17))
        customer = CardFactory(customer=CustomerFactory(store=store, address=Address(country="DE"))).customer
        subscriptions.append(SubscriptionFactory(store=store, product=product, customer=customer))
    for month in range(12):
        record_usage(
            store.pk,
            [
                IncomingEvent(name, 1_234_567 + each.pk, subscription_id=each.public_id)
                for each in subscriptions
                for name in METERS
            ],
        )
        now = advance_clock(store, store.now() + timedelta(days=30.5))
        refund_invoice(subscriptions[month].invoices.latest("pk"), 500, "DUPLICATE", now)


def _copy(model, rows, times, *shifted):
    """Each copy's times are a minute later than the last one's."""
    columns = {field.column: field for field in model._meta.concrete_fields}

    def value(name):
        if name in ("id", *shifted):
            return f'"{name}" + copy * {APART}::bigint'
        if columns[name].get_internal_type() == "DateTimeField":
            return f"{name} + copy * interval '1 minute'"
        # The constraint of one renewal to a period is on the kind, which no report reads.
        kind = "'ONE_OFF'" if model is Invoice else "kind"
        return {"public_id": "public_id || copy", "kind": kind}.get(name, f'"{name}"')

    names = ", ".join(f'"{name}"' for name in columns)
    sql(
        f"INSERT INTO {model._meta.db_table} ({names}) SELECT {', '.join(map(value, columns))} "
        f"FROM generate_series(1, {times}) copy, {model._meta.db_table} WHERE id = ANY(%s) ORDER BY 1",
        [list(rows.values_list("pk", flat=True))],
    )
    sql(f"ANALYZE {model._meta.db_table}")  # Or the next copy's keys are checked by plans for a small table.


def measure(installation, options):
    fixture, times = make_store(1, METERS, base=4900), int(10_000 * options.scale) // BILLED - 1
    _bill_a_year(fixture)
    store = fixture.store
    _copy(Invoice, Invoice.objects.filter(store=store), times, "number")
    _copy(InvoiceLine, InvoiceLine.objects.filter(invoice__store=store), times, "invoice_id")
    _copy(Attempt, Attempt.objects.filter(store=store), times, "invoice_id")
    _copy(CreditNote, CreditNote.objects.filter(store=store), times, "invoice_id", "number")
    _copy(
        CreditAllocation,
        CreditAllocation.objects.filter(invoice__store=store),
        times,
        "invoice_id",
        "credit_note_id",
    )
    sql("VACUUM ANALYZE")
    lines = InvoiceLine.objects.filter(invoice__store=store).count()
    print(f"{Invoice.objects.filter(store=store).count():,} invoices with {lines:,} lines")

    web = installation.web()
    shop = Shop(installation.site, store.public_id, fixture.token)
    for path in ("revenue", "revenue?by=product", "revenue?by=meter", "tax", "receivables"):
        runs = [milliseconds(partial(shop.get, f"/reports/{path}")) / 1000 for _ in range(options.runs)]
        against("in seconds", median_of(f"/reports/{path}", runs, "s"), at_most=3)
    median_of(
        "the year's journal, as CSV",
        [milliseconds(partial(shop.send, "GET", "/exports/journal")) / 1000],
        "s",
    )
    installation.stop(web)
