"""Voiding a customer's events, or an import's."""

from dataclasses import dataclass, field
from datetime import datetime

from django.db import transaction

from billing.selling.repricing import Correction, Effect
from catalog.foundation.locks import Lock, lock_until_commit
from catalog.foundation.refusals import Invalid, Refusal, WrongState
from catalog.foundation.steps import next_step
from subscriptions.locking import lock_customer, with_relations
from subscriptions.models import Customer
from usage.models import Segment, Upload, Voiding
from usage.totals import Stretch, count_again
from usage.voiding import Selection, imported_by, mark


@dataclass
class Voided:
    events: int = 0
    effects: list[Effect] = field(default_factory=list)
    # In undoing an import: the customers whose events could not be voided yet, and why.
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
def _void_of_nobody(upload: Upload, reason: str, now: datetime, *, dry_run: bool) -> int:
    """Events whose external customer id no customer has. The lock keeps one from taking them up meanwhile."""
    events = imported_by(upload).filter(customer=None)
    if not events.exists():
        return 0
    lock_until_commit(Lock.TERMS, upload.store_id)
    voiding = Voiding.objects.create(store_id=upload.store_id, reason=reason, refund=False, at=now)
    mark(events, voiding)
    voiding.save()
    transaction.set_rollback(dry_run)
    return voiding.events


def undo_import(
    upload: Upload, reason: str, now: datetime, *, refund: bool = False, dry_run: bool = False
) -> Voided:
    """Voids what it stored, one customer at a time. It can be run again for those who were refused."""
    if not upload.finished:
        raise WrongState("this file is still being imported")
    customer_ids = imported_by(upload).values_list("customer", flat=True).distinct()
    whole = Voided(_void_of_nobody(upload, _reason(reason), now, dry_run=dry_run))
    for customer in Customer.objects.filter(pk__in=list(customer_ids)).order_by("pk"):
        selection = Selection(customer, upload=upload)
        try:
            voided = void_events(selection, reason, now, refund=refund, dry_run=dry_run)
        except WrongState as refusal:
            whole.refused.append((customer, refusal))
            continue
        whole.events += voided.events
        whole.effects += voided.effects
    if not (dry_run or whole.refused):
        Upload.objects.filter(pk=upload.pk).update(undone_at=now)
    return whole
