"""Spend caps, usage alerts and invoice thresholds. Each is compared with the cost of a period's usage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from django.db import transaction

from catalog.currencies import money
from catalog.foundation.changes import apply_changes
from catalog.foundation.formats.times import iso
from catalog.foundation.refusals import Invalid
from subscriptions.dated_terms import record_subscription_terms
from subscriptions.locking import lock_subscription
from subscriptions.models import Period, Subscription
from subscriptions.outbox import queue_email
from subscriptions.states import ACCEPTS_USAGE, add_to_timeline, save_subscription
from subscriptions.webhooks.models import EventType
from subscriptions.webhooks.publishing import publish, subscription_data
from usage.models import Segment
from usage.periods import RatedUsage, current_usage_cutoff, period_usage, usage_for_period_starting

MAX_ALERTS = 20


@dataclass(frozen=True)
class SpendAllowance:
    """The answer to whether a subscription may use more. It is about the spend cap, not about included
    units.
    """

    allowed: bool
    # How much can still be spent under the cap. None if there is no cap.
    amount: int | None
    usage: RatedUsage


def spend_allowance(subscription: Subscription, now: datetime) -> SpendAllowance:
    """Returns whether the subscription accepts usage at `now`, and how much is left under its spend cap."""
    cap, start = subscription.spend_cap, subscription.period.start
    # The renewal has not run yet, but new events already count towards a later period.
    if now >= current_usage_cutoff(subscription):
        start, _ = subscription.cycle_ahead.bounds_at(now)
    usage = usage_for_period_starting(subscription, start, None)
    left = None if cap is None else max(0, cap - usage.amount)
    running = subscription.status in ACCEPTS_USAGE and (
        subscription.ends_at is None or now < subscription.ends_at
    )
    return SpendAllowance(running and left != 0, left, usage)


def _check_limits(cap: int | None, alert_at: Sequence[int]) -> None:
    if cap is not None and cap < 0:
        raise Invalid("must not be negative", "spend_cap")
    if len(alert_at) > MAX_ALERTS or not all(0 < amount < 2**63 for amount in alert_at):
        raise Invalid(f"must be at most {MAX_ALERTS} amounts, each above 0", "alert_at")


def _save_limits(
    subscription: Subscription,
    store_cap: int | None,
    customer_cap: int | None,
    now: datetime,
    **alerts: list[int],
) -> Subscription:
    """Saves both caps and the alerts, and fires any alert that is now due. The lower cap is the one in
    force.
    """
    lowest = min((cap for cap in (store_cap, customer_cap) if cap is not None), default=None)
    subscription.kept_store_cap = None if customer_cap is None else store_cap
    apply_changes(subscription, {"spend_cap": lowest, "customer_cap": customer_cap, **alerts})
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now)
    fire_alerts(subscription, now)
    return subscription


@transaction.atomic
def set_limits(
    subscription: Subscription, spend_cap: int | None, alert_at: Sequence[int], now: datetime
) -> Subscription:
    """Sets the store's spend cap and alerts on a subscription. If the customer's cap is lower, it still
    applies.
    """
    _check_limits(spend_cap, alert_at)
    subscription = lock_subscription(subscription.pk)
    return _save_limits(
        subscription, spend_cap, subscription.customer_cap, now, alert_at=sorted(set(alert_at))
    )


def _check_customer_cap(subscription: Subscription, cap: int) -> None:
    """Refuses a cap that the customer may not set.

    A bill never exceeds the cap, so a cap below what the customer has used would let them avoid paying for
    it. The cost of a time-weighted meter grows without any new event, so such a plan takes no customer's
    cap.
    """
    currency, highest = subscription.currency, subscription.store_cap
    if highest is not None and cap > highest:
        raise Invalid(f"cannot be above the {money(highest, currency)} that the store has set", "spend_cap")
    ahead = Segment.objects.waiting().filter(
        subscription=subscription, starts_at__gte=current_usage_cutoff(subscription)
    )
    starts = {subscription.period.start, *ahead.values_list("starts_at", flat=True)}
    usages = [usage_for_period_starting(subscription, start, None) for start in starts]
    if any(rate.is_time_weighted for usage in usages for rate in usage.rates):
        raise Invalid("cannot be set on a plan that bills a level for the time that it is held", "spend_cap")
    if cap < (used := max(usage.amount for usage in usages)):
        raise Invalid(f"cannot be below the {money(used, currency)} that has been used so far", "spend_cap")


@transaction.atomic
def set_customer_limits(
    subscription: Subscription, spend_cap: int | None, alert_at: Sequence[int], now: datetime
) -> Subscription:
    """Sets the customer's own spend cap and alerts, which apply alongside the store's."""
    _check_limits(spend_cap, alert_at)
    subscription = lock_subscription(subscription.pk)
    if spend_cap is not None and spend_cap != subscription.customer_cap:
        _check_customer_cap(subscription, spend_cap)
    alerts = sorted(set(alert_at))
    return _save_limits(subscription, subscription.store_cap, spend_cap, now, customer_alert_at=alerts)


def _fired_alerts_by_period(
    subscription: Subscription, now: datetime
) -> Iterator[tuple[datetime, list[int]]]:
    """Yields the start of each period that takes usage now, with the list of alerts that have fired in it.

    There is a second period while the current one's invoice is delayed. Callers change the lists in place,
    and then save the current period, which stores both.
    """
    period = subscription.period
    yield period.start, period.alerts_fired
    if ahead := subscription.bounds_while_renewal_waits(now):
        yield ahead[0], period.alerts_ahead.setdefault(iso(ahead[0]), [])


def reaches_threshold(subscription: Subscription, amount: int) -> bool:
    """Returns whether `amount` is at least one threshold above the usage at the last threshold invoice."""
    threshold = subscription.threshold_amount
    return threshold is not None and amount - subscription.period.threshold_mark >= threshold


def _check_threshold(subscription: Subscription, now: datetime) -> None:
    """Marks a threshold invoice as due, if the open period's usage has reached the threshold."""
    period = subscription.period
    watched = period.state == Period.State.OPEN and not (period.threshold_at or period.threshold_stopped)
    if (
        watched
        and now < period.end
        and reaches_threshold(subscription, period_usage(subscription, period).amount)
    ):
        period.threshold_at = now
        period.save(update_fields=["threshold_at"])


def fire_alerts(subscription: Subscription, now: datetime) -> None:
    """Sends each alert that usage has reached, once a period. Also marks a threshold invoice as due if one
    is.
    """
    if subscription.threshold_amount is not None and subscription.status in ACCEPTS_USAGE:
        _check_threshold(subscription, now)
    if not subscription.alerts or subscription.status not in ACCEPTS_USAGE:
        return
    for start, fired in _fired_alerts_by_period(subscription, now):
        pending = [threshold for threshold in subscription.alerts if threshold not in fired]
        if not pending:
            continue
        amount = usage_for_period_starting(subscription, start, None).amount
        for threshold in pending:
            if amount >= threshold:
                fired.append(threshold)
                subscription.period.save(update_fields=["alerts_fired", "alerts_ahead"])
                _send_alert(subscription, threshold, amount, now)


def recheck_limits(subscription: Subscription, now: datetime) -> None:
    """Checks alerts and the threshold again, after the subscription's rates, threshold or events have
    changed.

    Threshold invoices that had been stopped for exceeding the review limit are allowed again.
    """
    if subscription.period.threshold_stopped:
        subscription.period.threshold_stopped = False
        subscription.period.save(update_fields=["threshold_stopped"])
    fire_alerts(subscription, now)


def rearm_alerts(subscription: Subscription, now: datetime) -> None:
    """Lets an alert fire again, if voiding events has taken the usage back below it."""
    for start, fired in _fired_alerts_by_period(subscription, now):
        if fired:
            amount = usage_for_period_starting(subscription, start, None).amount
            fired[:] = [threshold for threshold in fired if amount >= threshold]
            subscription.period.save(update_fields=["alerts_fired", "alerts_ahead"])
    recheck_limits(subscription, now)


def _send_alert(subscription: Subscription, threshold: int, amount: int, now: datetime) -> None:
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
    queue_email(
        subscription.store, subscription.buyer.email, subject, paragraphs, now, about=subscription.customer
    )
    add_to_timeline(subscription, now, f"Usage reached the alert at {money(threshold, currency)}")
