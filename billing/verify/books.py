"""Compares the journal and the reports with the documents, the payments and the ledger."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from fractions import Fraction

from django.db.models import F, Q, Sum
from django.utils import timezone

from billing.models import (
    Attempt,
    CreditAllocation,
    CreditNote,
    Dispute,
    Invoice,
    InvoiceLine,
    LedgerEntry,
    Refund,
)
from billing.reports.journal import journal
from billing.reports.monthly_revenue import revenue_by_month
from billing.reports.receivables import receivables_by_age
from billing.reports.taxes import tax_by_place
from billing.verify.foundation.arithmetic import round_half_up, seconds_between
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record, read_records
from catalog.stores.models import Store

ALL_TIME = datetime(1970, 1, 1, tzinfo=UTC), datetime(9000, 1, 1, tzinfo=UTC)
INVOICES_AT_A_TIME = 2000

# Amounts, keyed by a figure's name, its currency, and anything else that splits it. An example key is ("the
# journal's revenue", "USD", "2027-03").
Figures = Counter[tuple[str, ...]]


def _month(moment: datetime) -> str:
    return f"{moment:%Y-%m}"


def _next_month(moment: datetime) -> datetime:
    """Returns the start of the following month."""
    return datetime(moment.year + moment.month // 12, moment.month % 12 + 1, 1, tzinfo=UTC)


def _invoices(store: Store) -> Iterator[Record]:
    """Yields the store's invoices with their `lines` and credit `notes`, reading them in batches."""
    after, invoices = 0, Invoice.objects.filter(store=store).order_by("pk")
    while ids := list(invoices.filter(pk__gt=after).values_list("pk", flat=True)[:INVOICES_AT_A_TIME]):
        lines, notes = defaultdict(list), defaultdict(list)
        for line in read_records(
            InvoiceLine.objects.filter(invoice__in=ids),
            "invoice_id",
            "kind",
            "net",
            "period_start",
            "period_end",
        ):
            lines[line.invoice_id].append(line)
        with_shares = CreditNote.objects.annotate(
            shares=F("repayment__share_fields"), pays=F("repayment__pays")
        )
        for note in read_records(with_shares.filter(invoice__in=ids)):
            notes[note.invoice_id].append(note)
        for invoice in read_records(invoices.filter(pk__in=ids)):
            invoice.lines, invoice.notes, after = lines[invoice.id], notes[invoice.id], invoice.id
            yield invoice


class DocumentTotals:
    """The figures that follow from a store's invoices and credit notes alone."""

    def __init__(self, store: Store) -> None:
        self.figures = Figures()
        for invoice in _invoices(store):
            self._add_invoice(invoice)

    def _add_sale(self, invoice: Record, at: datetime, net: int, tax: int) -> None:
        """Adds an invoice, or with negative amounts a credit note, to the revenue and tax figures."""
        terms, currency = invoice.terms_fields, invoice.currency
        rate = Fraction(terms["tax_rate"])
        treatment = terms.get("relief") or ("STANDARD" if rate else "NONE")
        place = invoice.buyer_fields.get("address", {}).get("country", ""), str(rate), treatment
        for key, amount in {
            ("the journal's revenue", currency, _month(at)): net,
            ("the journal's tax", currency, _month(at)): tax,
            ("the revenue report's invoiced", currency, _month(at)): net,
            ("the tax report's net", currency, *place): net,
            ("the tax report's tax", currency, *place): tax,
        }.items():
            self.figures[key] += amount

    def _add_earnings(
        self, invoice: Record, at: datetime, net: int, line: Record | None, since: datetime | None = None
    ) -> None:
        """Adds an amount that was invoiced or credited at `at` to each month's earned and deferred revenue.

        The amount is earned evenly over the line's time, or over the part of it after `since`. A fee of 3,100
        from 17 March to 17 April earns 1,500 in March, and leaves 1,600 deferred. A true-up is earned over
        the invoice's period, and an amount with no time is earned at once.
        """
        if not net:
            return
        timed = invoice if line and line.kind == "TRUE_UP" else line
        start, end = (timed.period_start, timed.period_end) if timed and timed.period_start else (at, at)
        if since:
            start = max(start, since)
        sign = 1 if net > 0 else -1
        month, earned_before = min(at, start), 0
        while month <= max(at, start) or month < end:
            month_end = _next_month(month)
            elapsed = Fraction(1)
            if start < end:
                elapsed = Fraction(seconds_between(start, min(month_end, end)), seconds_between(start, end))
            # A credit is rounded by its size, so that it mirrors the charge exactly.
            earned = sign * round_half_up(abs(net) * elapsed) if start < month_end else 0
            # Nothing is deferred in a month that ended before the document was issued.
            deferred = net - earned if at < month_end else 0
            self.figures["the revenue report's earned", invoice.currency, _month(month)] += (
                earned - earned_before
            )
            self.figures["the revenue report's deferred", invoice.currency, _month(month)] += deferred
            month, earned_before = month_end, earned

    def _add_invoice(self, invoice: Record) -> None:
        """Adds an invoice, its credit notes, and any amount that is still unpaid on it."""
        self._add_sale(invoice, invoice.issued_at, invoice.subtotal, invoice.tax_amount)
        for line in invoice.lines:
            self._add_earnings(invoice, invoice.issued_at, line.net, line)
        for note in invoice.notes:
            if note.reason in ("VOID", "REISSUE"):
                net, parts = invoice.subtotal, [(line, line.net) for line in invoice.lines]
            else:
                net = note.amount - note.tax_amount
                parts = [
                    (invoice.lines[index], part) for index, part, _ in note.shares or () if index is not None
                ]
            self._add_sale(invoice, note.issued_at, -net, -note.tax_amount)
            # Unused time comes off only the time after the change. For a change of plan or seats, that time
            # is on the first line of the invoice that the unused time pays.
            changed_at = note.issued_at.replace(microsecond=0) if note.reason == "UNUSED_TIME" else None
            if note.pays:
                change_lines = read_records(InvoiceLine.objects.filter(invoice=note.pays), "period_start")
                changed_at = change_lines[0].period_start
            for line, part in parts:
                self._add_earnings(invoice, note.issued_at, -part, line, changed_at)
            # Any part of the credit note that belongs to no line, such as a carried amount, counts at once.
            self._add_earnings(invoice, note.issued_at, sum(part for _, part in parts) - net, None)
        account = {"OPEN": "receivable", "HELD": "receivable", "UNCOLLECTIBLE": "bad_debt"}.get(
            invoice.status
        )
        if account:
            self.figures[f"the journal's {account}", invoice.currency] += (
                invoice.total - invoice.credit_applied
            )


def _balances(store: Store, now: datetime) -> Figures:
    """Returns what the payments, refunds, disputes and ledger add to the balance of each account."""
    figures, ledger = Figures(), LedgerEntry.objects.filter(store=store)
    live_grants = ledger.filter(Q(expires_at=None) | Q(expires_at__gt=now), kind="GRANT").exclude(
        movements__kind="REVOKE"
    )
    refunds = Refund.objects.filter(store=store, status="COMPLETED")
    lost = Dispute.objects.filter(store=store, status="lost", uncovered__isnull=False)
    reserved = CreditAllocation.objects.filter(invoice__store=store, state="RESERVED")
    for account, sign, rows, currency, amount in (
        ("cash", 1, Attempt.objects.filter(store=store, status="SUCCEEDED"), "currency", "amount"),
        ("cash", -1, refunds, "invoice__currency", "amount"),
        ("cash", -1, lost, "attempt__currency", "amount"),
        ("receivable", -1, ledger.filter(kind__in=("CARRY", "COLLECT", "WRITE_OFF")), "currency", "amount"),
        ("bad_debt", 1, ledger.filter(kind="WRITE_OFF"), "currency", "amount"),
        ("bad_debt", 1, refunds, "invoice__currency", "uncovered"),
        ("bad_debt", 1, lost, "attempt__currency", "uncovered"),
        ("customer_credit", -1, live_grants, "currency", "amount"),
        ("customer_credit", -1, ledger.filter(grant__in=live_grants), "currency", "amount"),
        ("customer_credit", 1, reserved, "invoice__currency", "applied"),
    ):
        for code, total in rows.values_list(currency).annotate(total=Sum(amount)):
            figures[f"the journal's {account}", code] += sign * total
    return figures


def _reported_figures(store: Store, until: datetime, report: Report) -> Figures:
    """Returns the figures that the journal and the reports give, and checks that each journal entry balances."""
    figures = Figures()
    for at, document, currency, amounts in journal(store, *ALL_TIME):
        report.check(f"the journal's debits less its credits for {document}", sum(amounts.values()), 0)
        for account, amount in amounts.items():
            if account in ("revenue", "tax"):
                figures[f"the journal's {account}", currency, _month(at)] -= amount
            # Promotions need no check: each entry balances, so that account is right if all the others are.
            elif account != "promotions":
                figures[f"the journal's {account}", currency] += amount
    for month in revenue_by_month(store, None, until):
        for name in ("invoiced", "earned", "deferred"):
            figures[f"the revenue report's {name}", month.currency, month.month] += getattr(month, name)
    for taxed in tax_by_place(store):
        place = taxed.country, str(Fraction(taxed.rate)), taxed.treatment
        figures["the tax report's net", taxed.currency, *place] += taxed.net
        figures["the tax report's tax", taxed.currency, *place] += taxed.tax
    for owed in receivables_by_age(store):
        figures["the receivables report's total", owed.currency] += owed.amount
    return figures


def check_books(store: Store, report: Report) -> None:
    """Compares every figure of the journal and the reports with the auditor's own.

    Call this inside a database snapshot. It works on a copy of the store whose clock is stopped, so that no
    grant expires half way through.
    """
    store = Store.objects.get(pk=store.pk)
    store.clock = now = store.clock or timezone.now()
    should = DocumentTotals(store).figures
    should.update(_balances(store, now))
    for (name, currency, *_), amount in list(should.items()):
        if name == "the journal's receivable":
            should["the receivables report's total", currency] = amount
    # Revenue is earned into the future, so compare the next ten years too.
    until = _next_month(now.replace(year=now.year + 10, day=1))
    says = _reported_figures(store, until, report)
    for key in sorted({*says, *should}):
        month = next((part for part in key[2:] if re.fullmatch(r"\d{4}-\d\d", part)), None)
        # A figure with no month covers all time. It gets the oldest date, so `--since` leaves it out.
        at = ALL_TIME[0]
        if month:
            at = _next_month(datetime.fromisoformat(f"{month}-01T00:00Z")) - timedelta.resolution
        if at < until:
            what = f"{key[0]} for {' '.join(filter(None, key[1:]))}"
            report.on(report.document, at).check(what, says[key], should[key])
