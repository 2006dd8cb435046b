"""Audits everything that concerns one customer, from rows that were read at one moment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from billing.verify.documents.subscription_invoices import InvoiceChecker
from billing.verify.foundation.events import CustomerEvents
from billing.verify.foundation.findings import Finding, Report
from billing.verify.foundation.records import Record, read_customers
from billing.verify.foundation.store_history import StoreHistory
from billing.verify.foundation.timeline_entries import (
    PERIOD_CLOSING_KINDS,
    InterimRating,
    MovedPeriodEnd,
    RatingRun,
    UndoneChange,
)
from billing.verify.lifecycle.one_offs_and_coupons import check_coupon_uses
from billing.verify.lifecycle.periods import check_periods
from billing.verify.lifecycle.timeline import Timeline
from billing.verify.metering.totals import check_levels, check_totals
from billing.verify.metering.unattributed import check_unattributed
from billing.verify.metering.usage_replay import UsageReplay
from billing.verify.money.credit_notes import check_credit_allocations
from billing.verify.money.ledger import LedgerChecker
from billing.verify.money.payments import check_payments
from catalog.models import Meter
from subscriptions.models import Customer
from usage.archive.files import BadFile, archived_rows


@dataclass
class CustomerAudit:
    """The result of auditing one customer."""

    customer: Record
    findings: list[Finding]
    # The invoices that predate the dated terms, and so were checked only against their own copies of the
    # rates.
    undated: list[Record]


def _read_events(customer: Record, timelines: list[Timeline], history: StoreHistory) -> CustomerEvents:
    """Reads the customer's events, in cells that are split at every boundary on which a rule depends.

    The boundaries are the sequence numbers at which something happened, the times at which periods start and
    end, and the deadlines for rebilling late events.
    """
    steps, times, deadlines = history.late_policy_changes(), set[datetime](), set[datetime]()
    rebill_hours = {
        row.facts["rebill_hours"] for rows in history.rows["PRICE"].values() for row in rows if row.facts
    }
    for timeline in timelines:
        steps |= {period.step for period in timeline.stored.values() if period.step}
        times |= {period.start for period in timeline.stored.values()}
        for entry in timeline.moves:
            if isinstance(entry, UndoneChange):
                steps.add(entry.step)
                times.add(entry.reach)
            elif isinstance(entry, MovedPeriodEnd):
                steps.add(entry.step)
            elif isinstance(entry, InterimRating):
                steps.add(entry.step)
                times.add(entry.part_then.end)
            elif isinstance(entry, RatingRun):
                expected = entry.due.part
                steps.add(entry.step)
                times |= {expected.start, expected.reach, *(entry.due.following or ())}
                if entry.took == "LATE" and entry.due.date:
                    deadlines |= {entry.due.date + timedelta(hours=each) for each in rebill_hours}
    not_in_utc = [each for each in customer.subscriptions if each.timezone != "UTC"]
    zones = {segment.id: each.timezone for each in not_in_utc for segment in each.segments}
    events = CustomerEvents(customer.id, history, steps, times, deadlines, zones)
    if any(segment.archived for each in customer.subscriptions for segment in each.segments):
        for rows in archived_rows(customer.id):
            events.add_archived(rows)
    return events


def _run_checks(audit: CustomerAudit, history: StoreHistory, report: Report) -> None:
    """Runs every check of the customer, and adds the findings to the report."""
    customer, timelines = audit.customer, []
    for subscription in customer.subscriptions:
        if subscription.terms:
            timelines.append(Timeline(subscription, customer.voidings, history, report))
        elif subscription.has_started or subscription.invoices:
            report.on(f"subscription {subscription.public_id}").add_difference(
                "the record of its terms", None, "there"
            )
    events = _read_events(customer, timelines, history)

    report_by_segment = {}
    for timeline in timelines:
        usage = UsageReplay(timeline, events, history, customer.voidings)
        bills = InvoiceChecker(customer, usage, report)
        audit.undated += bills.undated
        check_periods(timeline, report)
        bills.check()
        usage.check_event_placement(timeline.report)
        check_unattributed(usage, customer, timeline.report)
        closing = {
            each.period_id: each
            for each in timeline.subscription.invoices
            if each.kind in PERIOD_CLOSING_KINDS
        }
        for segment in timeline.subscription.segments:
            invoice = closing.get(segment.period_id)
            report_by_segment[segment.id] = report.on_invoice(invoice) if invoice else timeline.report
    check_totals(
        events, list(report_by_segment), lambda segment_id: report_by_segment.get(segment_id, report)
    )

    ended = {each.id: each.status == "CANCELLED" for each in customer.subscriptions}
    for invoice in customer.invoices:
        report.on_invoice(invoice).check(
            "being for a subscription of theirs", invoice.subscription_id in ended, True
        )
        check_payments(invoice, ended.get(invoice.subscription_id, True), report.on_invoice(invoice))
        check_credit_allocations(invoice, customer, report)
    LedgerChecker(customer, report).check()
    check_levels(events, customer, report)
    check_coupon_uses(customer, report)


def audit_customer(customer: Record, history: StoreHistory) -> CustomerAudit:
    """Audits a customer, as returned by `read_customers`.

    A bad archive file or malformed data ends this customer's audit with a finding, and raises nothing.
    """
    report = Report(customer.public_id, "their records")
    audit = CustomerAudit(customer, report.findings, [])
    try:
        _run_checks(audit, history, report)
    except BadFile as bad:
        report.on("their bills, not checked").add_difference(f"archive file {bad.file}", bad.state, "intact")
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        # One customer's malformed rows must not stop the audit of everyone else.
        report.add_difference(
            "their shape", f"unreadable ({type(error).__name__}: {error})", "as Meterbook writes it"
        )
    return audit


def check_customer(customer: Customer, meters: Mapping[int, Meter] | None = None) -> Iterator[str]:
    """Audits one customer, and yields each difference as a sentence.

    `meters` is ignored, since the auditor reads the meters itself.
    """
    history = StoreHistory(customer.store_id)
    history.load_new_terms()
    for row in read_customers(customer.store_id, [customer.pk]):
        yield from map(str, audit_customer(row, history).findings)
