"""Places and completes an order for several prices at once.

An order has one pending subscription for each billing interval. Completing it starts them all together.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from django.db import transaction

from billing.invoicing.signup import Signup, move_pending_start
from billing.renewals.renewal import start_and_collect
from billing.selling.lifecycle import subscribe
from catalog.foundation.database.fields import new_id
from catalog.foundation.refusals import Invalid, WrongState
from catalog.models import Price
from subscriptions.locking import lock_subscription
from subscriptions.models import Card, Customer, Subscription
from subscriptions.states import Status


@transaction.atomic
def place_order(
    customer: Customer,
    items: Sequence[tuple[Price, int]],
    settings: dict[str, Any],
    coupon_code: str | None,
    now: datetime,
) -> str:
    """Creates the order's pending subscriptions from (price, quantity) pairs, and returns the order's id."""
    if len({price.currency for price, _ in items}) > 1:
        raise Invalid("must all have the same currency", "items")
    by_cadence = defaultdict(list)
    for price, quantity in items:
        by_cadence[price.interval, price.interval_count].append((price, quantity))
    if coupon_code and len(by_cadence) > 1:
        raise Invalid("needs an order whose prices all have the same billing interval", "coupon_code")
    order_id = new_id("ord")
    for together in by_cadence.values():
        subscribe(
            customer, Signup(items=together, settings={**settings, "order_id": order_id}), now, coupon_code
        )
    return order_id


def require_pending_order(subscriptions: Sequence[Subscription]) -> None:
    if not any(subscription.status == Status.PENDING for subscription in subscriptions):
        raise WrongState("only a pending order can be completed")


@transaction.atomic
def complete_order(order_id: str, card: Card | None, now: datetime) -> None:
    """Starts the order's pending subscriptions now, and collects their first invoices."""
    # To avoid a deadlock, all of the subscriptions are locked before their customer.
    rows = Subscription.objects.filter(order_id=order_id).select_for_update(no_key=True).order_by("pk")
    subscriptions = [lock_subscription(pk) for pk in list(rows.values_list("pk", flat=True))]
    require_pending_order(subscriptions)
    for subscription in subscriptions:
        if subscription.status == Status.PENDING:
            subscription.card = card or subscription.card
            if subscription.card is None and not subscription.by_transfer:
                raise Invalid("is required to complete this order", "payment_method")
            move_pending_start(subscription, now)
            start_and_collect(subscription, now)
