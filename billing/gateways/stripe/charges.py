"""Charges a saved card at most once: creates a payment intent, commits its id, and only then confirms it.

If the reply to the creation is lost, no money has moved. If the reply to the confirmation is lost, the intent
is read back by its id. Unlike an idempotency key, that id never expires.
"""

from contextlib import suppress
from dataclasses import replace

import stripe

from billing.gateways.base import PaymentResult, smallest_increment
from billing.gateways.stripe.amounts import to_stripe
from billing.gateways.stripe.cards import card_is_removed
from billing.gateways.stripe.client import (
    NO_REFERENCE,
    client_for,
    idempotency_options,
    mismatch_result,
    save_reference_once,
)
from billing.gateways.stripe.errors import Fault, classify_error
from billing.gateways.stripe.refusals import (
    CARD_REMOVED,
    NEVER_TRIED,
    TOO_SMALL,
    refusal_from_body,
    refusal_from_charge,
    refusal_from_error,
    save_refusal,
    saved_refusal,
)
from billing.models import Attempt, StripeAccount

Status = Attempt.Status

NOT_DECLINED = ("succeeded", "processing")


def _refusal_or_raise(
    client: stripe.StripeClient, attempt: Attempt, error: stripe.StripeError
) -> PaymentResult:
    """Returns the result for an error of Stripe's. Raises the error again if the outcome is unknown."""
    fault, card = classify_error(error), attempt.card
    assert card
    if fault == Fault.UNKNOWN:
        raise error
    if fault == Fault.MISSING and card_is_removed(client, card.reference, card.gateway_customer):
        return CARD_REMOVED
    return refusal_from_error(error)


def _create_intent(client: stripe.StripeClient, attempt: Attempt) -> None:
    """Creates the payment intent and commits its id, or commits the reason why there will be no intent."""
    card, amount = attempt.card, to_stripe(attempt.amount, attempt.currency)
    assert card
    if attempt.amount < smallest_increment(attempt.gateway, attempt.currency):
        refusal = TOO_SMALL
    elif amount is None:
        refusal = NEVER_TRIED
    else:
        try:
            intent = client.v1.payment_intents.create(
                {
                    "amount": amount,
                    "currency": attempt.currency.lower(),
                    "customer": card.gateway_customer,
                    "payment_method": card.reference,
                    "allowed_payment_method_types": ["card"],
                    "description": f"Invoice {attempt.invoice}",
                    "metadata": {"meterbook_attempt": attempt.public_id},
                },
                idempotency_options(attempt, "create"),
            )
        except stripe.StripeError as error:
            refusal = _refusal_or_raise(client, attempt, error)
        else:
            save_reference_once(attempt, "reference", reference=intent.id)
            return
    save_reference_once(attempt, "reference", reference=NO_REFERENCE, refusal=refusal)


def _confirm_intent(client: stripe.StripeClient, attempt: Attempt) -> stripe.PaymentIntent:
    """Confirms the intent, which charges the card, and returns its new state. Saves any refusal."""
    intents = client.v1.payment_intents
    try:
        return intents.confirm(
            attempt.reference, {"off_session": True}, idempotency_options(attempt, "confirm")
        )
    except (stripe.CardError, stripe.InvalidRequestError) as error:
        if classify_error(error) != Fault.UNKNOWN:
            save_refusal(attempt, _refusal_or_raise(client, attempt, error))
    return intents.retrieve(attempt.reference)


def _recover_refusal(client: stripe.StripeClient, intent: stripe.PaymentIntent) -> PaymentResult:
    """Works out why an unpaid intent was refused, when Stripe's original error was not received."""
    fields = intent.to_dict()
    if intent.status == "requires_action":
        return refusal_from_body({"code": "authentication_required"})
    if fields.get("last_payment_error"):
        return refusal_from_body(fields["last_payment_error"])
    if fields.get("latest_charge"):
        charge = client.v1.payment_intents.retrieve(intent.id, {"expand": ["latest_charge"]}).latest_charge
        assert isinstance(charge, stripe.Charge)
        return refusal_from_charge(charge)
    return NEVER_TRIED


def charge_card(account: StripeAccount, attempt: Attempt) -> PaymentResult:
    """Charges the attempt's saved card, continuing from wherever an earlier call stopped.

    A refusal is final only once its intent is cancelled. Until then the result is UNKNOWN.
    """
    client = client_for(account)
    intents = client.v1.payment_intents
    if not attempt.reference:
        _create_intent(client, attempt)
    if attempt.reference == NO_REFERENCE:
        return saved_refusal(attempt) or NEVER_TRIED

    intent = intents.retrieve(attempt.reference)
    # An operator may have settled the attempt by hand while Stripe was answering.
    attempt.refresh_from_db(fields=["refusal", "settled_by_hand"])
    if intent.status == "requires_confirmation" and not (attempt.refusal or attempt.settled_by_hand):
        intent = _confirm_intent(client, attempt)
    if intent.status == "requires_confirmation" and not attempt.refusal:
        return PaymentResult(Status.UNKNOWN, intent.id, message="Stripe was not ready to charge the card.")

    if intent.status not in NOT_DECLINED and not attempt.refusal:
        save_refusal(attempt, _recover_refusal(client, intent))
    if intent.status not in (*NOT_DECLINED, "canceled"):
        # A declined intent can still be confirmed again, so it must be cancelled before a retry creates
        # another.
        with suppress(stripe.InvalidRequestError):
            intents.cancel(intent.id, options=idempotency_options(attempt, "cancel"))
        intent = intents.retrieve(intent.id)
    if intent.status == "succeeded":
        return mismatch_result(intent, attempt, account) or PaymentResult(Status.SUCCEEDED, intent.id)
    if intent.status == "processing":
        return PaymentResult(Status.PROCESSING, intent.id)
    refusal = saved_refusal(attempt, intent.id)
    assert refusal
    return refusal if intent.status == "canceled" else replace(refusal, status=Status.UNKNOWN)
