"""Events of a customer's that no subscription has, where one should."""

from billing.verify.basics.events import Cell
from billing.verify.basics.findings import Report
from billing.verify.basics.history import held_at
from billing.verify.basics.records import Row
from billing.verify.counting.usage import Usage


def _was_due_at_a_close(cell: Cell, usage: Usage) -> bool:
    """Before a period closes, it takes up what lies in its time and on the meters of its items."""
    for part in usage.timeline.parts:
        counts, rates = part.closing.counts if part.closing else [], usage.tabs[part.number].rates.items()
        priced = any(
            rate.facts["meter_id"] == cell.meter_id
            and rate.facts["interval"]
            and price_id not in part.removed
            for price_id, rate in rates
        )
        if counts and priced and cell.step < counts[0].step and part.start <= cell.at < part.end:
            return True
    return False


def _was_due_on_arrival(cell: Cell, usage: Usage, customer: Row) -> bool:
    """Unless it could have been sent to one of their subscriptions that began after its time."""
    subscription = usage.timeline.subscription
    terms = held_at(subscription.terms, cell.step)
    if (
        terms is None
        or terms["ends_at"]
        or any(cell.at < each.billed_from for each in customer.subscriptions)
    ):
        return False
    prices = usage.history.metered_prices(terms["plan"], subscription.currency, cell.step)
    return any(price["meter_id"] == cell.meter_id for price in prices.values())


def check_unattributed(usage: Usage, customer: Row, report: Report) -> None:
    for cell in usage.events.cells:
        if not (cell.segment_id or cell.voiding) and (
            _was_due_at_a_close(cell, usage) or _was_due_on_arrival(cell, usage, customer)
        ):
            report.differs(usage.about(cell), "unattributed", "this subscription's")
