"""What Stripe's "no" means for an attempt. It is kept at once, since Stripe forgets it at the intent's next update."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec
import stripe

from billing.gateways.base import Result
from billing.gateways.stripe.errors import DECLINED_FOR_GOOD, Fault, body_of, fault_in, trouble
from billing.models import Attempt

Status = Attempt.Status

TOO_SMALL = Result(Status.TOO_SMALL, code="amount_too_small", message="The amount is under Stripe's minimum.")
TOO_LARGE = Result(Status.TOO_LARGE, code="amount_too_large", message="The amount is over Stripe's maximum.")
CARD_REMOVED = Result(
    Status.DECLINED, code="card_removed", message="The card is no longer on file.", never_again=True
)
NEVER_TRIED = Result(
    Status.BLOCKED, code="not_tried", message="The payment was stopped before the card was tried."
)


def refusal_in(body: Mapping[str, Any], for_operator: str = "") -> Result:
    """Of an error after which it is certain that no money moved."""
    fault = fault_in(body)
    if fault == Fault.CARD:
        code = body.get("decline_code") or body.get("code") or "declined"
        for_good = body.get("advice_code") == "do_not_try_again" or code in DECLINED_FOR_GOOD
        message = body.get("message") or "The card was not charged."
        return Result(Status.DECLINED, code=code, message=message, never_again=for_good)
    if fault in (Fault.TOO_SMALL, Fault.TOO_LARGE):
        return TOO_SMALL if fault == Fault.TOO_SMALL else TOO_LARGE
    return Result(
        Status.BLOCKED,
        code=body.get("code") or "invalid_request",
        message=for_operator or f"Stripe said: {body.get('message')}",
        stores_fault=fault != Fault.UNKNOWN,
    )


def refusal_of(error: stripe.StripeError) -> Result:
    refused_key = isinstance(error, stripe.AuthenticationError | stripe.PermissionError)
    return refusal_in({"code": "key_refused"} if refused_key else body_of(error), trouble(error))


def refusal_on(charge: stripe.Charge) -> Result:
    """A failed charge keeps what its intent has forgotten."""
    said = charge.to_dict()
    outcome = said.get("outcome") or {}
    reason = outcome.get("reason")
    if outcome.get("type") == "blocked":  # Its reason then names a rule of Stripe's, and no decline.
        reason = "fraudulent" if reason == "highest_risk_level" else "generic_decline"
    return refusal_in(
        {
            "type": "card_error",
            "code": said.get("failure_code"),
            "decline_code": reason,
            "advice_code": outcome.get("advice_code"),
            "message": said.get("failure_message"),
        }
    )


def keep_refusal(attempt: Attempt, refusal: Result) -> None:
    """Of two processes, both go on with the first one's."""
    Attempt.objects.filter(pk=attempt.pk, refusal__isnull=True).update(refusal=msgspec.to_builtins(refusal))
    attempt.refresh_from_db(fields=["refusal"])


def kept_refusal(attempt: Attempt, reference: str = "") -> Result | None:
    return replace(msgspec.convert(attempt.refusal, Result), reference=reference) if attempt.refusal else None
