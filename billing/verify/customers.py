"""Audits all that concerns one customer, as of one moment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from billing.verify.bills import Bills
from billing.verify.events import Events
from billing.verify.findings import Finding, Report
from billing.verify.history import History
from billing.verify.ledger import Ledger
from billing.verify.payments import check_payments
from billing.verify.periods import check_periods
from billing.verify.records import Row, read_customers
from billing.verify.repayments import check_repayments
from billing.verify.timeline import Count, Timeline, Undo
from billing.verify.totals import check_totals
from billing.verify.usage import Usage
from catalog.models import Meter
from subscriptions.models import Customer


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
            elif isinstance(move, Count):
                part = move.due.part
                steps.add(move.step)
                times |= {part.start, part.reach, *(move.due.following or ())}
                if move.took == "LATE" and move.due.closed_at:
                    deadlines |= {move.due.closed_at + timedelta(hours=each) for each in hours}
    return Events(customer.id, history, steps, times, deadlines)


def _check_unattributed(usage: Usage, report: Report) -> None:
    """Events that came before a period closed, in its time and on the meter of one of its items, are its own."""
    for cell in usage.events.cells:
        for part in usage.timeline.parts if not cell.segment_id else ():
            counts, rates = (
                part.closing.counts if part.closing else [],
                usage.tabs[part.number].rates.values(),
            )
            priced = any(rate.facts["meter_id"] == cell.meter_id and rate.facts["interval"] for rate in rates)
            if counts and priced and cell.step < counts[0].step and part.start <= cell.at < part.end:
                name = usage.events.meters[cell.meter_id].event_name
                report.differs(
                    f"the place of {cell.events} events on '{name}' of {cell.day}",
                    "unattributed",
                    f"period {part.number}",
                )


def _check(audit: Audit, history: History, report: Report) -> None:
    customer, timelines = audit.customer, []
    for subscription in customer.subscriptions:
        if subscription.terms:
            timelines.append(Timeline(subscription, history, report))
        elif subscription.has_started or subscription.invoices:
            report.on(f"subscription {subscription.public_id}").differs(
                "the record of its terms", None, "there"
            )
    events = _read_events(customer, timelines, history)

    on_segment = {}
    for timeline in timelines:
        usage = Usage(timeline, events, history)
        bills = Bills(customer, usage, report)
        audit.undated += bills.undated
        check_periods(timeline, report)
        bills.check()
        usage.check_places(timeline.report)
        _check_unattributed(usage, timeline.report)
        closing = {
            each.period_id: each
            for each in timeline.subscription.invoices
            if each.kind in ("RENEWAL", "PLAN_CHANGE")
        }
        for segment in timeline.subscription.segments:
            invoice = closing.get(segment.period_id)
            on_segment[segment.id] = report.on_invoice(invoice) if invoice else timeline.report
    check_totals(events, list(on_segment), lambda segment_id: on_segment.get(segment_id, report))

    for invoice in customer.invoices:
        check_payments(invoice, report.on_invoice(invoice))
        check_repayments(invoice, customer, report)
    Ledger(customer, report).check()


def audit_customer(customer: Row, history: History) -> Audit:
    report = Report(customer.public_id, "their records")
    audit = Audit(customer, report.findings, [])
    try:
        _check(audit, history, report)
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
