"""Audits all that concerns one customer, as of one moment."""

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
    customer: Row
    findings: list[Finding]
    # The invoices that could be checked only against their own copies.
    undated: list[Row]


def _read_events(customer: Row, timelines: list[Timeline], history: History) -> Events:
    """Cut at every step and time that a rule turns on."""
    steps, times, deadlines = history.late_policy_steps(), set[datetime](), set[datetime]()
    hours = {
        row.facts["rebill_hours"] for rows in history.rows["PRICE"].values() for row in rows if row.facts
    }
    for timeline in timelines:
        steps |= {period.step for period in timeline.stored.values() if period.step}
        times |= {period.start for period in timeline.stored.values()}
        for move in timeline.moves:
            if isinstance(move, Undo):
                steps.add(move.step)
                times.add(move.reach)
            elif isinstance(move, Keep):
                steps.add(move.step)
            elif isinstance(move, Glance):
                steps.add(move.step)
                times.add(move.part_then.end)
            elif isinstance(move, Count):
                part = move.due.part
                steps.add(move.step)
                times |= {part.start, part.reach, *(move.due.following or ())}
                if move.took == "LATE" and move.due.date:
                    deadlines |= {move.due.date + timedelta(hours=each) for each in hours}
    abroad = [each for each in customer.subscriptions if each.timezone != "UTC"]
    zones = {segment.id: each.timezone for each in abroad for segment in each.segments}
    events = Events(customer.id, history, steps, times, deadlines, zones)
    if any(segment.archived for each in customer.subscriptions for segment in each.segments):
        for rows in archived_rows(customer.id):
            events.add_archived(rows)
    return events


def _check(audit: Audit, history: History, report: Report) -> None:
    customer, timelines = audit.customer, []
    for subscription in customer.subscriptions:
        if subscription.terms:
            timelines.append(Timeline(subscription, customer.voidings, history, report))
        elif subscription.has_started or subscription.invoices:
            report.on(f"subscription {subscription.public_id}").differs(
                "the record of its terms", None, "there"
            )
    events = _read_events(customer, timelines, history)

    on_segment = {}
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
            on_segment[segment.id] = report.on_invoice(invoice) if invoice else timeline.report
    check_totals(events, list(on_segment), lambda segment_id: on_segment.get(segment_id, report))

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
    report = Report(customer.public_id, "their records")
    audit = Audit(customer, report.findings, [])
    try:
        _check(audit, history, report)
    except BadFile as bad:
        report.on("their bills, not checked").differs(f"archive file {bad.file}", bad.state, "intact")
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        # Rows that no history could have left behind must not stop the audit of everyone else.
        report.differs(
            "their shape", f"unreadable ({type(error).__name__}: {error})", "as Meterbook writes it"
        )
    return audit


def check_customer(customer: Customer, meters: Mapping[int, Meter] | None = None) -> Iterator[str]:
    """Each difference as a sentence. The auditor reads the meters itself."""
    history = History(customer.store_id)
    history.catch_up()
    for row in read_customers(customer.store_id, [customer.pk]):
        yield from map(str, audit_customer(row, history).findings)
