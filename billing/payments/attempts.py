"""Runs a payment attempt in three stages, so that a crash can neither lose a payment nor repeat it.

First the attempt is committed. Then the gateway is called, outside any transaction. Then a second transaction
records the answer and all of its consequences. The sweep asks the gateway again about any attempt that has no
final answer.
"""

import logging
from datetime import datetime, timedelta
from functools import partial

from django.db import DatabaseError, connection, transaction

from billing.gateways.base import PaymentResult
from billing.gateways.incidents import close_incident_if_resolved, report_incident, retry_waiting_work
from billing.gateways.selection import gateway_for_attempt
from billing.models import Attempt, Checkout, GatewayIncident, Invoice
from billing.notices.webhooks import publish_webhook
from billing.payments.checkout_payments import apply_checkout_result
from billing.payments.dunning import record_failure
from billing.payments.saved_cards import mark_cards_unusable, save_card, set_subscription_card
from billing.payments.settling import mark_carried, mark_over_limit, mark_paid
from catalog.foundation.database.prepared_querysets import Prepared, placeholder
from subscriptions.locking import lock_subscription
from subscriptions.models import Card, Subscription
from subscriptions.webhooks.models import EventType

logger = logging.getLogger(__name__)

Status = Attempt.Status

# How long an attempt or a refund is left to the process that is working on it. If that process crashes, the
# sweep takes over after this time.
CLAIM_DURATION = timedelta(minutes=1)

_LOCKED_ATTEMPT = Prepared(
    lambda: (
        Attempt.objects.select_for_update(no_key=True, of=["self"])
        .select_related("invoice")
        .filter(pk=placeholder("id"))
    )
)


def start_attempt(attempt: Attempt, now: datetime) -> Attempt:
    """Saves a new attempt. The gateway is called as soon as the caller's transaction has committed."""
    attempt.created_at, attempt.check_at = now, now + CLAIM_DURATION
    attempt.save()
    transaction.on_commit(partial(run_attempt, attempt, now))
    return attempt


def run_attempt(attempt: Attempt, now: datetime) -> None:
    """Calls the gateway for an attempt and records the result. An unexpected error counts as UNKNOWN."""
    assert not connection.in_atomic_block, "a gateway must not be called inside a transaction"
    try:
        result = gateway_for_attempt(attempt).process_attempt(attempt, now)
    except DatabaseError:
        raise
    except Exception as error:
        # Money may have moved before this went wrong, so the only true answer is that we do not know.
        logger.exception("Attempt %s raised", attempt)
        result = PaymentResult(Status.UNKNOWN, message=f"The gateway could not be asked: {error}")
    record_result(attempt, result, now)


def next_check_time(checks: int, now: datetime) -> datetime:
    """Returns when to ask the gateway again. The wait starts at a minute, and doubles up to an hour."""
    return now + timedelta(minutes=min(60, 2 ** min(checks, 6)))


def lock_attempt_owner(attempt: Attempt) -> Checkout | Subscription:
    """Locks and returns the attempt's checkout or, if it has none, its subscription."""
    if attempt.checkout_id:
        return Checkout.objects.select_for_update(no_key=True).get(pk=attempt.checkout_id)
    assert attempt.subscription_id
    return lock_subscription(attempt.subscription_id)


@transaction.atomic
def record_result(attempt: Attempt, result: PaymentResult, now: datetime) -> None:
    """Saves the gateway's answer on the attempt, and applies it to the checkout or the subscription.

    The first final result wins, whether a request, a webhook or the sweep brings it. Any later result changes
    nothing.
    """
    owner = lock_attempt_owner(attempt)
    attempt = _LOCKED_ATTEMPT.get(id=attempt.pk)
    if attempt.check_at is None:
        return

    status_changed = result.status != attempt.status
    attempt.status = result.status
    attempt.code = result.code[:64]
    attempt.message = result.message
    attempt.reference = result.reference or attempt.reference
    attempt.check_at = None if result.is_final else next_check_time(attempt.checks, now)
    if attempt.check_at and attempt.abandon_at and attempt.abandon_at > now:
        attempt.check_at = min(attempt.check_at, attempt.abandon_at)
    attempt.checks += 1
    attempt.save()
    was_blocked = attempt.invoice is not None and attempt.invoice.blocks > 0
    if result.deleted_customer:
        mark_cards_unusable(
            Card.objects.filter(store=attempt.store_id, gateway_customer=result.deleted_customer)
        )
    if status_changed and isinstance(owner, Checkout):
        apply_checkout_result(owner, attempt, result, now)
    elif status_changed and isinstance(owner, Subscription):
        if attempt.invoice:
            attempt.invoice.store, attempt.invoice.customer = owner.store, owner.customer
        _apply_to_subscription(owner, attempt, result, now)
    if attempt.gateway == "stripe" and not attempt.settled_by_hand:
        _update_gateway_incident(attempt, result, was_blocked, now)


def _update_gateway_incident(
    attempt: Attempt, result: PaymentResult, was_blocked: bool, now: datetime
) -> None:
    """Opens a gateway incident if the result is the store's fault, or tries to close one if Stripe works.

    Once a blocked invoice's charge reaches the card, the store's other waiting work is tried at once.
    """
    work = GatewayIncident.Work.PAGE if attempt.on_session else GatewayIncident.Work.CHARGE
    if result.stores_fault:
        report_incident(attempt.store, work, result.message, now)
    elif result.status in (Status.SUCCEEDED, Status.DECLINED, Status.WAITING):
        if was_blocked and not attempt.on_session:
            retry_waiting_work(attempt.store_id, now)
        close_incident_if_resolved(attempt.store_id, work)


def _can_be_marked_over_limit(invoice: Invoice) -> bool:
    return invoice.status == Invoice.Status.OPEN and not invoice.void_unless_paid


def _apply_to_subscription(
    subscription: Subscription, attempt: Attempt, result: PaymentResult, now: datetime
) -> None:
    """Applies an attempt's new status to its invoice, and gives the subscription any newly saved card."""
    invoice = attempt.invoice
    if result.never_again and attempt.card_id:
        mark_cards_unusable(Card.objects.filter(pk=attempt.card_id))
    if invoice and result.status == Status.SUCCEEDED:
        mark_paid(subscription, invoice, now, attempt.amount)
    elif invoice and result.status == Status.TOO_SMALL:
        mark_carried(subscription, invoice, now)
    elif invoice and result.status == Status.TOO_LARGE and _can_be_marked_over_limit(invoice):
        mark_over_limit(subscription, invoice, now)
    elif invoice and result.is_final:
        record_failure(subscription, invoice, attempt, now)
    elif invoice and result.status == Status.PROCESSING:
        publish_webhook(EventType.PAYMENT_PROCESSING, subscription, now, invoice)
    if result.card and subscription.status != Subscription.Status.CANCELLED:
        attempt.card = save_card(
            subscription.customer, result.card, now, may_be_default=not subscription.unproved
        )
        attempt.save(update_fields=["card"])
        set_subscription_card(subscription, attempt.card, now)


def recheck_attempt(attempt: Attempt, now: datetime) -> None:
    """Claims an unfinished attempt for the sweep, and asks the gateway about it after the commit.

    Call it inside the transaction that locked the attempt.
    """
    attempt.check_at = now + CLAIM_DURATION
    attempt.save(update_fields=["check_at"])
    transaction.on_commit(partial(run_attempt, attempt, now))


def refresh_from_gateway(attempt: Attempt, now: datetime) -> Attempt:
    """Reloads the attempt and, if it is unfinished, asks the gateway now instead of waiting for the sweep."""
    attempt.refresh_from_db()
    if attempt.check_at:
        run_attempt(attempt, now)
        attempt.refresh_from_db()
    return attempt
