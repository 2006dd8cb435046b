from datetime import datetime
from itertools import pairwise
from typing import Any

from django.db import transaction
from django.dispatch import Signal

from catalog.foundation.changes import apply_changes, validate
from catalog.foundation.refusals import Invalid
from catalog.foundation.times import whole_second
from catalog.stores.models import Store
from catalog.stores.terms import Kind, date_store_terms

LONGEST_DUNNING_HOURS = 90 * 24
DATED = ("final_base_fee", "grace_hours", "review_above")

# Sent with the `store`, for the renewals that are already waiting.
grace_changed = Signal()


def _check(store: Store) -> None:
    validate(store)
    hours = [0, *store.retry_hours]
    if any(earlier >= later for earlier, later in pairwise(hours)) or hours[-1] > LONGEST_DUNNING_HOURS:
        raise Invalid(f"must rise, from 1 to at most {LONGEST_DUNNING_HOURS}", "retry_hours")


def _date(store: Store) -> None:
    date_store_terms(store, Kind.STORE, store.pk, {name: getattr(store, name) for name in DATED})


@transaction.atomic
def create_store(name: str, *, sandbox: bool, clock: datetime | None = None, **details: Any) -> Store:
    if clock and not sandbox:
        raise Invalid("can be set only in a sandbox store", "clock")
    store = Store(name=name, sandbox=sandbox, clock=clock and whole_second(clock), **details)
    _check(store)
    store.save()
    _date(store)
    return store


@transaction.atomic
def update_store(store: Store, **changes: Any) -> Store:
    store = Store.objects.select_for_update(no_key=True).get(pk=store.pk)
    changed = apply_changes(store, changes)
    _check(store)
    store.save()
    if "grace_hours" in changed:
        grace_changed.send(Store, store=store)
    if changed.intersection(DATED):
        _date(store)
    return store
