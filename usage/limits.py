"""Spend caps and alerts, both on a period's usage amount."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from django.db import transaction

from catalog.currencies import money
from catalog.foundation.refusals import Invalid
from subscriptions.locking import lock_subscription
from subscriptions.models import Subscription
from subscriptions.outbox import queue_email
from subscriptions.states import ACCEPTS_USAGE, note, save_subscription
from subscriptions.terms import date_subscription
from subscriptions.webhooks.models import EventType
from subscriptions.webhooks.publishing import publish, subscription_data
from usage.periods import Usage, horizon, period_usage, usage_joined_by

MOST_ALERTS = 20


@dataclass(frozen=True)
class Allowance:
    allowed: bool
    # What is left under the cap, if there is one.
    amount: int | None
    usage: Usage


def allowance(subscription: Subscription, now: datetime) -> Allowance:
    cap, start = subscription.spend_cap, subscription.period.start
    if now >= horizon(subscription):  # The renewal has not run yet, but new events already count afresh.
        start, _ = subscription.cycle_ahead.around(now)
    usage = usage_joined_by(subscription, start, None)
    left = None if cap is None else max(0, cap - usage.amount)
    running = subscription.status in ACCEPTS_USAGE and (
        subscription.ends_at is None or now < subscription.ends_at
    )
    return Allowance(running and left != 0, left, usage)


@transaction.atomic
def set_limits(
    subscription: Subscription, spend_cap: int | None, alert_at: Sequence[int], now: datetime
) -> Subscription:
    if spend_cap is not None and spend_cap < 0:
        raise Invalid("must not be negative", "spend_cap")
    if len(alert_at) > MOST_ALERTS or not all(0 < amount < 2**63 for amount in alert_at):
        raise Invalid(f"must be at most {MOST_ALERTS} amounts, each above 0", "alert_at")
    subscription = lock_subscription(subscription.pk)
    subscription.spend_cap, subscription.alert_at = spend_cap, sorted(set(alert_at))
    save_subscription(subscription, now)
    date_subscription(subscription, now)
    fire_alerts(subscription, now)
    return subscription


def fire_alerts(subscription: Subscription, now: datetime) -> None:
    period = subscription.period
    pending = [threshold for threshold in subscription.alert_at if threshold not in period.alerts_fired]
    if not pending or subscription.status not in ACCEPTS_USAGE:
        return
    amount = period_usage(subscription, period).amount
    for threshold in (threshold for threshold in pending if amount >= threshold):
        period.alerts_fired.append(threshold)
        period.save(update_fields=["alerts_fired"])
        _alert(subscription, threshold, amount, now)


def _alert(subscription: Subscription, threshold: int, amount: int, now: datetime) -> None:
    currency, cap = subscription.currency, subscription.spend_cap
    alert = {"threshold": threshold, "usageAmount": amount, "spendCap": cap, "currency": currency}
    publish(
        subscription.store_id,
        EventType.SUBSCRIPTION_USAGE_ALERT,
        now,
        lambda: subscription_data(subscription) | {"alert": alert},
    )
    subject = f"Your usage has reached {money(threshold, currency)}"
    paragraphs = [
        f"Your usage of {subscription.product} comes to {money(amount, currency)} so far this period."
    ]
    if cap is not None:
        paragraphs.append(f"It is capped at {money(cap, currency)}.")
    queue_email(subscription.store, subscription.buyer.email, subject, paragraphs, now)
    note(subscription, now, f"Usage reached the alert at {money(threshold, currency)}")
