"""Voids false events and corrects the bills: for one customer, for one import, or for a range of time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from django.db import transaction
from django.db.models import Exists, OuterRef, QuerySet

from billing.corrections.repricing import BillChange, BillCorrection
from catalog.foundation.concurrency.locks import Lock, lock_until_commit
from catalog.foundation.database.sequence_numbers import next_sequence_number
from catalog.foundation.refusals import Invalid, Refusal, WrongState
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.locking import lock_customer, subscriptions_with_relations
from subscriptions.models import Customer
from usage.models import ArchivePart, Event, Segment, Upload, Voiding
from usage.totals import TotalsRange, rebuild_totals
from usage.voiding import EventSelection, events_imported_by, mark_voided


@dataclass
class VoidResult:
    """The result of voiding: how many events were voided, and how each bill changed."""

    events: int = 0
    effects: list[BillChange] = field(default_factory=list)
    # When voiding for several customers: those whose events could not be voided yet, each with the reason.
    refused: list[tuple[Customer, Refusal]] = field(default_factory=list)

    @property
    def amount_change(self) -> int:
        """Returns the total change to the bills, before tax. It is negative if customers pay less."""
        return sum(effect.change for effect in self.effects)


def _mark_and_lock(selection: EventSelection, voiding: Voiding) -> list[TotalsRange]:
    """Marks the selected events as voided and locks the customer. Returns the ranges of totals to recompute.

    Most events are marked before the lock is taken, so that the customer's ingest and renewals continue
    meanwhile. Under the lock it marks the unattributed events, and any that were attributed in between.
    """
    customer = selection.customer
    day_ranges = mark_voided(selection.attributed(), voiding)
    # To avoid a deadlock, subscriptions are always locked before their customer.
    list(customer.subscriptions.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    lock_customer(customer.pk)
    newly_attributed = Segment.objects.filter(subscription__customer=customer, taken_up__gt=voiding.step)
    if segment_ids := list(newly_attributed.values_list("pk", flat=True)):
        day_ranges += mark_voided(selection.attributed().filter(segment_id__in=segment_ids), voiding)
    mark_voided(selection.unattributed(), voiding)
    voiding.step = next_sequence_number()
    voiding.save()
    return day_ranges


def _required_reason(text: str) -> str:
    if not text.strip():
        raise Invalid("must say why", "reason")
    return text.strip()


@transaction.atomic
def void_events(
    selection: EventSelection, reason: str, now: datetime, *, refund: bool = False, dry_run: bool = False
) -> VoidResult:
    """Voids one customer's selected events and corrects their bills, all in one transaction.

    Money already paid becomes account credit or, with `refund`, is refunded. A dry run does the same work and
    then rolls back, so its result cannot differ from the real one.
    """
    customer = selection.customer
    lock_until_commit(Lock.VOIDING, customer.pk)
    selection.refuse_if_archived()
    voiding = Voiding.objects.create(
        store_id=customer.store_id, customer=customer, reason=_required_reason(reason), refund=refund, at=now
    )
    day_ranges = _mark_and_lock(selection, voiding)
    segment_ids = {day_range.segment_id for day_range in day_ranges}
    touched = subscriptions_with_relations().filter(
        pk__in=Segment.objects.filter(pk__in=segment_ids).values("subscription")
    )
    corrections = [BillCorrection(subscription, voiding) for subscription in touched.order_by("pk")]
    for day_range in day_ranges:
        rebuild_totals(customer.pk, day_range)
    effects = [effect for correction in corrections for effect in correction.correct_bills(day_ranges)]
    transaction.set_rollback(dry_run or not voiding.events)
    return VoidResult(voiding.events, effects)


@transaction.atomic
def _void_without_customer(
    store_id: int, events: QuerySet[Event], reason: str, now: datetime, *, dry_run: bool
) -> int:
    """Voids the events whose external customer id matches no customer, and returns how many there were.

    The lock keeps them from being attributed to a customer meanwhile.
    """
    events = events.filter(customer=None)
    if not events.exists():
        return 0
    lock_until_commit(Lock.TERMS, store_id)
    voiding = Voiding.objects.create(store_id=store_id, reason=reason, refund=False, at=now)
    mark_voided(events, voiding)
    voiding.save()
    transaction.set_rollback(dry_run)
    return voiding.events


def _void_each(
    total: VoidResult, selections: Iterable[EventSelection], reason: str, now: datetime, **options: bool
) -> VoidResult:
    """Voids each customer's selection with `void_events`, and adds the results to `total`.

    A customer who is refused does not stop the others, and the voiding can be run again for them later.
    """
    for selection in selections:
        try:
            voided = void_events(selection, reason, now, **options)
        except WrongState as refusal:
            total.refused.append((selection.customer, refusal))
            continue
        total.events += voided.events
        total.effects += voided.effects
    return total


def undo_import(
    upload: Upload, reason: str, now: datetime, *, refund: bool = False, dry_run: bool = False
) -> VoidResult:
    """Voids every event that an import stored. The import is marked undone unless a customer was refused."""
    if not upload.finished:
        raise WrongState("this file is still being imported")
    customer_ids = list(events_imported_by(upload).values_list("customer", flat=True).distinct())
    archived = ArchivePart.objects.filter(file__store=upload.store_id, upload_ids__contains=[upload.pk])
    customer_ids += archived.values_list("customer", flat=True)
    total = VoidResult(
        _void_without_customer(
            upload.store_id, events_imported_by(upload), _required_reason(reason), now, dry_run=dry_run
        )
    )
    selections = (
        EventSelection(each, upload=upload)
        for each in Customer.objects.filter(pk__in=customer_ids).order_by("pk")
    )
    _void_each(total, selections, reason, now, refund=refund, dry_run=dry_run)
    if not (dry_run or total.refused):
        Upload.objects.filter(pk=upload.pk).update(undone_at=now)
    return total


def void_time_range(
    store: Store,
    event_name: str,
    start: datetime,
    end: datetime,
    reason: str,
    *,
    refund: bool = False,
    dry_run: bool = False,
) -> VoidResult:
    """Voids all of a store's events from `start` (included) to `end` (excluded), one customer at a time.

    An empty `event_name` means the events of every meter.
    """
    if end <= start:
        raise Invalid("must be after the start", "to")
    meters = Meter.objects.filter(store=store)
    if event_name:
        meters = meters.filter(event_name=event_name)
    events = Event.objects.filter(
        meter_id__in=list(meters.values_list("pk", flat=True)),
        event_at__gte=start,
        event_at__lt=end,
        voided=None,
    )
    total = VoidResult(
        _void_without_customer(
            store.pk, events.filter(segment=None), _required_reason(reason), store.now(), dry_run=dry_run
        )
    )
    months = (start.astimezone(UTC).date().replace(day=1), end.astimezone(UTC).date())
    archived = ArchivePart.objects.filter(customer=OuterRef("pk"), file__month__range=months)
    concerned = Exists(events.filter(customer=OuterRef("pk"))) | Exists(archived)
    customers = Customer.objects.filter(concerned, store=store).order_by("pk")
    selections = (EventSelection(each, None, event_name or None, None, start, end) for each in customers)
    return _void_each(total, selections, reason, store.now(), refund=refund, dry_run=dry_run)
