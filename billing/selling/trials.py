"""Extends or shortens a subscription's trial."""

from dataclasses import replace
from datetime import datetime, timedelta

from billing.notices.statement import format_day
from billing.notices.webhooks import publish_webhook
from catalog.foundation.formats.times import whole_second
from catalog.foundation.refusals import Invalid, WrongState
from subscriptions.cycles import Cycle
from subscriptions.dated_terms import Cause, record_subscription_terms
from subscriptions.models import Period, Subscription
from subscriptions.states import REMINDER_NOTICE, add_to_timeline, save_subscription
from subscriptions.webhooks.models import EventType
from usage.periods import keep_usage_in_current_period

MAX_TRIAL_LENGTH = timedelta(days=730)
# An end this far in the past is still accepted, since a request for "now" is a little old when it arrives.
PAST_TOLERANCE = timedelta(minutes=1)


def _moved_with_anchor(end: datetime | None, cycle: Cycle, anchor: datetime) -> datetime | None:
    """Returns `end`, moved to lie as many terms after the new anchor as it did after the old one."""
    if end is None:
        return None
    periods = 0
    while cycle.boundary(periods) < end:
        periods += 1
    return replace(cycle, anchor=anchor).boundary(periods)


def move_trial_end(subscription: Subscription, end: datetime, now: datetime) -> None:
    """Moves the end of a running trial, and with it the billing anchor, the reminder and any scheduled end.

    Usage that has already been reported stays with the trial. The caller holds the subscription's lock.
    """
    period = subscription.period
    if not period.is_trial or period.state != Period.State.OPEN:
        raise WrongState("can change only while the subscription is in its trial", "trial_end")
    if end < now - PAST_TOLERANCE:
        raise Invalid("must not be in the past", "trial_end")
    end = whole_second(max(end, now))
    if not period.start < end <= period.start + MAX_TRIAL_LENGTH:
        raise Invalid("must be after the start, and within two years of it", "trial_end")

    cycle = subscription.term
    subscription.ends_at = _moved_with_anchor(subscription.ends_at, cycle, end)
    subscription.term_ends_at = _moved_with_anchor(subscription.term_ends_at, cycle, end)
    subscription.trial_end = subscription.anchor = period.end = end
    # If the new end is far enough away, the reminder is sent again.
    period.reminded = period.reminded and end - REMINDER_NOTICE <= now
    period.review_at, period.alerts_ahead = None, {}
    period.save()
    keep_usage_in_current_period(subscription)
    save_subscription(subscription, now)
    record_subscription_terms(subscription, now, Cause.TRIAL)
    add_to_timeline(subscription, now, f"The trial now ends on {format_day(end, subscription.timezone)}")
    publish_webhook(EventType.SUBSCRIPTION_UPDATED, subscription, now)
