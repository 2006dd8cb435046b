"""The period that the customer is in. While a renewal waits, that is a later one than the next invoice is for."""

import copy
from dataclasses import dataclass
from datetime import datetime

from billing.bill import Kind, Line, add_up
from billing.invoicing.lines import Bounds, usage_lines
from billing.invoicing.quotes import Projection, commitment_for, fees_of_term, project, terms_for
from subscriptions.models import Period, Subscription
from usage.periods import Usage, usage_joined_by


@dataclass(frozen=True)
class Ahead:
    bounds: Bounds
    usage: Usage
    projection: Projection


def _fees_after(subscription: Subscription, period: Period) -> list[Line]:
    term, offer = subscription.term_ahead, subscription.next_offer
    if term.around(period.start)[1] != period.end:
        return []
    if subscription.ends_at and subscription.ends_at <= period.end:
        owed = subscription.final_base_fee and subscription.store.final_base_fee
        return fees_of_term(subscription, term, None) if owed else []
    term = term.changed_to(offer.interval, offer.interval_count, period.end) if offer else term
    return fees_of_term(subscription, term, period.end)


def project_ahead(subscription: Subscription, now: datetime) -> Ahead | None:
    """As if the renewal that waits were issued as it stands."""
    bounds = subscription.bounds_ahead(now)
    if bounds is None or (waiting := project(subscription, now)) is None:
        return None
    renewed, offer = copy.copy(subscription), subscription.offer_due
    renewed.coupon_periods_used += bool(waiting.bill.amount_of(Kind.DISCOUNT))
    if offer and offer.product_id != subscription.product_id:
        renewed.commitment = offer.commitment
    whole = subscription.cycle_ahead.seconds_around(bounds[0])
    period = Period(start=bounds[0], end=bounds[1], cycle_seconds=whole, short=Period.Short.FIRST)
    usage = usage_joined_by(subscription, period.start, None)
    lines = [*_fees_after(subscription, period), *usage_lines(usage.charges, subscription.currency, period)]
    bill = add_up(lines, terms_for(renewed, commitment=commitment_for(renewed, period)))
    return Ahead(bounds, usage, Projection(bill, 0, waiting.credit_left))
