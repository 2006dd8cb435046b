"""What holds for any history. These know nothing of prices, and share nothing with the auditor."""

from itertools import pairwise

from billing.models import Attempt, Dispute, Refund, SandboxCharge, SandboxRefund
from billing.reports.tracing import line_for_event, trace_events
from usage.models import Event


def total(rows, field="amount"):
    return sum(getattr(row, field) for row in rows)


def lost_disputes(**of):
    return Dispute.objects.filter(status="lost", **of)


def no_more_came_back_than_was_paid(customer):
    for invoice in customer.invoices.all():
        notes = invoice.credit_notes.filter(
            reason__in=("REFUND", "UNUSED_TIME", "CHARGEBACK", "REVERSAL", "VOIDED_EVENTS", "SURPLUS")
        )
        gone = [*invoice.refunds.filter(status="COMPLETED"), *lost_disputes(attempt__invoice=invoice)]
        in_money = total(gone) - total(gone, "uncovered")
        in_credit = total(invoice.ledger.exclude(credit_note=None))
        paid = invoice.amount_paid + invoice.credit_applied * (invoice.status in ("PAID", "CARRIED"))
        assert in_money + in_credit == total(notes) <= paid, invoice
        assert in_money <= invoice.amount_paid, invoice
        assert total(invoice.credit_notes.all(), "tax_amount") <= invoice.tax_amount, invoice


def the_money_matches_the_documents(customer):
    attempts = Attempt.objects.filter(subscription__customer=customer, check_at=None)
    money = total(SandboxCharge.objects.filter(attempt__in=attempts, succeeded=True))
    money += total(attempts.filter(gateway="manual")) - total(
        SandboxRefund.objects.filter(attempt__in=attempts)
    )
    # What the gateway let go beyond a payment has no document, and is named to the operator.
    lost, refunds = (
        lost_disputes(attempt__in=attempts),
        Refund.objects.filter(attempt__in=attempts, status="COMPLETED"),
    )
    money += total([*lost, *refunds], "uncovered") - total(lost)
    documents = owed = 0
    for invoice in customer.invoices.all():
        documents += invoice.total - total(invoice.credit_notes.all())
        documents -= invoice.carried_amount * (invoice.status != "VOID")
        for refund in invoice.refunds.exclude(attempt=None).filter(attempt__gateway="manual"):
            money -= refund.amount
        if invoice.amount_outstanding:
            # Its unused time has no credit note until it is paid.
            owed += invoice.total + total(invoice.ledger.filter(kind="USE"))
    ledger = customer.ledger
    credits_used = -total(ledger.filter(kind__in=("USE", "RETURN", "GRANT")).exclude(invoice=None))
    carried = -total(ledger.filter(kind__in=("CARRY", "COLLECT")))
    assert money == documents - credits_used - owed - carried


def each_event_is_billed_once_or_says_why_not(customer, acknowledged):
    events = list(Event.objects.filter(customer=customer).select_related("segment"))
    assert len({event.external_id for event in events}) == len(events)
    assert {event.external_id for event in events} <= acknowledged
    traces = trace_events(events)
    live = customer.invoices.exclude(status="VOID").exclude(kind="THRESHOLD").prefetch_related("lines")
    on_lines = sum(line.charge.events for invoice in live for line in invoice.lines.all() if line.charge)
    billed = sum(trace.verdict.startswith("Billed") and trace.line is not None for trace in traces)
    voided_since = sum(
        event.segment_id in invoice.segment_ids
        and invoice.step < event.voiding.step
        and bool(line_for_event(event, invoice))
        for event in events
        if event.voiding
        for invoice in live
    )
    assert on_lines == billed + voided_since
    ended = set(customer.subscriptions.filter(status="CANCELLED").values_list("pk", flat=True))
    waiting = [trace.event for trace in traces if trace.verdict.startswith(("Waiting", "Late"))]
    assert not {event.segment.subscription_id for event in waiting} & ended


def periods_meet(customer):
    for subscription in customer.subscriptions.all():
        assert subscription.parked_reason == ""
        resumed = set(subscription.timeline.filter(text="Resumed").values_list("at", flat=True))
        for earlier, later in pairwise(subscription.periods.order_by("number")):
            assert earlier.end == later.start or (earlier.end < later.start and later.start in resumed)
