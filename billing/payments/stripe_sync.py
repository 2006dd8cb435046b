"""Updates our records from one payment, dispute or card in Stripe. Webhooks and reconciliation both use this.

Each function reads Stripe again, is safe to repeat, and raises GatewayError if Stripe cannot be read.
"""

from datetime import datetime

from django.db.models import QuerySet

from billing.gateways.base import GatewayDispute, GatewayError
from billing.gateways.selection import stripe_gateway
from billing.models import Attempt
from billing.payments.attempts import refresh_from_gateway
from billing.payments.disputes import record_dispute
from billing.payments.refunds import sync_payment_refunds
from billing.payments.saved_cards import mark_cards_unusable
from catalog.stores.models import Store
from subscriptions.models import Card


def find_successful_payment(store: Store, reference: str, now: datetime) -> Attempt | None:
    """Returns our successful invoice payment that has this Stripe id, or None.

    News of a dispute or a refund can arrive before the payment's own result. So an unfinished attempt is
    checked first, and GatewayError is raised if its outcome is still not known.
    """
    attempts = Attempt.objects.filter(store=store, gateway="stripe")
    attempt = attempts.filter(reference=reference).first() if reference else None
    if attempt is None and reference:
        # We may not have stored Stripe's id yet, but Stripe's metadata has ours.
        theirs = stripe_gateway(store).records.payment(reference)
        if theirs:
            attempt = attempts.filter(public_id=theirs.ours).first()
    if attempt is None:
        return None
    if refresh_from_gateway(attempt, now).check_at:
        raise GatewayError(f"the outcome of payment {attempt} is not known yet")
    if attempt.status == Attempt.Status.SUCCEEDED and not attempt.reference:
        attempt.reference = reference
        attempt.save(update_fields=["reference"])
    paid = attempt.status == Attempt.Status.SUCCEEDED and attempt.reference == reference
    return attempt if paid and attempt.invoice_id else None


def sync_refunds(store: Store, payment_reference: str, now: datetime) -> None:
    """Records Stripe's refunds of the payment with this Stripe id, if the payment is ours."""
    if payment := find_successful_payment(store, payment_reference, now):
        sync_payment_refunds(payment, now)


def sync_dispute(store: Store, reference: str, now: datetime) -> GatewayDispute | None:
    """Records a dispute if its payment is ours. Returns Stripe's record, or None if Stripe has none."""
    theirs = stripe_gateway(store).records.dispute(reference)
    if theirs is None:
        return None
    if payment := find_successful_payment(store, theirs.payment, now):
        # The chargeback takes what is left of the payment, so its refunds must be recorded first.
        if theirs.status == "lost":
            sync_payment_refunds(payment, now)
        record_dispute(
            payment, reference, theirs.amount, theirs.reason, theirs.status, now, is_open=theirs.is_open
        )
    return theirs


def sync_removed_cards(store: Store, cards: QuerySet[Card]) -> None:
    """Marks as unusable each of these cards that Stripe has removed."""
    records = stripe_gateway(store).records
    removed = [
        card.pk
        for card in cards.filter(store=store, declined_for_good=False)
        if records.has_removed_card(card)
    ]
    mark_cards_unusable(Card.objects.filter(pk__in=removed))
