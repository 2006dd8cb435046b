"""Whose fault each of Stripe's errors is. Only the card's counts against a customer."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import StrEnum
from typing import Any

import stripe

from billing.gateways.base import GatewayError


class Fault(StrEnum):
    CARD = "CARD"
    MERCHANT = "MERCHANT"
    # It says nothing of whether money moved, or it will pass. We ask again.
    UNKNOWN = "UNKNOWN"
    # The card's if Stripe has removed it or its customer, and otherwise the merchant's.
    MISSING = "MISSING"
    TOO_SMALL = "TOO_SMALL"
    TOO_LARGE = "TOO_LARGE"


# Read from the top: the error's class, then its code, then its type. What no row names is the merchant's, so that an
# error that Stripe adds later reaches an operator and duns nobody.
SORTED: dict[Fault, tuple[type[stripe.StripeError] | str, ...]] = {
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
_FAULTS = {sign: fault for fault, signs in SORTED.items() for sign in signs}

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


def body_of(error: stripe.StripeError) -> dict[str, Any]:
    return error.error.to_dict() if error.error else {}


def fault_in(body: Mapping[str, Any]) -> Fault:
    """Of an error as Stripe writes it, in an answer or on an intent."""
    code = body.get("code") or ""
    by_code, by_type = _FAULTS.get(code), _FAULTS.get(body.get("type") or "invalid_request_error")
    return (by_code or by_type if code else by_type or by_code) or Fault.MERCHANT


def fault_of(error: stripe.StripeError) -> Fault:
    return _FAULTS.get(type(error)) or fault_in(body_of(error))


def is_stores_fault(error: stripe.StripeError) -> bool:
    return fault_of(error) in (Fault.MERCHANT, Fault.MISSING)


def trouble(error: stripe.StripeError) -> str:
    """For an operator. Stripe's own words, without the part of the key that they may quote."""
    if isinstance(error, stripe.APIConnectionError):
        return "Stripe could not be reached, or did not answer in time."
    words = re.sub(r"\b[sr]k_[\w*.]*[\w*]", "…", error.user_message or "").replace("\0", "")
    answer = f"Stripe answered {error.http_status}: {words}"
    if isinstance(error, stripe.AuthenticationError | stripe.PermissionError):
        return f"Stripe refused the store's secret key, or the key lacks a permission. {answer}"
    return answer


@contextmanager
def asking() -> Iterator[None]:
    """For reads, whose callers know nothing of the SDK."""
    try:
        yield
    except stripe.StripeError as error:
        raise GatewayError(trouble(error), stores_fault=is_stores_fault(error)) from None
