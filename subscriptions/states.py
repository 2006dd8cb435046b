"""The subscription's state machine, and when each state next needs a worker."""

from datetime import datetime, timedelta

from django.db.models import F, OuterRef, QuerySet, Subquery

from catalog.foundation.refusals import WrongState
from catalog.foundation.times import iso
from catalog.stores.models import Store
from subscriptions.models import Activity, Period, Subscription

Status = Subscription.Status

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


def require(subscription: Subscription, allowed: set[Status] | frozenset[Status], verb: str) -> None:
    if subscription.status not in allowed:
        raise WrongState(f"cannot {verb} a subscription that is {subscription.status}")


def move(subscription: Subscription, status: Status) -> None:
    assert status in TRANSITIONS[Status(subscription.status)], f"{subscription.status} cannot become {status}"
    subscription.status = status


def _due_at(subscription: Subscription, now: datetime) -> datetime | None:
    period = subscription.period
    if subscription.status == Status.PENDING:
        return None if subscription.order_id else subscription.started_at
    if period.state != Period.State.OPEN or period.review_at:
        return None
    if subscription.invoice_waits(now):
        return period.end + subscription.store.grace
    if subscription.status == Status.PAUSED:
        return period.end if subscription.in_final_period else None
    reminder = period.end - REMINDER_NOTICE
    if not period.reminded and not subscription.in_final_period and reminder > period.start:
        return reminder
    return period.end


def save_subscription(subscription: Subscription, now: datetime) -> None:
    subscription.due_at = _due_at(subscription, now)
    subscription.updated_at = now
    subscription.save()


def awaiting_review() -> QuerySet[Subscription]:
    return Subscription.objects.filter(
        due_at=None, current_period__state=Period.State.OPEN, current_period__review_at__isnull=False
    )


def reconsider_grace(store: Store, changed: set[str], **_: object) -> None:
    """Renewals that are waiting for stragglers fall due, and so work their time out anew."""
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
    """With `cycle_seconds`, it is what a change of plan has left of a cycle."""
    before, short = subscription.current_period, ""
    if subscription.calendar and not (is_trial or cycle_seconds):
        whole = subscription.cycle.seconds_around(start)
        if end - start < timedelta(seconds=whole):
            cycle_seconds, short = whole, Period.Short.FIRST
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
        ends_term=is_trial or not subscription.usage_monthly or subscription.term.around(start)[1] == end,
    )


def note(subscription: Subscription, now: datetime, text: str) -> None:
    Activity(subscription_id=subscription.pk, at=now, text=text).save()
