"""Audits everything that concerns one customer, from rows that were read at one moment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from billing.verify.basics.events import Events
from billing.verify.basics.findings import Finding, Report
from billing.verify.basics.history import History
from billing.verify.basics.moves import CLOSES, Count, Glance, Keep, Undo
from billing.verify.basics.records import Row, read_customers
from billing.verify.counting.totals import check_levels, check_totals
from billing.verify.counting.unattributed import check_unattributed
from billing.verify.counting.usage import Usage
from billing.verify.documents.bills import Bills
from billing.verify.life.extras import check_coupon_uses
from billing.verify.life.periods import check_periods
from billing.verify.life.timeline import Timeline
from billing.verify.money.credit_notes import check_repayments
from billing.verify.money.ledger import Ledger
from billing.verify.money.payments import check_payments
from catalog.models import Meter
from subscriptions.models import Customer
from usage.archive.files import BadFile, archived_rows


@dataclass
class Audit:
    """The result of auditing one customer."""

    customer: Row
    findings: list[Finding]
    # The invoices that predate the dated terms, and so were checked only against their own copies of the
    # rates.
    undated: list[Row]


def _read_events(customer: Row, timelines: list[Timeline], history: History) -> Events:
    """Reads the customer's events, in cells that are split at every boundary on which a rule depends.

    The boundaries are the sequence numbers at which something happened, the times at which periods start and
    end, and the deadlines for rebilling late events.
    """
    steps, times, deadlines = history.late_policy_steps(), set[datetime](), set[datetime]()
    rebill_hours = {
        row.facts["rebill_hours"] for rows in history.rows["PRICE"].values() for row in rows if row.facts
    }
    for timeline in timelines:
        steps |= {period.step for period in timeline.stored.values() if period.step}
        times |= {period.start for period in timeline.stored.values()}
        for entry in timeline.moves:
            if isinstance(entry, Undo):
                steps.add(entry.step)
                times.add(entry.reach)
            elif isinstance(entry, Keep):
                steps.add(entry.step)
            elif isinstance(entry, Glance):
                steps.add(entry.step)
                times.add(entry.part_then.end)
            elif isinstance(entry, Count):
                expected = entry.due.part
                steps.add(entry.step)
                times |= {expected.start, expected.reach, *(entry.due.following or ())}
                if entry.took == "LATE" and entry.due.date:
                    deadlines |= {entry.due.date + timedelta(hours=each) for each in rebill_hours}
    not_in_utc = [each for each in customer.subscriptions if each.timezone != "UTC"]
    zones = {segment.id: each.timezone for each in not_in_utc for segment in each.segments}
    events = Events(customer.id, history, steps, times, deadlines, zones)
    if any(segment.archived for each in customer.subscriptions for segment in each.segments):
        for rows in archived_rows(customer.id):
            events.add_archived(rows)
    return events


def _run_checks(audit: Audit, history: History, report: Report) -> None:
    """Runs every check of the customer, and adds the findings to the report."""
    customer, timelines = audit.customer, []
    for subscription in customer.subscriptions:
        if subscription.terms:
            timelines.append(Timeline(subscription, customer.voidings, history, report))
        elif subscription.has_started or subscription.invoices:
            report.on(f"subscription {subscription.public_id}").differs(
                "the record of its terms", None, "there"
            )
    events = _read_events(customer, timelines, history)

    report_by_segment = {}
    for timeline in timelines:
        usage = Usage(timeline, events, history, customer.voidings)
        bills = Bills(customer, usage, report)
        audit.undated += bills.undated
        check_periods(timeline, report)
        bills.check()
        usage.check_places(timeline.report)
        check_unattributed(usage, customer, timeline.report)
        closing = {each.period_id: each for each in timeline.subscription.invoices if each.kind in CLOSES}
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
        check_repayments(invoice, customer, report)
    Ledger(customer, report).check()
    check_levels(events, customer, report)
    check_coupon_uses(customer, report)


def audit_customer(customer: Row, history: History) -> Audit:
    """Audits a customer, as returned by `read_customers`.

    A bad archive file or malformed data ends this customer's audit with a finding, and raises nothing.
    """
    report = Report(customer.public_id, "their records")
    audit = Audit(customer, report.findings, [])
    try:
        _run_checks(audit, history, report)
    except BadFile as bad:
        report.on("their bills, not checked").differs(f"archive file {bad.file}", bad.state, "intact")
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        # One customer's malformed rows must not stop the audit of everyone else.
        report.differs(
            "their shape", f"unreadable ({type(error).__name__}: {error})", "as Meterbook writes it"
        )
    return audit


def check_customer(customer: Customer, meters: Mapping[int, Meter] | None = None) -> Iterator[str]:
    """Audits one customer, and yields each difference as a sentence.

    `meters` is ignored, since the auditor reads the meters itself.
    """
    history = History(customer.store_id)
    history.catch_up()
    for row in read_customers(customer.store_id, [customer.pk]):
        yield from map(str, audit_customer(row, history).findings)
