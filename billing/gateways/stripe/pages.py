"""Stripe Checkout, where the customer pays or only saves a card. Card numbers never reach us."""

import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import stripe
from stripe.params.checkout import SessionCreateParams

from billing.gateways.base import Result, step_of
from billing.gateways.stripe.amounts import to_stripe
from billing.gateways.stripe.cards import customer_is_deleted
from billing.gateways.stripe.client import (
    NOTHING,
    card_details,
    client_for,
    commit_first,
    mismatch,
    request_key,
)
from billing.gateways.stripe.errors import Fault, fault_of
from billing.gateways.stripe.refusals import TOO_SMALL, kept_refusal, refusal_of
from billing.models import Attempt, StripeAccount

Status = Attempt.Status

# We close a page ourselves after half an hour. This closes it even if we are down.
EXPIRES_SECONDS = 3600
NOT_OPENED = Result(Status.ABANDONED, message="The payment provider could not open its page.")


def _new_customer(client: stripe.StripeClient, attempt: Attempt) -> str:
    return client.v1.customers.create({"email": attempt.email}, request_key(attempt, "customer")).id


def _parameters(attempt: Attempt, amount: int, customer_id: str) -> SessionCreateParams:
    ours = {"meterbook_attempt": attempt.public_id}
    currency = attempt.currency.lower()
    parameters: SessionCreateParams = {
        "mode": "payment" if amount else "setup",
        "customer": customer_id,
        "allowed_payment_method_types": ["card"],
        # Some accounts have it on by default, and then refuse every page like this one.
        "managed_payments": {"enabled": False},
        "success_url": attempt.return_url,
        "cancel_url": attempt.return_url,
        "expires_at": int(time.time()) + EXPIRES_SECONDS,
        "metadata": ours,
    }
    if amount:
        name = attempt.checkout.offer.title if attempt.checkout else f"Invoice {attempt.invoice}"
        parameters["line_items"] = [
            {
                "quantity": 1,
                "price_data": {"currency": currency, "unit_amount": amount, "product_data": {"name": name}},
            }
        ]
        parameters["payment_intent_data"] = {"setup_future_usage": "off_session", "metadata": ours}
        parameters["adaptive_pricing"] = {"enabled": False}
    return parameters


def _create(
    client: stripe.StripeClient, attempt: Attempt, amount: int
) -> tuple[stripe.checkout.Session, str]:
    """The session, and the customer that it replaces if Stripe has deleted them.

    A checkout always has a new customer, since anyone can type a known email there.
    """
    sessions, card = client.v1.checkout.sessions, attempt.subscription and attempt.subscription.card_to_charge
    known, deleted = card.gateway_customer if card else "", None
    if known:
        try:
            return sessions.create(_parameters(attempt, amount, known), request_key(attempt, "page")), ""
        except stripe.InvalidRequestError as error:
            if fault_of(error) != Fault.MISSING or (deleted := customer_is_deleted(client, known)) is False:
                raise
    parameters = _parameters(attempt, amount, _new_customer(client, attempt))
    return sessions.create(parameters, request_key(attempt, "first-page")), known if deleted else ""


def _open(client: stripe.StripeClient, attempt: Attempt, overdue: bool) -> str:
    """A page whose address we never stored is harmless: nobody has been sent to it."""
    amount = to_stripe(attempt.amount, attempt.currency)
    if 0 < attempt.amount < step_of(attempt.gateway, attempt.currency):
        refusal = TOO_SMALL
    elif overdue or amount is None:
        refusal = NOT_OPENED
    else:
        try:
            session, deleted = _create(client, attempt, amount)
        except stripe.StripeError as error:
            if fault_of(error) == Fault.UNKNOWN:
                raise
            refusal = refusal_of(error)
            if refusal.code == "email_invalid":  # Any visitor can type one, and must not raise an alarm.
                refusal = replace(
                    NOT_OPENED, code=refusal.code, message="The email address was not accepted."
                )
        else:
            commit_first(attempt, "page_reference", page_reference=session.id, page_url=session.url or "")
            return deleted
    commit_first(attempt, "page_reference", page_reference=NOTHING, page_url="", refusal=refusal)
    return ""


def _read(client: stripe.StripeClient, attempt: Attempt) -> stripe.checkout.Session:
    expand = ["payment_intent.payment_method" if attempt.amount else "setup_intent.payment_method"]
    return client.v1.checkout.sessions.retrieve(attempt.page_reference, {"expand": expand})


def _completed(account: StripeAccount, attempt: Attempt, session: stripe.checkout.Session) -> Result:
    intent = session.payment_intent if attempt.amount else session.setup_intent
    assert isinstance(intent, stripe.PaymentIntent | stripe.SetupIntent)
    if intent.status in ("canceled", "requires_payment_method"):
        return Result(Status.DECLINED, intent.id, "declined", "The card was not accepted.")
    if intent.status != "succeeded" or session.payment_status == "unpaid":
        return Result(Status.PROCESSING, intent.id)
    if isinstance(intent, stripe.PaymentIntent) and (wrong := mismatch(intent, attempt, account)):
        return wrong
    assert isinstance(intent.payment_method, stripe.PaymentMethod)
    return Result(Status.SUCCEEDED, intent.id, card=card_details(intent.payment_method))


def follow_page(account: StripeAccount, attempt: Attempt, now: datetime) -> Result:
    client = client_for(account)
    overdue = attempt.abandon_at is not None and attempt.abandon_at <= now
    deleted = "" if attempt.page_reference else _open(client, attempt, overdue)
    if attempt.page_reference == NOTHING:
        return kept_refusal(attempt) or NOT_OPENED

    session = _read(client, attempt)
    if session.status == "open" and overdue:
        with suppress(stripe.InvalidRequestError):  # The customer has paid at the last moment.
            client.v1.checkout.sessions.expire(session.id, options=request_key(attempt, "expire"))
        session = _read(client, attempt)
    if session.status == "complete":
        return _completed(account, attempt, session)
    if session.status == "expired":
        return Result(Status.ABANDONED, code="expired", message="The payment page was left unpaid.")
    return Result(Status.WAITING, deleted_customer=deleted)
