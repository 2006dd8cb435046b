"""Classifies Stripe's errors by whose fault they are. Only a card's fault counts against the customer."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from typing import Any

import stripe

from billing.gateways.base import GatewayError


class Fault(StrEnum):
    """The cause of an error of Stripe's, which decides what happens to the payment."""

    # A decline.
    CARD = "CARD"
    # A problem with the store's key or account. The charge is blocked, and waits.
    MERCHANT = "MERCHANT"
    # The error is temporary, or does not say whether money moved. We ask again.
    UNKNOWN = "UNKNOWN"
    # Stripe cannot find the card or its customer. This is the card's fault if Stripe has removed either, and
    # otherwise the merchant's.
    MISSING = "MISSING"
    TOO_SMALL = "TOO_SMALL"
    TOO_LARGE = "TOO_LARGE"


# An error is looked up by its exception class, then by its code, then by its type. An error that is not
# listed is the merchant's, so that one that Stripe adds later reaches an operator and duns no customer.
ERRORS_BY_FAULT: dict[Fault, tuple[type[stripe.StripeError] | str, ...]] = {
    Fault.UNKNOWN: (
        stripe.APIConnectionError,
        stripe.APIError,
        stripe.IdempotencyError,
        stripe.RateLimitError,
        "api_error",
        "idempotency_error",
        "idempotency_key_in_use",
        "intent_invalid_state",
        "lock_timeout",
        "payment_intent_rate_limit_exceeded",
        "payment_intent_unexpected_state",
        "payment_method_not_available",
        "payment_method_provider_timeout",
        "rate_limit",
        "three_d_secure_authentication_upstream_error",
    ),
    Fault.MERCHANT: (
        stripe.AuthenticationError,
        stripe.PermissionError,
        "account_closed",
        "account_invalid",
        "action_blocked",
        "api_key_expired",
        "approval_required",
        "balance_insufficient",
        "capability_not_active",
        "charge_invalid_parameter",
        "country_unsupported",
        "email_invalid",
        "invalid_charge_amount",
        "livemode_mismatch",
        "parameter_invalid_empty",
        "parameter_invalid_integer",
        "parameter_invalid_string_blank",
        "parameter_invalid_string_empty",
        "parameter_missing",
        "parameter_unknown",
        "parameters_exclusive",
        "payment_intent_invalid_parameter",
        "payment_method_configuration_failures",
        "payment_method_unactivated",
        "platform_api_key_expired",
        "request_blocked",
        "secret_key_required",
        "testmode_charges_only",
        "tls_version_unsupported",
        "url_invalid",
    ),
    Fault.CARD: (
        "card_error",
        "authentication_failure",
        "authentication_required",
        "card_decline_rate_limit_exceeded",
        "card_declined",
        "cardholder_phone_number_required",
        "expired_card",
        "expired_payment_method",
        "incorrect_address",
        "incorrect_cvc",
        "incorrect_number",
        "incorrect_postal_code",
        "incorrect_zip",
        "india_recurring_payment_mandate_canceled",
        "insufficient_funds",
        "invalid_card_type",
        "invalid_cvc",
        "invalid_expiry_month",
        "invalid_expiry_year",
        "invalid_number",
        "payment_intent_action_required",
        "payment_intent_authentication_failure",
        "payment_intent_mandate_invalid",
        "payment_intent_payment_attempt_expired",
        "payment_intent_payment_attempt_failed",
        "payment_method_currency_mismatch",
        "payment_method_customer_decline",
        "payment_method_provider_decline",
        "payment_method_restricted",
        "processing_error",
        "refer_to_customer",
        "three_d_secure_authentication_not_supported",
    ),
    # A detached card is refused with no code at all.
    Fault.MISSING: ("", "missing", "payment_method_unexpected_state", "resource_missing"),
    Fault.TOO_SMALL: ("amount_too_small",),
    Fault.TOO_LARGE: ("amount_too_large",),
}
_FAULTS = {sign: fault for fault, signs in ERRORS_BY_FAULT.items() for sign in signs}

# After a decline with one of these codes, the card is never charged again.
HARD_DECLINE_CODES = {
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


def error_body(error: stripe.StripeError) -> dict[str, Any]:
    return error.error.to_dict() if error.error else {}


def classify_error_body(body: Mapping[str, Any]) -> Fault:
    """Classifies an error object, from a response or from an intent's `last_payment_error`."""
    code = body.get("code") or ""
    by_code, by_type = _FAULTS.get(code), _FAULTS.get(body.get("type") or "invalid_request_error")
    if code:
        return by_code or by_type or Fault.MERCHANT
    # The empty code is listed under MISSING, but a known type says more.
    return by_type or by_code or Fault.MERCHANT


def classify_error(error: stripe.StripeError) -> Fault:
    """Classifies an exception from the SDK, by its class or else by its body."""
    return _FAULTS.get(type(error)) or classify_error_body(error_body(error))


def is_stores_fault(error: stripe.StripeError) -> bool:
    return classify_error(error) in (Fault.MERCHANT, Fault.MISSING)


def describe_error(error: stripe.StripeError) -> str:
    """Describes the error for an operator in Stripe's own words, with any quoted key removed."""
    if isinstance(error, stripe.APIConnectionError):
        return "Stripe could not be reached, or did not answer in time."
    words = re.sub(r"\b[sr]k_[\w*.]*[\w*]", "…", error.user_message or "").replace("\0", "")
    answer = f"Stripe answered {error.http_status}: {words}"
    if isinstance(error, stripe.AuthenticationError | stripe.PermissionError):
        return f"Stripe refused the store's secret key, or the key lacks a permission. {answer}"
    return answer


@contextmanager
def as_gateway_errors() -> Iterator[None]:
    """Turns the SDK's errors into GatewayError, so that code that reads from Stripe need not know the SDK."""
    try:
        yield
    except stripe.StripeError as error:
        raise GatewayError(describe_error(error), stores_fault=is_stores_fault(error)) from None
