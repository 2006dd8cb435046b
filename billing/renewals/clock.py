"""The sandbox's clock."""

from datetime import datetime

from billing.renewals.work import next_due, run_due
from catalog.foundation.locks import Lock, holding
from catalog.foundation.refusals import Invalid
from catalog.foundation.times import iso, whole_second
from catalog.stores.models import Store

LONGEST_MOVE_DAYS = 10 * 366


def advance_clock(store: Store, to: datetime) -> datetime:
    """Runs what falls due on the way, in order and each at its own time."""
    assert store.sandbox
    # Workers hold this lock shared while they serve the store, so none is in mid-charge once we have it.
    with holding(Lock.CLOCK, store.pk):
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
