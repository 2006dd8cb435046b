"""Voiding a customer's events, an import's, or a whole store's for a stretch of time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime

from django.db import transaction
from django.db.models import Exists, OuterRef, QuerySet

from billing.selling.repricing import Correction, Effect
from catalog.foundation.locks import Lock, lock_until_commit
from catalog.foundation.refusals import Invalid, Refusal, WrongState
from catalog.foundation.steps import next_step
from catalog.models import Meter
from catalog.stores.models import Store
from subscriptions.locking import lock_customer, with_relations
from subscriptions.models import Customer
from usage.models import ArchivePart, Event, Segment, Upload, Voiding
from usage.totals import Stretch, count_again
from usage.voiding import Selection, imported_by, mark


@dataclass
class Voided:
    events: int = 0
    effects: list[Effect] = field(default_factory=list)
    # Where there are several: the customers whose events could not be voided yet, and why.
    refused: list[tuple[Customer, Refusal]] = field(default_factory=list)

    @property
    def amount_change(self) -> int:
        return sum(effect.change for effect in self.effects)


def _mark_and_lock(selection: Selection, voiding: Voiding) -> list[Stretch]:
    """Most of the work comes before the customer's lock, so that their reporters and renewals go on meanwhile."""
    customer = selection.customer
    stretches = mark(selection.attributed(), voiding)
    # In the lock order, subscriptions' rows come before their customer.
    list(customer.subscriptions.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    lock_customer(customer.pk)
    taken_up = Segment.objects.filter(subscription__customer=customer, taken_up__gt=voiding.step)
    if meanwhile := list(taken_up.values_list("pk", flat=True)):
        stretches += mark(selection.attributed().filter(segment_id__in=meanwhile), voiding)
    mark(selection.unattributed(), voiding)
    voiding.step = next_step()
    voiding.save()
    return stretches


def _reason(text: str) -> str:
    if not text.strip():
        raise Invalid("must say why", "reason")
    return text.strip()


@transaction.atomic
def void_events(
    selection: Selection, reason: str, now: datetime, *, refund: bool = False, dry_run: bool = False
) -> Voided:
    """All or nothing. A dry run does the same, and then rolls back."""
    customer = selection.customer
    lock_until_commit(Lock.VOIDING, customer.pk)
    selection.refuse_if_archived()
    voiding = Voiding.objects.create(
        store_id=customer.store_id, customer=customer, reason=_reason(reason), refund=refund, at=now
    )
    stretches = _mark_and_lock(selection, voiding)
    segment_ids = {stretch.segment_id for stretch in stretches}
    touched = with_relations().filter(
        pk__in=Segment.objects.filter(pk__in=segment_ids).values("subscription")
    )
    corrections = [Correction(subscription, voiding) for subscription in touched.order_by("pk")]
    for stretch in stretches:
        count_again(customer.pk, stretch)
    effects = [effect for correction in corrections for effect in correction.make(stretches)]
    transaction.set_rollback(dry_run or not voiding.events)
    return Voided(voiding.events, effects)


@transaction.atomic
def _void_of_nobody(
    store_id: int, events: QuerySet[Event], reason: str, now: datetime, *, dry_run: bool
) -> int:
    """Events whose external customer id no customer has. The lock keeps one from taking them up meanwhile."""
    if not (events := events.filter(customer=None)).exists():
        return 0
    lock_until_commit(Lock.TERMS, store_id)
    voiding = Voiding.objects.create(store_id=store_id, reason=reason, refund=False, at=now)
    mark(events, voiding)
    voiding.save()
    transaction.set_rollback(dry_run)
    return voiding.events


def _void_each(
    whole: Voided, selections: Iterable[Selection], reason: str, now: datetime, **how: bool
) -> Voided:
    """One customer at a time. It can be run again for those who were refused."""
    for selection in selections:
        try:
            voided = void_events(selection, reason, now, **how)
        except WrongState as refusal:
            whole.refused.append((selection.customer, refusal))
            continue
        whole.events += voided.events
        whole.effects += voided.effects
    return whole


def undo_import(
    upload: Upload, reason: str, now: datetime, *, refund: bool = False, dry_run: bool = False
) -> Voided:
    """Voids what it stored."""
    if not upload.finished:
        raise WrongState("this file is still being imported")
    customer_ids = list(imported_by(upload).values_list("customer", flat=True).distinct())
    archived = ArchivePart.objects.filter(file__store=upload.store_id, upload_ids__contains=[upload.pk])
    customer_ids += archived.values_list("customer", flat=True)
    whole = Voided(
        _void_of_nobody(upload.store_id, imported_by(upload), _reason(reason), now, dry_run=dry_run)
    )
    selections = (
        Selection(each, upload=upload) for each in Customer.objects.filter(pk__in=customer_ids).order_by("pk")
    )
    _void_each(whole, selections, reason, now, refund=refund, dry_run=dry_run)
    if not (dry_run or whole.refused):
        Upload.objects.filter(pk=upload.pk).update(undone_at=now)
    return whole


def void_stretch(
    store: Store,
    event_name: str,
    start: datetime,
    end: datetime,
    reason: str,
    *,
    refund: bool = False,
    dry_run: bool = False,
) -> Voided:
    """Every customer's events in that time, under one name or under all."""
    if end <= start:
        raise Invalid("must be after the start", "to")
    meters = Meter.objects.filter(store=store, **({"event_name": event_name} if event_name else {}))
    events = Event.objects.filter(
        meter_id__in=list(meters.values_list("pk", flat=True)),
        event_at__gte=start,
        event_at__lt=end,
        voided=None,
    )
    whole = Voided(
        _void_of_nobody(store.pk, events.filter(segment=None), _reason(reason), store.now(), dry_run=dry_run)
    )
    months = (start.astimezone(UTC).date().replace(day=1), end.astimezone(UTC).date())
    archived = ArchivePart.objects.filter(customer=OuterRef("pk"), file__month__range=months)
    concerned = Exists(events.filter(customer=OuterRef("pk"))) | Exists(archived)
    customers = Customer.objects.filter(concerned, store=store).order_by("pk")
    selections = (Selection(each, None, event_name or None, None, start, end) for each in customers)
    return _void_each(whole, selections, reason, store.now(), refund=refund, dry_run=dry_run)
