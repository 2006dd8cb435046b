"""Finds a customer's unattributed events that should have been attributed to a subscription."""

from billing.verify.foundation.events import EventCell
from billing.verify.foundation.findings import Report
from billing.verify.foundation.records import Record
from billing.verify.foundation.store_history import facts_at
from billing.verify.metering.usage_replay import UsageReplay


def _was_due_at_a_close(cell: EventCell, usage: UsageReplay) -> bool:
    """Returns whether closing one of the subscription's periods should have attributed the events.

    Just before a period closes, it takes the unattributed events that lie in its time and are on the meters
    of its items.
    """
    for period in usage.timeline.parts:
        runs = period.closing.counts if period.closing else []
        priced = any(
            rate.facts["meter_id"] == cell.meter_id
            and rate.facts["interval"]
            and price_id not in period.removed
            for price_id, rate in usage.tabs[period.number].rates.items()
        )
        if runs and priced and cell.step < runs[0].step and period.start <= cell.at < period.end:
            return True
    return False


def _was_due_on_arrival(cell: EventCell, usage: UsageReplay, customer: Record) -> bool:
    """Returns whether the subscription should have taken the events when they arrived.

    It should have if it priced their meter then, and had no scheduled end. Events stamped before the start of
    any of the customer's subscriptions are excused, since they may have been sent to that subscription.
    """
    subscription = usage.timeline.subscription
    terms = facts_at(subscription.terms, cell.step)
    if (
        terms is None
        or terms["ends_at"]
        or any(cell.at < each.billed_from for each in customer.subscriptions)
    ):
        return False
    prices = usage.history.metered_prices(terms["plan"], subscription.currency, cell.step)
    return any(price["meter_id"] == cell.meter_id for price in prices.values())


def check_unattributed(usage: UsageReplay, customer: Record, report: Report) -> None:
    """Reports each unattributed event that the subscription of `usage` should have taken."""
    for cell in usage.events.cells:
        if not (cell.segment_id or cell.voiding) and (
            _was_due_at_a_close(cell, usage) or _was_due_on_arrival(cell, usage, customer)
        ):
            report.add_difference(usage.describe(cell), "unattributed", "this subscription's")
