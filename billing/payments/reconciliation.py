"""Compares a store's payments, refunds and disputes with Stripe's, so that a lost webhook does no harm."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, TypeVar

from django.db import transaction
from django.db.models import Q, QuerySet

from billing.gateways.base import GatewayError, GatewayPayment
from billing.gateways.incidents import close_incident_if_resolved, report_incident
from billing.gateways.selection import stripe_gateway
from billing.gateways.stripe.keys import RECONCILE_EVERY
from billing.models import Attempt, Dispute, GatewayIncident, Mismatch, Refund, StripeAccount
from billing.payments.attempts import refresh_from_gateway
from billing.payments.mismatches import over_refund_mismatch, report_mismatches
from billing.payments.refunds import run_refund
from billing.payments.stripe_sync import sync_dispute, sync_refunds
from catalog.currencies import money
from catalog.stores.models import Store
from subscriptions.models import Card

T = TypeVar("T")
Status = Attempt.Status

# Payments and refunds are listed from this much earlier, since Stripe's clock may differ from ours.
CLOCK_SKEW = timedelta(hours=1)
# How far before the previous run the daily run starts. Refunds and disputes need longer than payments: a
# refund can fail for a month, and a dispute can be reopened later still.
PAYMENT_LOOKBACK, REFUND_LOOKBACK = timedelta(days=3), timedelta(days=120)
# A daily run that fails or crashes is tried again after this long.
RETRY_AFTER = timedelta(hours=1)


def _batches(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    while page := list(islice(rest, 100)):
        yield page


def _created_since(rows: QuerySet[Any], since: datetime | None) -> QuerySet[Any]:
    return rows.filter(created_at__gte=since) if since else rows


class Reconciliation:
    """One comparison of a store's records with Stripe's.

    `run` records whatever we had missed, and leaves whatever it cannot explain in `mismatches`.
    """

    def __init__(self, store: Store, now: datetime) -> None:
        self.store, self.now, self.records = store, now, stripe_gateway(store).records
        self.attempts = Attempt.objects.filter(store=store, gateway="stripe")
        self.refunds = Refund.objects.filter(store=store, attempt__gateway="stripe", amount__gt=0)
        self.disputes = Dispute.objects.filter(store=store)
        # The number compared of each kind: "payment", "refund" and "dispute".
        self.compared = Counter[str]()
        # The number of payments in the account that belong to other stores or other software.
        self.not_ours = 0
        # A line of text for each thing that this run brought up to date.
        self.recorded: list[str] = []
        # Keyed by the id of the payment, refund or dispute.
        self.mismatches: dict[str, Mismatch] = {}

    def add_mismatch(self, subject: str, at: datetime, text: str) -> None:
        self.mismatches[subject] = Mismatch(subject=subject, at=at, text=text)

    def _check_unfinished(self) -> None:
        """Asks Stripe about each unfinished payment and refund. One that stays unknown is a mismatch."""
        for attempt in self.attempts.filter(check_at__isnull=False).order_by("pk"):
            if refresh_from_gateway(attempt, self.now).status == Status.UNKNOWN:
                text = f"The outcome of payment {attempt} is not known. {attempt.message}"
                self.add_mismatch(attempt.public_id, attempt.created_at, text)
            elif attempt.check_at is None:
                self.recorded.append(f"payment {attempt}: {attempt.get_status_display().lower()}")
        for refund in self.refunds.filter(check_at__isnull=False).order_by("pk"):
            run_refund(refund, self.now)
            if refund.status != Refund.Status.PENDING:
                self.recorded.append(f"refund {refund}: {refund.status.lower()}")
            elif refund.message:
                text = f"The outcome of refund {refund} is not known. {refund.message}"
                self.add_mismatch(refund.public_id, refund.created_at, text)

    def _compare_payment(self, theirs: GatewayPayment, ours: Attempt) -> None:
        """Adds a mismatch if Stripe and our attempt disagree on whether it was paid, or for how much."""
        taken = f"{money(theirs.amount, theirs.currency)} as {theirs.reference}"
        same_reference = ours.reference in ("", theirs.reference)
        if ours.status == Status.SUCCEEDED and same_reference:
            if (theirs.amount, theirs.currency) != (ours.amount, ours.currency):
                text = f"Payment {ours} is of {money(ours.amount, ours.currency)}, but Stripe took {taken}."
                self.add_mismatch(ours.public_id, ours.created_at, text)
            elif not ours.reference:
                self.attempts.filter(pk=ours.pk).update(reference=theirs.reference)
        elif theirs.amount and ours.check_at is None:
            state = (
                f"was paid as {ours.reference}" if ours.status == Status.SUCCEEDED else "counts as not paid"
            )
            self.add_mismatch(
                theirs.reference, theirs.at, f"Stripe took {taken}, but payment {ours} {state}."
            )

    def _classify_unmatched_payment(self, theirs: GatewayPayment) -> None:
        """Decides whether a Stripe payment that matches none of this store's attempts is a mismatch.

        An account may also serve other stores and other software, whose payments are left alone. The payment
        is a mismatch if its metadata names an attempt that no store has, or if it was taken from one of this
        store's customers after their card was saved here.
        """
        taken = f"{money(theirs.amount, theirs.currency)} as {theirs.reference}"
        cards = Card.objects.filter(store=self.store, gateway_customer=theirs.customer).exclude(
            gateway_customer=""
        )
        if Attempt.objects.filter(Q(public_id=theirs.ours) | Q(reference=theirs.reference)).exists():
            self.not_ours += 1
        elif theirs.ours:
            text = f"Stripe took {taken} for payment {theirs.ours}, which is not on record here."
            self.add_mismatch(theirs.reference, theirs.at, text)
        elif card := cards.filter(created_at__lte=theirs.at + timedelta(seconds=1)).first():
            text = f"Stripe took {taken} from {card.customer}, for no invoice on record here."
            self.add_mismatch(theirs.reference, theirs.at, text)
        else:
            self.not_ours += 1

    def _compare_payments(self, since: datetime | None) -> None:
        """Matches Stripe's payments to our attempts, then reports our paid attempts that Stripe lacks."""
        paid = _created_since(self.attempts, since).filter(status=Status.SUCCEEDED, amount__gt=0)
        unseen = set(paid.values_list("pk", flat=True))
        for page in _batches(self.records.payments(since and since - CLOCK_SKEW)):
            references, labels = [each.reference for each in page], [each.ours for each in page]
            known = self.attempts.filter(Q(reference__in=references) | Q(public_id__in=labels))
            by_id = {
                name: attempt for attempt in known for name in (attempt.reference, attempt.public_id) if name
            }
            for theirs in page:
                ours = by_id.get(theirs.reference) or by_id.get(theirs.ours)
                # A payment listed only because of the clock skew is skipped, unless we are looking for it.
                if since and theirs.at < since and not (ours and ours.pk in unseen):
                    continue
                if ours:
                    if theirs.amount:
                        self.compared["payment"] += 1
                    self._compare_payment(theirs, ours)
                    if ours.reference in ("", theirs.reference):
                        unseen.discard(ours.pk)
                elif theirs.amount:
                    self._classify_unmatched_payment(theirs)
        for page_of_ids in _batches(sorted(unseen)):
            for ours in self.attempts.filter(pk__in=page_of_ids).order_by("pk"):
                how = ", and was settled by hand" if ours.settled_by_hand else f" as {ours.reference}"
                text = f"Payment {ours} of {money(ours.amount, ours.currency)} is not in Stripe{how}."
                self.add_mismatch(ours.public_id, ours.created_at, text)

    def _compare_refunds(self, since: datetime | None) -> None:
        """Records Stripe's new or changed refunds, then reports those that differ or that Stripe lacks."""
        completed = _created_since(self.refunds, since).filter(status=Refund.Status.COMPLETED)
        unseen = set(completed.values_list("reference", flat=True))
        by_hand = list(completed.filter(reference="").values_list("pk", flat=True))
        listed = list(self.records.refunds(since and since - CLOCK_SKEW))
        statuses_before: dict[str, str] = {}
        for page in _batches(each.result.reference for each in listed):
            statuses_before |= self.refunds.filter(reference__in=page).values_list("reference", "status")
        # Stripe lists the newest first. Record the oldest first, so that their credit notes are in order.
        for theirs in reversed(listed):
            reference, status = theirs.result.reference, theirs.result.status
            unseen.discard(reference)
            matching = self.refunds.filter(reference=reference)
            ours = matching.first()
            if ours is None or ours.status != status:
                try:
                    sync_refunds(self.store, theirs.payment, self.now)
                except GatewayError as error:
                    self.add_mismatch(
                        reference, theirs.at, f"Refund {reference} could not be recorded: {error}"
                    )
                if (ours := matching.first()) is None:
                    continue
            if statuses_before.get(reference) != ours.status:
                self.recorded.append(f"refund {reference} of invoice {ours.invoice}: {ours.status.lower()}")
            self.compared["refund"] += 1
            # A refund that was pending when it was listed may have finished since.
            status_differs = ours.status != status and status != Refund.Status.PENDING
            if ours.amount != theirs.amount or status_differs:
                currency = ours.invoice.currency
                text = (
                    f"Refund {reference} is of {money(ours.amount, currency)} and {ours.status.lower()} here, "
                    f"but of {money(theirs.amount, currency)} and {status.lower()} in Stripe."
                )
                self.add_mismatch(reference, ours.created_at, text)
        for ours in self.refunds.filter(Q(reference__in=unseen - {""}) | Q(pk__in=by_hand, reference="")):
            name, amount = ours.reference or ours.public_id, money(ours.amount, ours.invoice.currency)
            how = "" if ours.reference else ", and was settled by hand"
            self.add_mismatch(name, ours.created_at, f"Refund {name} of {amount} is not in Stripe{how}.")

    def _compare_disputes(self, since: datetime | None) -> None:
        """Records new or changed disputes, and reports those that Stripe lacks.

        A dispute that is open, or whose amount is not fully accounted for, is checked whatever its age.
        """
        listed = {each.reference: each for each in self.records.disputes(since)}
        watched = _created_since(self.disputes, since) | self.disputes.filter(
            Q(is_open=True) | ~Q(uncovered=0)
        )
        for reference in sorted({*listed, *watched.values_list("reference", flat=True)}):
            matching, theirs = self.disputes.filter(reference=reference), listed.get(reference)
            before = matching.first()
            up_to_date = before and theirs and before.status == theirs.status and before.uncovered == 0
            if not up_to_date:
                try:
                    theirs = sync_dispute(self.store, reference, self.now)
                except GatewayError as error:
                    self.add_mismatch(
                        reference, self.now, f"Dispute {reference} could not be recorded: {error}"
                    )
                    continue
            if (ours := matching.first()) is None:
                continue
            self.compared["dispute"] += 1
            if theirs is None:
                self.add_mismatch(reference, ours.created_at, f"Dispute {reference} is not in Stripe.")
            elif before is None or before.status != ours.status:
                self.recorded.append(f"dispute {reference} of invoice {ours.attempt.invoice}: {ours.status}")

    def run(self, since: datetime | None = None, refunds_since: datetime | None = None) -> None:
        """Runs the comparison, and saves the mismatches that it finds.

        Payments are read from `since`, or from the beginning if that is None. Refunds and disputes are read
        from `refunds_since`, which defaults to `since`. A stored mismatch from `since` onwards that is no
        longer found is deleted. Raises GatewayError if Stripe cannot be read; whatever was recorded before
        the error stays.
        """
        refunds_since = refunds_since or since
        try:
            self._check_unfinished()
            self._compare_payments(since)
            self._compare_refunds(refunds_since)
            self._compare_disputes(refunds_since)
        except GatewayError as error:
            if error.stores_fault:
                report_incident(self.store, GatewayIncident.Work.RECONCILE, str(error), self.now)
            raise
        close_incident_if_resolved(self.store.pk, GatewayIncident.Work.RECONCILE)
        for rows in (self.refunds.filter(status=Refund.Status.COMPLETED), self.disputes):
            for refund_or_dispute in _created_since(rows, refunds_since).filter(uncovered__gt=0):
                self.mismatches[refund_or_dispute.reference] = over_refund_mismatch(refund_or_dispute)
        stored = Mismatch.objects.filter(store=self.store)
        if since:
            stored = stored.filter(at__gte=since)
        stored.exclude(subject__in=self.mismatches).delete()
        report_mismatches(self.store, list(self.mismatches.values()), self.now)


def reconcile_next_store(now: datetime) -> bool:
    """Runs the daily reconciliation of one store that is due. Returns False if no store is due.

    A store's first run reads its whole history.
    """
    with transaction.atomic():
        due = StripeAccount.objects.filter(Q(reconcile_at=None) | Q(reconcile_at__lte=now)).order_by(
            "reconcile_at"
        )
        if (account := due.select_for_update(skip_locked=True).first()) is None:
            return False
        account_row = StripeAccount.objects.filter(pk=account.pk)
        account_row.update(reconcile_at=now + RETRY_AFTER)
    last_run = account.reconciled_at
    # The run reaches back to the oldest mismatch that is not accepted, so that a resolved one is deleted.
    oldest_mismatch = Mismatch.objects.filter(store=account.store_id, accepted=False).order_by("at").first()
    since: datetime | None = None
    refunds_since: datetime | None = None
    if last_run:
        since = last_run - PAYMENT_LOOKBACK
        if oldest_mismatch:
            since = min(since, oldest_mismatch.at)
        refunds_since = min(since, last_run - REFUND_LOOKBACK)
    try:
        Reconciliation(account.store, now).run(since, refunds_since)
    except GatewayError:
        return True
    account_row.update(reconciled_at=now, reconcile_at=now + RECONCILE_EVERY)
    return True
