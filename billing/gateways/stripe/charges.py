"""Charging a saved card: create the intent, commit its id, then confirm.

A lost create moves no money. A lost confirm is settled by reading an id that we know, at any age.
"""

from contextlib import suppress

import stripe

from billing.gateways.base import Result
from billing.gateways.stripe.amounts import to_stripe
from billing.gateways.stripe.client import NOTHING, client_for, commit_first, mismatch, request_key
from billing.models import Attempt, StripeAccount

Status = Attempt.Status

DECLINED_FOR_GOOD = {
    "incorrect_number",
    "invalid_account",
    "lost_card",
    "pickup_card",
    "revocation_of_all_authorizations",
    "revocation_of_authorization",
    "stolen_card",
    "stop_payment_order",
    "transaction_not_allowed",
}


def _create(account: StripeAccount, attempt: Attempt) -> None:
    card, amount = attempt.card, to_stripe(attempt.amount, attempt.currency)
    assert card
    reference, refusal = NOTHING, "amount_not_expressible"
    if amount is not None:
        try:
            reference = (
                client_for(account)
                .v1.payment_intents.create(
                    {
                        "amount": amount,
                        "currency": attempt.currency.lower(),
                        "customer": card.gateway_customer,
                        "payment_method": card.reference,
                        "allowed_payment_method_types": ["card"],
                        "description": f"Invoice {attempt.invoice}",
                        "metadata": {"meterbook_attempt": attempt.public_id},
                    },
                    request_key(attempt, "create"),
                )
                .id
            )
        except stripe.InvalidRequestError as error:
            refusal = error.code or "invalid_request"
    commit_first(attempt, "reference", reference=reference, code=refusal if reference == NOTHING else "")


def _decline(intent: stripe.PaymentIntent) -> Result:
    error = intent.last_payment_error
    said = error.to_dict() if error else {}
    code = said.get("decline_code") or said.get("code") or "declined"
    if intent.status == "requires_action":
        code = "authentication_required"
    for_good = said.get("advice_code") == "do_not_try_again" or code in DECLINED_FOR_GOOD
    return Result(
        Status.DECLINED,
        intent.id,
        code,
        said.get("message") or "The card was not charged.",
        never_again=for_good,
    )


def charge_card(account: StripeAccount, attempt: Attempt) -> Result:
    intents = client_for(account).v1.payment_intents
    if not attempt.reference:
        _create(account, attempt)
    if attempt.reference == NOTHING:
        if attempt.code == "amount_too_small":
            return Result(
                Status.TOO_SMALL, code=attempt.code, message="The amount is under Stripe's minimum."
            )
        return Result(Status.DECLINED, code=attempt.code, message="The card on file could not be charged.")

    intent = intents.retrieve(attempt.reference)
    if intent.status == "requires_confirmation":
        try:
            intent = intents.confirm(intent.id, {"off_session": True}, request_key(attempt, "confirm"))
        except (stripe.CardError, stripe.InvalidRequestError):
            intent = intents.retrieve(intent.id)

    decline = _decline(intent)
    if intent.status not in ("succeeded", "processing", "canceled"):
        # A declined intent can be confirmed again. Only once it is cancelled may a retry make another.
        with suppress(stripe.InvalidRequestError):
            intents.cancel(intent.id, options=request_key(attempt, "cancel"))
        intent = intents.retrieve(intent.id)
    if intent.status == "succeeded":
        return mismatch(intent, attempt, account) or Result(Status.SUCCEEDED, intent.id)
    if intent.status == "canceled":
        return decline
    return Result(Status.PROCESSING if intent.status == "processing" else Status.UNKNOWN, intent.id)
