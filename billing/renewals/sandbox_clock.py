"""Moves a sandbox store's clock forward, running the billing that falls due on the way."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta

from django.conf import settings

from billing.renewals.due_work import next_due, run_due
from catalog.foundation.concurrency.leases import hold_lease
from catalog.foundation.concurrency.locks import Lock
from catalog.foundation.concurrency.thread_limits import thread_slot
from catalog.foundation.formats.times import iso, whole_second
from catalog.foundation.refusals import Conflict, Invalid
from catalog.stores.models import Store
from subscriptions.models import Subscription

LONGEST_MOVE_DAYS = 10 * 366
# How long a move waits for workers, or for another move, to finish with the store.
WAIT_SECONDS = 30


def _check_renewal_count(store: Store, to: datetime) -> None:
    """Raises `Invalid` if moving the clock to `to` would make more renewals than one move may.

    It counts the periods that would end, as if every payment went through.
    """
    limit, count = settings.MAX_CLOCK_RENEWALS, 0
    running = Subscription.objects.filter(store=store, current_period__end__lte=to, parked_reason="")
    renewing = running.exclude(status__in=("CANCELLED", "PAUSED")).select_related("current_period")
    for subscription in renewing[: limit + 1]:
        last = min(to, subscription.ends_at or to)
        cycle, end = subscription.cycle_ahead, subscription.period.end
        while end <= last and count <= limit:
            count += 1
            end = cycle.bounds_at(end)[1]
    if count > limit:
        raise Invalid(
            f"is too far: one move can make at most {limit} renewals, over all the store's subscriptions",
            "to",
        )


@contextmanager
def _exclusive_clock(store: Store) -> Iterator[None]:
    """Takes the store's clock lease exclusively, or raises `Conflict`.

    Workers share that lease while they serve the store, so none is in mid-charge once we have it.
    """
    with ExitStack() as held:
        # At most half of the web threads may wait here for one store, so that a client that keeps retrying
        # leaves threads for other stores.
        if not (
            held.enter_context(thread_slot(("clock", store.pk), max(1, settings.WEB_THREADS // 2)))
            and held.enter_context(hold_lease(Lock.CLOCK, store.pk, seconds=WAIT_SECONDS))
        ):
            raise Conflict("the store's clock is being moved; send this again once that has finished")
        yield


def advance_clock(store: Store, to: datetime) -> datetime:
    """Moves the clock to `to`, running the work that falls due in order, each piece at its own due time."""
    assert store.sandbox
    _check_renewal_count(store, min(to, store.now() + timedelta(days=LONGEST_MOVE_DAYS)))
    with _exclusive_clock(store):
        store.refresh_from_db()
        now = store.clock or whole_second(store.now())
        if to < now:
            raise Invalid(f"must not be before the store's time, which is {iso(now)}", "to")
        if (to - now).days > LONGEST_MOVE_DAYS:
            raise Invalid("must be within ten years of the store's time", "to")
        while (due := next_due(store.pk)) and due <= to:
            now = max(now, due)
            Store.objects.filter(pk=store.pk).update(clock=now)
            run_due(store.pk, now)
        Store.objects.filter(pk=store.pk).update(clock=to)
    store.clock = to
    return to
