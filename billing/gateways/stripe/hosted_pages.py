"""Stripe's hosted page (Stripe Checkout), where a customer pays or only saves a card.

The customer types their card's number there, so it never reaches Meterbook.
"""

import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import stripe
from stripe.params.checkout import SessionCreateParams

from billing.gateways.base import PaymentResult, smallest_increment
from billing.gateways.stripe.amounts import to_stripe
from billing.gateways.stripe.cards import customer_is_deleted
from billing.gateways.stripe.client import (
    NO_REFERENCE,
    card_details,
    client_for,
    idempotency_options,
    mismatch_result,
    save_reference_once,
)
from billing.gateways.stripe.errors import Fault, classify_error
from billing.gateways.stripe.refusals import TOO_SMALL, refusal_from_error, saved_refusal
from billing.models import Attempt, StripeAccount

Status = Attempt.Status

# We close a page ourselves after half an hour. Stripe closes it after this long, even if we are down.
EXPIRES_SECONDS = 3600
NOT_OPENED = PaymentResult(Status.ABANDONED, message="The payment provider could not open its page.")


def _new_customer(client: stripe.StripeClient, attempt: Attempt) -> str:
    return client.v1.customers.create({"email": attempt.email}, idempotency_options(attempt, "customer")).id


def _session_parameters(attempt: Attempt, amount: int, customer_id: str) -> SessionCreateParams:
    """Returns the parameters for a Checkout Session. With an amount of 0 the page only saves a card."""
    metadata = {"meterbook_attempt": attempt.public_id}
    currency = attempt.currency.lower()
    parameters: SessionCreateParams = {
        "mode": "payment" if amount else "setup",
        "customer": customer_id,
        "allowed_payment_method_types": ["card"],
        # Some accounts have Managed Payments on by default, and would then refuse every page like this one.
        "managed_payments": {"enabled": False},
        "success_url": attempt.return_url,
        "cancel_url": attempt.return_url,
        "expires_at": int(time.time()) + EXPIRES_SECONDS,
        "metadata": metadata,
    }
    if amount:
        name = attempt.checkout.offer.title if attempt.checkout else f"Invoice {attempt.invoice}"
        parameters["line_items"] = [
            {
                "quantity": 1,
                "price_data": {"currency": currency, "unit_amount": amount, "product_data": {"name": name}},
            }
        ]
        parameters["payment_intent_data"] = {"setup_future_usage": "off_session", "metadata": metadata}
        parameters["adaptive_pricing"] = {"enabled": False}
    return parameters


def _create_session(
    client: stripe.StripeClient, attempt: Attempt, amount: int
) -> tuple[stripe.checkout.Session, str]:
    """Creates a Checkout Session, for the Stripe customer of the subscription's card if possible.

    Returns the session, and that customer's id if Stripe turns out to have deleted them (otherwise ""). A
    checkout always gets a new Stripe customer, since anyone can type an existing customer's email there.
    """
    sessions = client.v1.checkout.sessions
    card = attempt.subscription.card_to_charge if attempt.subscription else None
    known_customer = card.gateway_customer if card else ""
    deleted = None
    if known_customer:
        try:
            return sessions.create(
                _session_parameters(attempt, amount, known_customer), idempotency_options(attempt, "page")
            ), ""
        except stripe.InvalidRequestError as error:
            if classify_error(error) != Fault.MISSING:
                raise
            deleted = customer_is_deleted(client, known_customer)
            if deleted is False:  # The customer exists, so a new one would not help.
                raise
    parameters = _session_parameters(attempt, amount, _new_customer(client, attempt))
    session = sessions.create(parameters, idempotency_options(attempt, "first-page"))
    deleted_customer = known_customer if deleted else ""
    return session, deleted_customer


def _open_page(client: stripe.StripeClient, attempt: Attempt, overdue: bool) -> str:
    """Opens the page and commits its id and URL, or commits the reason why there will be no page.

    Returns the id of a Stripe customer who turned out to be deleted, or "". A crash before the commit is
    harmless: nobody has been sent to a page whose URL was never stored.
    """
    amount = to_stripe(attempt.amount, attempt.currency)
    if 0 < attempt.amount < smallest_increment(attempt.gateway, attempt.currency):
        refusal = TOO_SMALL
    elif overdue or amount is None:
        refusal = NOT_OPENED
    else:
        try:
            session, deleted_customer = _create_session(client, attempt, amount)
        except stripe.StripeError as error:
            if classify_error(error) == Fault.UNKNOWN:
                raise
            refusal = refusal_from_error(error)
            # Any visitor can type a bad address, so it must not open a gateway incident.
            if refusal.code == "email_invalid":
                refusal = replace(
                    NOT_OPENED, code=refusal.code, message="The email address was not accepted."
                )
        else:
            save_reference_once(
                attempt, "page_reference", page_reference=session.id, page_url=session.url or ""
            )
            return deleted_customer
    save_reference_once(attempt, "page_reference", page_reference=NO_REFERENCE, page_url="", refusal=refusal)
    return ""


def _read_session(client: stripe.StripeClient, attempt: Attempt) -> stripe.checkout.Session:
    expand = ["payment_intent.payment_method" if attempt.amount else "setup_intent.payment_method"]
    return client.v1.checkout.sessions.retrieve(attempt.page_reference, {"expand": expand})


def _result_of_completed(
    account: StripeAccount, attempt: Attempt, session: stripe.checkout.Session
) -> PaymentResult:
    """Returns the result of a session that the customer has completed."""
    intent = session.payment_intent if attempt.amount else session.setup_intent
    assert isinstance(intent, stripe.PaymentIntent | stripe.SetupIntent)
    if intent.status in ("canceled", "requires_payment_method"):
        return PaymentResult(Status.DECLINED, intent.id, "declined", "The card was not accepted.")
    if intent.status != "succeeded" or session.payment_status == "unpaid":
        return PaymentResult(Status.PROCESSING, intent.id)
    if isinstance(intent, stripe.PaymentIntent):
        unexpected = mismatch_result(intent, attempt, account)
        if unexpected:
            return unexpected
    assert isinstance(intent.payment_method, stripe.PaymentMethod)
    return PaymentResult(Status.SUCCEEDED, intent.id, card=card_details(intent.payment_method))


def process_hosted_page(account: StripeAccount, attempt: Attempt, now: datetime) -> PaymentResult:
    """Opens the attempt's page if it has none, closes the page if it is overdue, and returns the status."""
    client = client_for(account)
    overdue = attempt.abandon_at is not None and attempt.abandon_at <= now
    deleted_customer = "" if attempt.page_reference else _open_page(client, attempt, overdue)
    if attempt.page_reference == NO_REFERENCE:
        return saved_refusal(attempt) or NOT_OPENED

    session = _read_session(client, attempt)
    if session.status == "open" and overdue:
        # Stripe refuses to expire the page if the customer has paid at the last moment.
        with suppress(stripe.InvalidRequestError):
            client.v1.checkout.sessions.expire(session.id, options=idempotency_options(attempt, "expire"))
        session = _read_session(client, attempt)
    if session.status == "complete":
        return _result_of_completed(account, attempt, session)
    if session.status == "expired":
        return PaymentResult(Status.ABANDONED, code="expired", message="The payment page was left unpaid.")
    return PaymentResult(Status.WAITING, deleted_customer=deleted_customer)
