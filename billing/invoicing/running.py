"""The period that the customer is in. While a renewal waits, that is a later one than the next invoice is for."""

import copy
from dataclasses import dataclass
from datetime import datetime

from billing.bill import Kind, Line, add_up
from billing.invoicing.lines import Bounds, item_lines, offer_line, usage_lines
from billing.invoicing.quotes import Projection, project, terms_for
from subscriptions.models import Period, Subscription
from usage.periods import Usage, usage_joined_by


@dataclass(frozen=True)
class Ahead:
    bounds: Bounds
    usage: Usage
    projection: Projection


def _fees_after(subscription: Subscription, end: datetime) -> list[Line]:
    final = subscription.ends_at is not None and subscription.ends_at <= end
    if final and not (subscription.final_base_fee and subscription.store.final_base_fee):
        return []
    bounds, offer = None if final else subscription.cycle_ahead.around(end), subscription.next_offer
    return [offer_line(offer, bounds)] if offer else item_lines(subscription, bounds)


def project_ahead(subscription: Subscription, now: datetime) -> Ahead | None:
    """As if the renewal that waits were issued as it stands."""
    bounds = subscription.bounds_ahead(now)
    if bounds is None or (waiting := project(subscription, now)) is None:
        return None
    renewed, offer = copy.copy(subscription), subscription.next_offer
    renewed.coupon_periods_used += bool(waiting.bill.amount_of(Kind.DISCOUNT))
    moves = offer and offer.product_id != subscription.product_id
    terms = terms_for(renewed, commitment=offer.commitment if offer and moves else subscription.commitment)
    usage = usage_joined_by(subscription, bounds[0], None)
    lines = usage_lines(usage.charges, subscription.currency, Period(start=bounds[0], end=bounds[1]))
    bill = add_up([*_fees_after(subscription, bounds[1]), *lines], terms)
    return Ahead(bounds, usage, Projection(bill, 0, waiting.credit_left))
