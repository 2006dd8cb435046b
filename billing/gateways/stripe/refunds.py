"""Sends a refund to Stripe at most once.

The idempotency key prevents a duplicate only for a day. So every try first looks for the refund among the
payment's existing refunds.
"""

from datetime import UTC, datetime, timedelta

import stripe
from django.utils import timezone

from billing.gateways.base import GatewayRefund, RefundResult
from billing.gateways.stripe.amounts import from_stripe, to_stripe
from billing.gateways.stripe.errors import describe_error, is_stores_fault
from billing.models import Refund

Status = Refund.Status

REFUND_STATUSES = {"succeeded": Status.COMPLETED, "failed": Status.FAILED, "canceled": Status.FAILED}
CLOCK_SKEW = timedelta(minutes=1)


def parse_refund(refund: stripe.Refund, currency: str = "") -> GatewayRefund:
    fields = refund.to_dict()
    status = REFUND_STATUSES.get(fields["status"], Status.PENDING)
    reason = (fields.get("reason") or "").upper()
    why = (fields.get("failure_reason") or fields["status"]).replace("_", " ")
    message = f"Stripe could not return the money: {why}." if status == Status.FAILED else ""
    return GatewayRefund(
        RefundResult(status, refund.id, message),
        fields.get("payment_intent") or "",
        from_stripe(refund.amount, currency or refund.currency),
        Refund.Reason(reason) if reason in Refund.Reason.values else Refund.Reason.REQUESTED_BY_CUSTOMER,
        datetime.fromtimestamp(fields.get("created", 0), UTC),
        (fields.get("metadata") or {}).get("meterbook_refund", ""),
    )


def refunds_of(client: stripe.StripeClient, intent_id: str, currency: str) -> list[GatewayRefund]:
    """Returns a payment intent's refunds, oldest first."""
    listed = client.v1.refunds.list({"payment_intent": intent_id, "limit": 100}).auto_paging_iter()
    return [parse_refund(each, currency) for each in listed][::-1]


def _find_already_sent(earlier: list[GatewayRefund], refund: Refund) -> GatewayRefund | None:
    """Finds our refund among Stripe's refunds of the same payment. Returns None if it is not there.

    If we know Stripe's id, only that matches. Otherwise it matches by our id in Stripe's metadata. In case
    the metadata was erased, an unlabelled refund also matches if it has the same amount, was made since we
    first sent ours, and is not linked to another refund of ours.
    """
    if refund.reference:
        return next((each for each in earlier if each.result.reference == refund.reference), None)
    claimed = set(Refund.objects.filter(attempt=refund.attempt_id).values_list("reference", flat=True))
    unclaimed = [each for each in earlier if each.result.reference not in claimed]
    labelled = [each for each in unclaimed if each.ours == refund.public_id]
    sent_at = refund.first_sent_at
    alike = [
        each
        for each in unclaimed
        if sent_at and not each.ours and each.amount == refund.amount and each.at >= sent_at - CLOCK_SKEW
    ]
    return next(iter(labelled or alike), None)


def send_refund(client: stripe.StripeClient, refund: Refund) -> RefundResult:
    """Creates the refund in Stripe unless it is already there, and returns its status.

    An error fails the refund only if Stripe refused to create it. Any other error leaves it pending.
    """
    intent_id, currency = refund.payment.reference, refund.payment.currency
    if (amount := to_stripe(refund.amount, currency)) is None:
        return RefundResult(Status.FAILED, message="Stripe cannot express this amount exactly.")
    if not intent_id:
        return RefundResult(
            Status.FAILED, message="Stripe's id of this payment is not known. Refund it in Stripe."
        )
    sending = False
    try:
        if existing := _find_already_sent(refunds_of(client, intent_id, currency), refund):
            return existing.result
        if refund.reference:
            message = f"Stripe no longer lists refund {refund.reference}. Is the key another account's?"
            return RefundResult(Status.PENDING, message=message, stores_fault=True)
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
        return parse_refund(new, currency).result
    except stripe.StripeError as error:
        # These codes leave the outcome open. In particular, "resource_missing" can mean another account's
        # key, and the right account may have carried out an earlier try.
        refused = isinstance(error, stripe.InvalidRequestError | stripe.CardError) and error.code not in (
            "resource_missing",
            "idempotency_key_in_use",
            "lock_timeout",
        )
        if sending and refused:
            return RefundResult(Status.FAILED, message=describe_error(error))
        return RefundResult(
            Status.PENDING, message=describe_error(error), stores_fault=is_stores_fault(error)
        )
