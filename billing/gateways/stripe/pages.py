"""Stripe Checkout, where the customer pays or only saves a card. Card numbers never reach us."""

import time
from contextlib import suppress
from datetime import datetime

import stripe
from stripe.params.checkout import SessionCreateParams

from billing.gateways.base import Result
from billing.gateways.stripe.amounts import to_stripe
from billing.gateways.stripe.client import (
    NOTHING,
    card_details,
    client_for,
    commit_first,
    mismatch,
    request_key,
)
from billing.models import Attempt, StripeAccount

Status = Attempt.Status

# We close a page ourselves after half an hour. This closes it even if we are down.
EXPIRES_SECONDS = 3600


def _customer_id(client: stripe.StripeClient, attempt: Attempt) -> str:
    """Always a new one at checkout, where anyone can type a known email."""
    card = attempt.subscription.card_to_charge if attempt.subscription else None
    if card and card.gateway_customer:
        return card.gateway_customer
    return client.v1.customers.create({"email": attempt.email}, request_key(attempt, "customer")).id


def _parameters(client: stripe.StripeClient, attempt: Attempt, amount: int) -> SessionCreateParams:
    ours = {"meterbook_attempt": attempt.public_id}
    currency = attempt.currency.lower()
    parameters: SessionCreateParams = {
        "mode": "payment" if amount else "setup",
        "customer": _customer_id(client, attempt),
        "allowed_payment_method_types": ["card"],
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


def _open(client: stripe.StripeClient, attempt: Attempt, overdue: bool) -> None:
    """A page whose address we never stored is harmless: nobody has been sent to it."""
    reference = NOTHING
    url = ""
    code = ""
    amount = to_stripe(attempt.amount, attempt.currency)
    if amount is None:
        code = "amount_not_expressible"
    elif not overdue:
        try:
            session = client.v1.checkout.sessions.create(
                _parameters(client, attempt, amount), request_key(attempt, "page")
            )
            reference, url = session.id, session.url or ""
        except stripe.InvalidRequestError as error:
            code = error.code or "invalid_request"
    commit_first(attempt, "page_reference", page_reference=reference, page_url=url, code=code)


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
    if not attempt.page_reference:
        _open(client, attempt, overdue)
    if attempt.page_reference == NOTHING:
        return Result(
            Status.ABANDONED, code=attempt.code, message="The payment provider could not open its page."
        )

    session = _read(client, attempt)
    if session.status == "open" and overdue:
        with suppress(stripe.InvalidRequestError):  # The customer has paid at the last moment.
            client.v1.checkout.sessions.expire(session.id, options=request_key(attempt, "expire"))
        session = _read(client, attempt)
    if session.status == "complete":
        return _completed(account, attempt, session)
    if session.status == "expired":
        return Result(Status.ABANDONED, code="expired", message="The payment page was left unpaid.")
    return Result(Status.WAITING)
