"""Voiding events, and putting right each bill that they were in."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime

from django.db import transaction

from billing.bill import Bill
from billing.invoicing.corrections import correction_of
from billing.invoicing.credit_notes import complete_repayment
from billing.invoicing.invoices import UNPAID, replace_invoice, still_carried
from billing.invoicing.numbering import lock_numbering
from billing.invoicing.periods import period_of
from billing.invoicing.quotes import live_invoice, project, requote, with_usage
from billing.models import Invoice, Refund
from billing.notices import emails
from billing.notices.announcements import announce
from billing.payments.collection import collect
from billing.payments.refunds import send_back
from catalog.currencies import money
from catalog.foundation.locks import Lock, lock_until_commit
from catalog.foundation.refusals import Invalid, Refusal, WrongState
from catalog.foundation.steps import next_step
from subscriptions.locking import lock_customer, with_relations
from subscriptions.models import Customer, Period, Subscription
from subscriptions.states import note
from subscriptions.webhooks.models import EventType
from usage.limits import rearm_alerts
from usage.models import Segment, Upload, Voiding
from usage.periods import amount_ahead, note_voiding, period_usage
from usage.totals import Stretch, count_again
from usage.voiding import Selection, imported_by, mark


@dataclass(frozen=True)
class Effect:
    """On one bill."""

    subscription: Subscription
    # Before tax. Negative where the customer pays less.
    change: int
    what: str
    invoice: Invoice | None = None


@dataclass
class Voided:
    events: int = 0
    effects: list[Effect] = field(default_factory=list)
    # In undoing an import: the customers whose events could not be voided yet, and why.
    refused: list[tuple[Customer, Refusal]] = field(default_factory=list)

    @property
    def amount_change(self) -> int:
        return sum(effect.change for effect in self.effects)


def _not_yet_invoiced(subscription: Subscription, now: datetime) -> int:
    """What its open periods, and the usage that waits to reissue an invoice, add to its bills before tax."""
    if (projection := project(subscription, now)) is None:
        return 0
    amount, period = amount_ahead(subscription), subscription.period
    growing = list(subscription.periods.filter(rebillable=True, state=Period.State.CLOSED))
    if period.state == Period.State.OPEN:
        amount += projection.bill.subtotal
    for each in [*growing, period] if period.state == Period.State.HELD else growing:
        if invoice := live_invoice(each):
            amount += requote(subscription, invoice, each).bill.subtotal - invoice.subtotal
    return amount


class _Correction:
    """Of one subscription's bills. The caller holds its lock."""

    def __init__(self, subscription: Subscription, voiding: Voiding) -> None:
        self.subscription, self.voiding, self.now = subscription, voiding, voiding.at
        self.before = _not_yet_invoiced(subscription, self.now)
        self.effects: list[Effect] = []
        # Each with the status of the invoice that it replaces.
        self.reissued: list[tuple[Invoice, str]] = []

    def _credit(self, invoice: Invoice, repriced: Bill) -> None:
        if (repayment := correction_of(invoice, repriced, self.voiding)) is None:
            self.effects.append(Effect(self.subscription, 0, "Paid, and nothing goes back", invoice))
            return
        if self.voiding.refund:
            send_back(self.subscription, repayment, Refund.Reason.REQUESTED_BY_CUSTOMER, self.now)
        else:
            repayment.save()
            emails.send_correction(complete_repayment(repayment, self.now), self.now)
        how = "is refunded" if self.voiding.refund else "goes to the customer's credits"
        what = f"Paid: {money(repayment.amount, invoice.currency)} with tax {how}"
        self.effects.append(Effect(self.subscription, repayment.tax_amount - repayment.amount, what, invoice))

    def _price_again(self, period: Period) -> None:
        subscription, invoice = self.subscription, live_invoice(period)
        period = period_of(subscription, invoice) if invoice else period
        usage = period_usage(subscription, period, as_sealed=True)
        if invoice is None:
            note_voiding(period, usage, self.voiding, "NO_INVOICE")
            return
        bill, status = with_usage(invoice.bill, usage.charges, period), invoice.status
        if status not in UNPAID and not still_carried(invoice):
            note_voiding(period, usage, self.voiding, "SETTLED")
            self._credit(invoice, bill)
            return
        note_voiding(period, usage, self.voiding, "REISSUED")
        new = replace_invoice(subscription, invoice, period, bill, usage.segment_ids, self.now)
        self.reissued.append((new, status))
        what = f"Unpaid: it is reissued for {money(new.total, new.currency)}"
        self.effects.append(Effect(subscription, new.subtotal - invoice.subtotal, what, invoice))

    def _collect(self, invoice: Invoice, status_before: str) -> None:
        collect(self.subscription, invoice, self.now, charge=invoice.failures == 0)
        if status_before == Invoice.Status.UNCOLLECTIBLE:
            Invoice.objects.filter(pk=invoice.pk, status=Invoice.Status.OPEN).update(status=status_before)

    def make(self, segment_ids: Iterable[int]) -> list[Effect]:
        """Once the totals have been made anew."""
        subscription, voiding = self.subscription, self.voiding
        invoiced = list(subscription.periods.filter(segments__in=segment_ids).distinct().order_by("number"))
        if invoiced:
            lock_numbering(subscription.store_id)
        for period in invoiced:
            self._price_again(period)
        if change := _not_yet_invoiced(subscription, self.now) - self.before:
            self.effects.append(Effect(subscription, change, "Not invoiced yet: they drop out"))
        total = sum(effect.change for effect in self.effects)
        note(
            subscription,
            self.now,
            f"Events voided, for {money(total, subscription.currency)} before tax: {voiding.reason}",
        )
        told = {"id": voiding.public_id, "reason": voiding.reason, "amountChange": total}
        announce(EventType.SUBSCRIPTION_USAGE_VOIDED, subscription, self.now, voiding=told)
        for invoice, status in self.reissued:
            self._collect(invoice, status)
        rearm_alerts(subscription, self.now)
        return self.effects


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
    corrections = [_Correction(subscription, voiding) for subscription in touched.order_by("pk")]
    for stretch in stretches:
        count_again(customer.pk, stretch)
    effects = [effect for correction in corrections for effect in correction.make(segment_ids)]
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
