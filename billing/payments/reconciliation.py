"""Comparing a store's payments, refunds and disputes with Stripe's, so that nothing rests on a webhook."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Any, TypeVar

from django.db import transaction
from django.db.models import Q, QuerySet

from billing.gateways.base import GatewayError, TheirPayment
from billing.gateways.selection import stripe_gateway
from billing.gateways.stripe.keys import RECONCILE_EVERY
from billing.gateways.troubles import report_trouble, report_working
from billing.models import Attempt, Dispute, Mismatch, Refund, StripeAccount, Trouble
from billing.payments.attempts import settle_now
from billing.payments.mirroring import mirror_dispute, mirror_refunds
from billing.payments.mismatches import beyond_the_payment, report_mismatches
from billing.payments.refunds import pursue_refund
from catalog.currencies import money
from catalog.stores.models import Store
from subscriptions.models import Card

T = TypeVar("T")
Status = Attempt.Status

# Stripe's clock is not ours.
CLOCK_SKEW = timedelta(hours=1)
# The daily sweep overlaps the last one by this. A refund can fail for a month, and a dispute is reopened later still.
PAYMENTS_BACK, REFUNDS_BACK = timedelta(days=3), timedelta(days=120)
RETRY_AFTER = timedelta(hours=1)


def _pages(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    while page := list(islice(rest, 100)):
        yield page


def _since(rows: QuerySet[Any], since: datetime | None) -> QuerySet[Any]:
    return rows.filter(created_at__gte=since) if since else rows


class Reconciliation:
    """`run` records what we had missed, and leaves what it cannot explain in `mismatches`."""

    def __init__(self, store: Store, now: datetime) -> None:
        self.store, self.now, self.records = store, now, stripe_gateway(store).records
        self.attempts = Attempt.objects.filter(store=store, gateway="stripe")
        self.refunds = Refund.objects.filter(store=store, attempt__gateway="stripe", amount__gt=0)
        self.disputes = Dispute.objects.filter(store=store)
        self.compared, self.not_ours = Counter[str](), 0
        self.recorded: list[str] = []
        self.mismatches: dict[str, Mismatch] = {}

    def name(self, subject: str, at: datetime, text: str) -> None:
        self.mismatches[subject] = Mismatch(subject=subject, at=at, text=text)

    def _settle_what_is_open(self) -> None:
        for attempt in self.attempts.filter(check_at__isnull=False).order_by("pk"):
            if settle_now(attempt, self.now).status == Status.UNKNOWN:
                words = f"The outcome of payment {attempt} is not known. {attempt.message}"
                self.name(attempt.public_id, attempt.created_at, words)
            elif attempt.check_at is None:
                self.recorded.append(f"payment {attempt}: {attempt.get_status_display().lower()}")
        for refund in self.refunds.filter(check_at__isnull=False).order_by("pk"):
            pursue_refund(refund, self.now)
            if refund.status != Refund.Status.PENDING:
                self.recorded.append(f"refund {refund}: {refund.status.lower()}")
            elif refund.message:
                words = f"The outcome of refund {refund} is not known. {refund.message}"
                self.name(refund.public_id, refund.created_at, words)

    def _compare_payment(self, theirs: TheirPayment, ours: Attempt) -> None:
        taken = f"{money(theirs.amount, theirs.currency)} as {theirs.reference}"
        same = ours.reference in ("", theirs.reference)
        if ours.status == Status.SUCCEEDED and same:
            if (theirs.amount, theirs.currency) != (ours.amount, ours.currency):
                words = f"Payment {ours} is of {money(ours.amount, ours.currency)}, but Stripe took {taken}."
                self.name(ours.public_id, ours.created_at, words)
            elif not ours.reference:
                self.attempts.filter(pk=ours.pk).update(reference=theirs.reference)
        elif theirs.amount and ours.check_at is None:
            state = (
                f"was paid as {ours.reference}" if ours.status == Status.SUCCEEDED else "counts as not paid"
            )
            self.name(theirs.reference, theirs.at, f"Stripe took {taken}, but payment {ours} {state}.")

    def _explain_stranger(self, theirs: TheirPayment) -> None:
        """An account may serve other stores and other software too."""
        taken = f"{money(theirs.amount, theirs.currency)} as {theirs.reference}"
        cards = Card.objects.filter(store=self.store, gateway_customer=theirs.customer).exclude(
            gateway_customer=""
        )
        if Attempt.objects.filter(Q(public_id=theirs.ours) | Q(reference=theirs.reference)).exists():
            self.not_ours += 1
        elif theirs.ours:
            words = f"Stripe took {taken} for payment {theirs.ours}, which is not on record here."
            self.name(theirs.reference, theirs.at, words)
        elif card := cards.filter(created_at__lte=theirs.at + timedelta(seconds=1)).first():
            words = f"Stripe took {taken} from {card.customer}, for no invoice on record here."
            self.name(theirs.reference, theirs.at, words)
        else:
            self.not_ours += 1

    def _compare_payments(self, since: datetime | None) -> None:
        paid = _since(self.attempts, since).filter(status=Status.SUCCEEDED, amount__gt=0)
        unseen = set(paid.values_list("pk", flat=True))
        for page in _pages(self.records.payments(since and since - CLOCK_SKEW)):
            references, labels = [each.reference for each in page], [each.ours for each in page]
            known = self.attempts.filter(Q(reference__in=references) | Q(public_id__in=labels))
            by_id = {
                name: attempt for attempt in known for name in (attempt.reference, attempt.public_id) if name
            }
            for theirs in page:
                ours = by_id.get(theirs.reference) or by_id.get(theirs.ours)
                if since and theirs.at < since and not (ours and ours.pk in unseen):
                    continue
                if ours:
                    self.compared["payment"] += bool(theirs.amount)
                    self._compare_payment(theirs, ours)
                    unseen -= {ours.pk} if ours.reference in ("", theirs.reference) else set()
                elif theirs.amount:
                    self._explain_stranger(theirs)
        for page_of_ids in _pages(sorted(unseen)):
            for ours in self.attempts.filter(pk__in=page_of_ids).order_by("pk"):
                how = ", and was settled by hand" if ours.settled_by_hand else f" as {ours.reference}"
                words = f"Payment {ours} of {money(ours.amount, ours.currency)} is not in Stripe{how}."
                self.name(ours.public_id, ours.created_at, words)

    def _compare_refunds(self, since: datetime | None) -> None:
        completed = _since(self.refunds, since).filter(status=Refund.Status.COMPLETED)
        unseen = set(completed.values_list("reference", flat=True))
        by_hand = list(completed.filter(reference="").values_list("pk", flat=True))
        listed = list(self.records.refunds(since and since - CLOCK_SKEW))
        were: dict[str, str] = {}
        for page in _pages(each.result.reference for each in listed):
            were |= self.refunds.filter(reference__in=page).values_list("reference", "status")
        # Oldest first, so that their credit notes are in order.
        for theirs in reversed(listed):
            reference, status = theirs.result.reference, theirs.result.status
            unseen.discard(reference)
            same = self.refunds.filter(reference=reference)
            ours = same.first()
            if ours is None or ours.status != status:
                try:
                    mirror_refunds(self.store, theirs.payment, self.now)
                except GatewayError as error:
                    self.name(reference, theirs.at, f"Refund {reference} could not be recorded: {error}")
                if (ours := same.first()) is None:
                    continue
            if were.get(reference) != ours.status:
                self.recorded.append(f"refund {reference} of invoice {ours.invoice}: {ours.status.lower()}")
            self.compared["refund"] += 1
            behind = status == Refund.Status.PENDING or ours.status == Refund.Status.FAILED == status
            if ours.amount != theirs.amount or (ours.status != status and not behind):
                currency = ours.invoice.currency
                words = (
                    f"Refund {reference} is of {money(ours.amount, currency)} and {ours.status.lower()} here, "
                    f"but of {money(theirs.amount, currency)} and {status.lower()} in Stripe."
                )
                self.name(reference, ours.created_at, words)
        for ours in self.refunds.filter(Q(reference__in=unseen - {""}) | Q(pk__in=by_hand, reference="")):
            name, amount = ours.reference or ours.public_id, money(ours.amount, ours.invoice.currency)
            how = "" if ours.reference else ", and was settled by hand"
            self.name(name, ours.created_at, f"Refund {name} of {amount} is not in Stripe{how}.")

    def _compare_disputes(self, since: datetime | None) -> None:
        listed = {each.reference: each for each in self.records.disputes(since)}
        watched = _since(self.disputes, since) | self.disputes.filter(Q(is_open=True) | ~Q(uncovered=0))
        for reference in sorted({*listed, *watched.values_list("reference", flat=True)}):
            same, theirs = self.disputes.filter(reference=reference), listed.get(reference)
            before = same.first()
            if not (before and theirs and before.status == theirs.status and before.uncovered == 0):
                try:
                    theirs = mirror_dispute(self.store, reference, self.now)
                except GatewayError as error:
                    self.name(reference, self.now, f"Dispute {reference} could not be recorded: {error}")
                    continue
            if (ours := same.first()) is None:
                continue
            self.compared["dispute"] += 1
            if theirs is None:
                self.name(reference, ours.created_at, f"Dispute {reference} is not in Stripe.")
            elif before is None or before.status != ours.status:
                self.recorded.append(f"dispute {reference} of invoice {ours.attempt.invoice}: {ours.status}")

    def run(self, since: datetime | None = None, refunds_since: datetime | None = None) -> None:
        """Raises GatewayError if Stripe cannot be read. What was recorded until then stays."""
        refunds_since = refunds_since or since
        try:
            self._settle_what_is_open()
            self._compare_payments(since)
            self._compare_refunds(refunds_since)
            self._compare_disputes(refunds_since)
        except GatewayError as error:
            if error.stores_fault:
                report_trouble(self.store, Trouble.Work.RECONCILE, str(error), self.now)
            raise
        report_working(self.store.pk, Trouble.Work.RECONCILE)
        for rows in (self.refunds.filter(status=Refund.Status.COMPLETED), self.disputes):
            for gone in _since(rows, refunds_since).filter(uncovered__gt=0):
                self.mismatches[gone.reference] = beyond_the_payment(gone)
        stored = Mismatch.objects.filter(store=self.store)
        (stored.filter(at__gte=since) if since else stored).exclude(subject__in=self.mismatches).delete()
        report_mismatches(self.store, list(self.mismatches.values()), self.now)


def reconcile_next_store(now: datetime) -> bool:
    """The daily sweep's step. False if no store is due. The first reads its whole history."""
    with transaction.atomic():
        due = StripeAccount.objects.filter(Q(reconcile_at=None) | Q(reconcile_at__lte=now)).order_by(
            "reconcile_at"
        )
        if (account := due.select_for_update(skip_locked=True).first()) is None:
            return False
        same = StripeAccount.objects.filter(pk=account.pk)
        same.update(reconcile_at=now + RETRY_AFTER)
    last = account.reconciled_at
    # It reaches back to the oldest mismatch, which can then go away by itself.
    waiting = Mismatch.objects.filter(store=account.store_id, accepted=False).order_by("at").first()
    since = last and min(last - PAYMENTS_BACK, waiting.at if waiting else last)
    try:
        Reconciliation(account.store, now).run(since, last and since and min(since, last - REFUNDS_BACK))
    except GatewayError:
        return True
    same.update(reconciled_at=now, reconcile_at=now + RECONCILE_EVERY)
    return True
