"""Audits a whole store: its store-wide records, its archive, its customers and its books.

The audit takes no lock. The store-wide records, each batch of customers and the books are each read in a
database snapshot of their own, so billing can go on meanwhile.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

from django.db import DataError, transaction
from django.db.models import Count, Exists, F, Max, OuterRef, QuerySet, Window
from django.db.models.functions import Lag

from billing.models import CreditNote, Invoice, Numbering, SandboxCharge, TaxRate
from billing.verify.books import check_books
from billing.verify.customers import CustomerAudit, audit_customer
from billing.verify.foundation.arithmetic import Tariff
from billing.verify.foundation.findings import Finding, Report
from billing.verify.foundation.records import read_customers, read_records
from billing.verify.foundation.store_history import StoreHistory
from catalog.foundation.database.snapshots import snapshot
from catalog.models import Price
from catalog.stores.models import Store
from subscriptions.models import Customer, Period
from usage.archive.files import BadFile, checksum
from usage.models import ArchiveFile

CUSTOMERS_AT_A_TIME = 25
# The most documents of one series that are reported as numbered out of order.
MAX_NUMBERING_FINDINGS = 100


@dataclass
class AuditCounts:
    """The numbers of customers and invoices that an audit has covered."""

    customers: int = 0
    invoices: int = 0
    undated_invoices: int = 0


def _check_numbers(store: Store, report: Report) -> None:
    """Checks that invoices and credit notes are numbered in order, with no gap."""
    last_drawn = dict(Numbering.objects.filter(store=store).values_list("series", "last"))
    for series, rows in (("invoice", Invoice.objects), ("credit note", CreditNote.objects)):
        found = rows.filter(store=store).aggregate(count=Count("pk"), highest=Max("number", default=0))
        skipped = store.first_invoice_number - 1 if series == "invoice" else 0
        report.check(f"the count of its {series}s", found["count"], last_drawn.get(series, skipped) - skipped)
        report.check(f"its highest {series} number", found["highest"], last_drawn.get(series, 0))
        # The counter stays locked until its document is stored, so ids must rise with the numbers.
        by_number = rows.filter(store=store).annotate(before=Window(Lag("pk"), order_by="number"))
        for number in by_number.filter(before__gt=F("pk")).values_list("number", flat=True)[
            :MAX_NUMBERING_FINDINGS
        ]:
            report.add_difference(f"{series} number {number}", "older than the one before it", "newer")


def _check_present_terms(store: Store, report: Report) -> None:
    """Checks that the current prices and tax rates, which the next bills will use, match the dated terms."""
    history = StoreHistory(store.pk)
    history.load_new_terms()
    for price in read_records(Price.objects.filter(store=store)):
        dated = history.price(price.id, history.last_step)
        tariff = Tariff.from_facts(vars(price) | {"tiers": price.tier_table})
        says = vars(tariff) | {"dimensions": price.dimension_table}
        should = {}
        if dated:
            should = vars(Tariff.from_facts(dated["tariff"])) | {"dimensions": dated["dimension_table"]}
        for name, value in says.items():
            report.on(f"price {price.public_id}").check(f"its '{name}'", value, should.get(name))
    rates = TaxRate.objects.filter(store=store).values_list("country", "region", "rate")
    present = {(country, region): Fraction(rate) for country, region, rate in rates}
    last = filter(None, (rows[-1].facts for rows in history.rows["TAX"].values()))
    dated_rates = {(facts["place"][0], facts["place"][1]): Fraction(facts["rate"]) for facts in last}
    for place in sorted({*present, *dated_rates}):
        report.check(
            f"its tax rate for {' '.join(place).strip()}", present.get(place), dated_rates.get(place)
        )


@snapshot()
def audit_store_wide_records(store: Store) -> list[Finding]:
    """Audits what belongs to no customer: the numbering, the current rates, and charges with no invoice."""
    report = Report(None, f"store {store.public_id}")
    _check_numbers(Store.objects.get(pk=store.pk), report)
    _check_present_terms(store, report)
    if store.sandbox:
        charges = SandboxCharge.objects.filter(
            store=store, succeeded=True, attempt__invoice=None, attempt__check_at=None
        )
        for payment, amount in charges.values_list("attempt__public_id", "amount"):
            report.add_difference(
                f"what the gateway took for payment {payment}, which has no invoice,", amount, None
            )
    return report.findings


@snapshot()
def audit_books(store: Store) -> list[Finding]:
    """Audits the journal and the reports. Malformed data becomes a finding, and raises nothing."""
    report = Report(None, f"the books of store {store.public_id}")
    try:
        with transaction.atomic():
            check_books(store, report)
    except (LookupError, TypeError, ValueError, ArithmeticError, DataError) as error:
        report.add_difference(
            "their shape", f"unreadable ({type(error).__name__}: {error})", "as Meterbook writes it"
        )
    return report.findings


@snapshot()
def audit_customers(history: StoreHistory, customer_ids: Collection[int]) -> list[CustomerAudit]:
    history.load_new_terms()
    return [audit_customer(customer, history) for customer in read_customers(history.store_id, customer_ids)]


def audit_archive(store: Store) -> list[Finding]:
    """Checks that each archive file is present and unaltered. Its events are checked with their customers."""
    report = Report(None, "")
    for file in ArchiveFile.objects.filter(store=store, kept=True).order_by("pk"):
        try:
            state = "intact" if checksum(file) == file.sha256 else "altered"
        except BadFile as bad:
            state = bad.state
        report.on(f"archive file {file}").check("the file", state, "intact")
    return report.findings


def customers_to_audit(store: Store, since: datetime | None = None) -> QuerySet[Customer]:
    """Returns the store's customers, or only those with an invoice, a credit note or a period since `since`."""
    customers = Customer.objects.filter(store=store)
    if since is None:
        return customers
    return customers.filter(
        Exists(Invoice.objects.filter(customer=OuterRef("pk"), issued_at__gte=since))
        | Exists(CreditNote.objects.filter(invoice__customer=OuterRef("pk"), issued_at__gte=since))
        | Exists(Period.objects.filter(subscription__customer=OuterRef("pk"), end__gte=since))
    )


def audit_store(
    store: Store,
    tally: AuditCounts,
    since: datetime | None = None,
    checked_one: Callable[[], object] = lambda: None,
) -> Iterator[Finding]:
    """Yields every finding in the store, and adds what was covered to `tally`.

    With `since`, findings on older documents are left out, but each audited customer's history is still
    replayed from its start. `checked_one` is called after each customer, to show progress.
    """

    def recent(at: datetime | None) -> bool:
        return since is None or at is None or at >= since

    yield from audit_store_wide_records(store)
    yield from audit_archive(store)
    history, after = StoreHistory(store.pk), 0
    ids = customers_to_audit(store, since).order_by("pk").values_list("pk", flat=True)
    while batch := list(ids.filter(pk__gt=after)[:CUSTOMERS_AT_A_TIME]):
        for audit in audit_customers(history, batch):
            tally.customers += 1
            tally.invoices += sum(recent(invoice.issued_at) for invoice in audit.customer.invoices)
            tally.undated_invoices += sum(recent(invoice.issued_at) for invoice in audit.undated)
            yield from (finding for finding in audit.findings if recent(finding.at))
            checked_one()
        after = batch[-1]
    yield from (finding for finding in audit_books(store) if recent(finding.at))


def verify_store(store: Store, checked_one: Callable[[], object] = lambda: None) -> Iterator[str]:
    """Audits the store, and yields each difference as a sentence."""
    yield from map(str, audit_store(store, AuditCounts(), checked_one=checked_one))
