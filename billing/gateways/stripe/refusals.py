"""Turns Stripe's refusal of a payment into a `PaymentResult`, and saves it on the attempt.

A refusal is saved at once, because Stripe forgets it the next time the intent is updated.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec
import stripe

from billing.gateways.base import PaymentResult
from billing.gateways.stripe.errors import (
    HARD_DECLINE_CODES,
    Fault,
    classify_error_body,
    describe_error,
    error_body,
)
from billing.models import Attempt

Status = Attempt.Status

TOO_SMALL = PaymentResult(
    Status.TOO_SMALL, code="amount_too_small", message="The amount is under Stripe's minimum."
)
TOO_LARGE = PaymentResult(
    Status.TOO_LARGE, code="amount_too_large", message="The amount is over Stripe's maximum."
)
CARD_REMOVED = PaymentResult(
    Status.DECLINED, code="card_removed", message="The card is no longer on file.", never_again=True
)
NEVER_TRIED = PaymentResult(
    Status.BLOCKED, code="not_tried", message="The payment was stopped before the card was tried."
)


def refusal_from_body(body: Mapping[str, Any], for_operator: str = "") -> PaymentResult:
    """Returns the result for an error object. Call it only when it is certain that no money moved.

    A card's fault is a decline, and an amount outside Stripe's limits is too small or too large. Anything
    else blocks the charge, with `for_operator` as the message if it is given.
    """
    fault = classify_error_body(body)
    if fault == Fault.CARD:
        code = body.get("decline_code") or body.get("code") or "declined"
        hard_decline = body.get("advice_code") == "do_not_try_again" or code in HARD_DECLINE_CODES
        message = body.get("message") or "The card was not charged."
        return PaymentResult(Status.DECLINED, code=code, message=message, never_again=hard_decline)
    if fault in (Fault.TOO_SMALL, Fault.TOO_LARGE):
        return TOO_SMALL if fault == Fault.TOO_SMALL else TOO_LARGE
    return PaymentResult(
        Status.BLOCKED,
        code=body.get("code") or "invalid_request",
        message=for_operator or f"Stripe said: {body.get('message')}",
        stores_fault=fault != Fault.UNKNOWN,
    )


def refusal_from_error(error: stripe.StripeError) -> PaymentResult:
    """Returns the result for an exception from the SDK, when it is certain that no money moved."""
    refused_key = isinstance(error, stripe.AuthenticationError | stripe.PermissionError)
    return refusal_from_body(
        {"code": "key_refused"} if refused_key else error_body(error), describe_error(error)
    )


def refusal_from_charge(charge: stripe.Charge) -> PaymentResult:
    """Returns the result for a failed charge, which keeps the reason after its intent has forgotten it."""
    fields = charge.to_dict()
    outcome = fields.get("outcome") or {}
    reason = outcome.get("reason")
    # The reason for a charge that Stripe itself stopped names one of its rules, and is not a decline code.
    if outcome.get("type") == "blocked":
        reason = "fraudulent" if reason == "highest_risk_level" else "generic_decline"
    return refusal_from_body(
        {
            "type": "card_error",
            "code": fields.get("failure_code"),
            "decline_code": reason,
            "advice_code": outcome.get("advice_code"),
            "message": fields.get("failure_message"),
        }
    )


def save_refusal(attempt: Attempt, refusal: PaymentResult) -> None:
    """Saves the refusal unless the attempt has one. If two processes race, both continue with the first."""
    Attempt.objects.filter(pk=attempt.pk, refusal__isnull=True).update(refusal=msgspec.to_builtins(refusal))
    attempt.refresh_from_db(fields=["refusal"])


def saved_refusal(attempt: Attempt, reference: str = "") -> PaymentResult | None:
    """Returns the refusal that was saved on the attempt, if any, with `reference` as Stripe's id."""
    if not attempt.refusal:
        return None
    return replace(msgspec.convert(attempt.refusal, PaymentResult), reference=reference)
