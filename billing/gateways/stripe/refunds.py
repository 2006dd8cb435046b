"""Sending a refund once. Its key guards against a twin for a day, and after that only looking first does."""

from datetime import UTC, datetime, timedelta

import stripe
from django.utils import timezone

from billing.gateways.base import RefundResult, TheirRefund
from billing.gateways.stripe.amounts import from_stripe, to_stripe
from billing.gateways.stripe.errors import is_stores_fault, trouble
from billing.models import Refund

Status = Refund.Status

REFUND_STATUSES = {"succeeded": Status.COMPLETED, "failed": Status.FAILED, "canceled": Status.FAILED}
CLOCK_SKEW = timedelta(minutes=1)


def their_refund(refund: stripe.Refund, currency: str = "") -> TheirRefund:
    said = refund.to_dict()
    status, reason = REFUND_STATUSES.get(said["status"], Status.PENDING), (said.get("reason") or "").upper()
    why = (said.get("failure_reason") or said["status"]).replace("_", " ")
    return TheirRefund(
        RefundResult(
            status, refund.id, f"Stripe could not return the money: {why}." if status == Status.FAILED else ""
        ),
        said.get("payment_intent") or "",
        from_stripe(refund.amount, currency or refund.currency),
        Refund.Reason(reason) if reason in Refund.Reason.values else Refund.Reason.REQUESTED_BY_CUSTOMER,
        datetime.fromtimestamp(said.get("created", 0), UTC),
        (said.get("metadata") or {}).get("meterbook_refund", ""),
    )


def refunds_of(client: stripe.StripeClient, intent_id: str, currency: str) -> list[TheirRefund]:
    """Oldest first."""
    listed = client.v1.refunds.list({"payment_intent": intent_id, "limit": 100}).auto_paging_iter()
    return [their_refund(each, currency) for each in listed][::-1]


def _among(earlier: list[TheirRefund], refund: Refund) -> TheirRefund | None:
    """By its id, or else by our label. With that erased, one like it that nobody else has claimed is taken for it."""
    if refund.reference:
        return next((each for each in earlier if each.result.reference == refund.reference), None)
    claimed = set(Refund.objects.filter(attempt=refund.attempt_id).values_list("reference", flat=True))
    free = [each for each in earlier if each.result.reference not in claimed]
    labelled = [each for each in free if each.ours == refund.public_id]
    sent = refund.first_sent_at
    alike = [
        each
        for each in free
        if sent and not each.ours and each.amount == refund.amount and each.at >= sent - CLOCK_SKEW
    ]
    return next(iter(labelled or alike), None)


def send_refund(client: stripe.StripeClient, refund: Refund) -> RefundResult:
    intent_id, currency = refund.payment.reference, refund.payment.currency
    if (amount := to_stripe(refund.amount, currency)) is None:
        return RefundResult(Status.FAILED, message="Stripe cannot express this amount exactly.")
    if not intent_id:
        return RefundResult(
            Status.FAILED, message="Stripe's id of this payment is not known. Refund it in Stripe."
        )
    sending = False
    try:
        if made := _among(refunds_of(client, intent_id, currency), refund):
            return made.result
        if refund.reference:
            words = f"Stripe no longer lists refund {refund.reference}. Is the key another account's?"
            return RefundResult(Status.PENDING, message=words, stores_fault=True)
        Refund.objects.filter(pk=refund.pk, first_sent_at=None).update(first_sent_at=timezone.now())
        sending = True
        new = client.v1.refunds.create(
            {
                "payment_intent": intent_id,
                "amount": amount,
                "metadata": {"meterbook_refund": refund.public_id},
            },
            {"idempotency_key": refund.public_id},
        )
        return their_refund(new, currency).result
    except stripe.StripeError as error:
        # Another account's key says nothing of an earlier try, which the right account may have carried out.
        refused = isinstance(error, stripe.InvalidRequestError | stripe.CardError) and error.code not in (
            "resource_missing",
            "idempotency_key_in_use",
            "lock_timeout",
        )
        if sending and refused:
            return RefundResult(Status.FAILED, message=trouble(error))
        return RefundResult(Status.PENDING, message=trouble(error), stores_fault=is_stores_fault(error))
