"""Lets an operator settle a payment or a refund whose outcome the gateway cannot tell us.

The operator looks in the gateway's dashboard and says what they saw. This is needed when, for example, the
key of a former Stripe account is gone.
"""

from datetime import datetime

from django.db import transaction

from billing.gateways.base import PaymentResult, RefundResult
from billing.gateways.incidents import close_incident_if_resolved
from billing.models import Attempt, GatewayIncident, Refund
from billing.payments.attempts import lock_attempt_owner, record_result, refresh_from_gateway
from billing.payments.refund_results import record_refund_result
from billing.payments.refunds import run_refund
from catalog.foundation.refusals import Invalid, WrongState

Status = Attempt.Status


def _settlement_message(verdict: str, reason: str) -> str:
    if not reason.strip():
        raise Invalid("must say what you saw", "reason")
    return f"An operator settled it as {verdict}: {reason.strip()}"


def _require_unknown(attempt: Attempt) -> None:
    if attempt.status != Status.UNKNOWN:
        raise WrongState(
            f"payment {attempt} is {attempt.status}; only one whose outcome is unknown can be settled by hand"
        )


def settle_payment(attempt: Attempt, paid: bool, reason: str, now: datetime) -> Attempt:
    """Settles a payment whose outcome is unknown as paid or not paid. "Not paid" uses up no retry.

    The gateway is asked once more first, and its answer wins: WrongState is raised if it now gives a status
    that differs from the operator's.
    """
    message = _settlement_message("paid" if paid else "not paid", reason)
    _require_unknown(attempt)
    if paid and not attempt.amount:
        raise Invalid("cannot be true, since this was only to save a card", "paid")
    is_final = refresh_from_gateway(attempt, now).check_at is None
    succeeded = attempt.status == Status.SUCCEEDED
    if is_final and succeeded == paid:
        return attempt
    with transaction.atomic():
        lock_attempt_owner(attempt)
        attempt.refresh_from_db()
        _require_unknown(attempt)
        Attempt.objects.filter(pk=attempt.pk).update(settled_by_hand=True)
        status = Status.SUCCEEDED if paid else Status.ABANDONED
        record_result(attempt, PaymentResult(status, code="settled_by_hand", message=message), now)
        # This attempt's hosted page may be the only one that Stripe was refusing.
        if attempt.on_session:
            close_incident_if_resolved(attempt.store_id, GatewayIncident.Work.PAGE)
    attempt.refresh_from_db()
    return attempt


def settle_refund(refund: Refund, paid: bool, reason: str, now: datetime) -> Refund:
    """Settles a pending refund as paid or not paid, if the gateway still gives no answer about it."""
    message = _settlement_message("paid" if paid else "not paid", reason)
    status = Refund.Status.COMPLETED if paid else Refund.Status.FAILED
    if refund.status != Refund.Status.PENDING:
        raise WrongState(f"refund {refund} is {refund.status}; only a pending one can be settled by hand")
    run_refund(refund, now)
    if refund.status == Refund.Status.PENDING and refund.message:
        record_refund_result(refund, RefundResult(status, message=message), now)
    if refund.status != status:
        raise WrongState(f"the gateway has answered: refund {refund} is {refund.status}")
    return refund
