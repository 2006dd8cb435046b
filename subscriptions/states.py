"""Changes a subscription's status, opens its periods, and schedules when it next needs a worker."""

from datetime import datetime, timedelta

from django.db.models import F, OuterRef, QuerySet, Subquery

from catalog.foundation.formats.times import iso
from catalog.foundation.refusals import WrongState
from catalog.stores.models import Store
from subscriptions.models import Activity, Period, Subscription

Status = Subscription.Status

# How long before a period's end the notice of its renewal, or of the trial's end, is given.
REMINDER_NOTICE = timedelta(days=3)
ACCEPTS_USAGE = frozenset({Status.TRIALING, Status.ACTIVE, Status.PAST_DUE})
TRANSITIONS = {
    Status.PENDING: {Status.TRIALING, Status.ACTIVE, Status.CANCELLED},
    Status.TRIALING: {Status.ACTIVE, Status.PAST_DUE, Status.CANCELLED},
    Status.ACTIVE: {Status.PAST_DUE, Status.PAUSED, Status.CANCELLED},
    Status.PAST_DUE: {Status.TRIALING, Status.ACTIVE, Status.CANCELLED},
    Status.PAUSED: {Status.ACTIVE, Status.PAST_DUE, Status.CANCELLED},
    Status.CANCELLED: set(),
}


def require_status(subscription: Subscription, allowed: set[Status] | frozenset[Status], verb: str) -> None:
    """Raises `WrongState` unless the status is one of `allowed`. `verb` names the action in the message."""
    if subscription.status not in allowed:
        raise WrongState(f"cannot {verb} a subscription that is {subscription.status}")


def change_status(subscription: Subscription, status: Status) -> None:
    """Sets the subscription's status, which `TRANSITIONS` must allow. The caller saves it."""
    assert status in TRANSITIONS[Status(subscription.status)], f"{subscription.status} cannot become {status}"
    subscription.status = status


def _due_at(subscription: Subscription, now: datetime) -> datetime | None:
    """Returns when a worker must next look at the subscription, or None if time alone will bring no work.

    That is its start, the notice of its renewal, its period's end, or the end of the grace. It is None while
    the subscription waits for something else: its order, a payment, a review or a resume.
    """
    period = subscription.period
    if subscription.status == Status.PENDING:
        return None if subscription.order_id else subscription.started_at
    if period.state != Period.State.OPEN or period.review_at:
        return None
    if subscription.renewal_is_waiting(now):
        return period.end + subscription.store.grace
    if subscription.status == Status.PAUSED:
        return period.end if subscription.in_final_period else None
    reminder = period.end - REMINDER_NOTICE
    if not period.reminded and not subscription.in_final_period and reminder > period.start:
        return reminder
    return period.end


def save_subscription(subscription: Subscription, now: datetime) -> None:
    """Saves the subscription, and schedules its next due work from its present state."""
    subscription.due_at = _due_at(subscription, now)
    subscription.updated_at = now
    subscription.save()


def awaiting_review() -> QuerySet[Subscription]:
    """Returns the subscriptions whose renewal is waiting for an operator's approval."""
    return Subscription.objects.filter(
        due_at=None, current_period__state=Period.State.OPEN, current_period__review_at__isnull=False
    )


def reschedule_waiting_renewals(store: Store, changed: set[str], **_: object) -> None:
    """Reschedules the renewals that are waiting for late events, when a store's `grace_hours` changes.

    Each falls due at once, and the worker then works out its due time from the new grace.
    """
    if "grace_hours" not in changed:
        return
    waiting = Subscription.objects.filter(store=store, due_at__gt=F("current_period__end"))
    ends = Period.objects.filter(pk=OuterRef("current_period")).values("end")
    waiting.update(due_at=Subquery(ends))


def open_period(
    subscription: Subscription,
    start: datetime,
    end: datetime,
    *,
    is_trial: bool = False,
    cycle_seconds: int | None = None,
) -> None:
    """Creates the subscription's next period and makes it the current one. The caller saves the subscription.

    Pass `cycle_seconds`, the length of the whole cycle, if the period is what a change of plan has left of
    it. A period that calendar billing makes short is recognised here.
    """
    before, short = subscription.current_period, ""
    if subscription.calendar and not (is_trial or cycle_seconds):
        whole = subscription.cycle.full_seconds_at(start)
        if end - start < timedelta(seconds=whole):
            cycle_seconds, short = whole, Period.ShortReason.FIRST
    # Alerts may have fired for this period already, while the previous period's renewal was waiting.
    ahead = dict(before.alerts_ahead) if before else {}
    subscription.current_period = Period.objects.create(
        subscription=subscription,
        number=before.number + 1 if before else 1,
        alerts_fired=ahead.pop(iso(start), []),
        alerts_ahead=ahead,
        start=start,
        end=end,
        is_trial=is_trial,
        cycle_seconds=cycle_seconds,
        short=short,
        ends_term=is_trial or not subscription.usage_monthly or subscription.term.bounds_at(start)[1] == end,
    )


def add_to_timeline(subscription: Subscription, now: datetime, text: str) -> None:
    """Adds a line to the subscription's timeline."""
    Activity(subscription_id=subscription.pk, at=now, text=text).save()
