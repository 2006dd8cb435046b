"""Projects the period that the customer is in while the previous period's renewal is still waiting.

A renewal can wait for late events (the grace) or for an operator's review. The next invoice is then for a
period that has ended, and the customer is already in a later one, which has no `Period` row yet.
"""

import copy
from dataclasses import dataclass
from datetime import datetime

from billing.bill import Kind, Line, add_up
from billing.invoicing.lines import Bounds, usage_lines
from billing.invoicing.quotes import (
    Projection,
    bill_settings_for,
    commitment_for,
    fees_of_term,
    project_next_invoice,
)
from subscriptions.models import Period, Subscription
from usage.periods import RatedUsage, usage_for_period_starting


@dataclass(frozen=True)
class RunningPeriodProjection:
    """The dates, the usage so far and the projected invoice of a period that has no row yet."""

    bounds: Bounds
    usage: RatedUsage
    projection: Projection


def _fees_after(subscription: Subscription, period: Period) -> list[Line]:
    """Returns the fixed fees for the invoice at the end of `period`. There are none in mid-term."""
    term, offer = subscription.term_ahead, subscription.next_offer
    if term.bounds_at(period.start)[1] != period.end:
        return []
    if subscription.ends_at and subscription.ends_at <= period.end:
        owed = subscription.final_base_fee and subscription.store.final_base_fee
        return fees_of_term(subscription, term, None) if owed else []
    if offer:
        term = term.changed_to(offer.interval, offer.interval_count, period.end)
    return fees_of_term(subscription, term, period.end)


def project_running_period(subscription: Subscription, now: datetime) -> RunningPeriodProjection | None:
    """Projects the running period, as if the waiting renewal had been issued as it stands.

    Returns None if no renewal is waiting, or if no period follows it.
    """
    bounds = subscription.bounds_while_renewal_waits(now)
    if bounds is None:
        return None
    waiting = project_next_invoice(subscription, now)
    if waiting is None:
        return None
    renewed, offer = copy.copy(subscription), subscription.offer_at_period_end
    if waiting.bill.amount_of(Kind.DISCOUNT):
        renewed.coupon_periods_used += 1
    if offer and offer.product_id != subscription.product_id:
        renewed.commitment = offer.commitment
    whole = subscription.cycle_ahead.full_seconds_at(bounds[0])
    period = Period(start=bounds[0], end=bounds[1], cycle_seconds=whole, short=Period.ShortReason.FIRST)
    usage = usage_for_period_starting(subscription, period.start, None)
    lines = [*_fees_after(subscription, period), *usage_lines(usage.charges, subscription.currency, period)]
    bill = add_up(lines, bill_settings_for(renewed, commitment=commitment_for(renewed, period)))
    return RunningPeriodProjection(bounds, usage, Projection(bill, 0, waiting.credit_left))
