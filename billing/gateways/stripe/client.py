"""The Stripe SDK client, and the steps that saved-card charges and hosted pages share."""

from functools import lru_cache

import msgspec
import stripe
from django.conf import settings

from billing.gateways.base import CardDetails, PaymentResult
from billing.gateways.stripe.amounts import to_stripe
from billing.models import Attempt, StripeAccount

TIMEOUT_SECONDS = 20
# Stored in place of Stripe's id once it is certain that the attempt will never get one.
NO_REFERENCE = "none"


@lru_cache(maxsize=256)
def _client(key: str, base: str) -> stripe.StripeClient:
    # The SDK's own retries are off. The sweep asks again instead, which is safe however much later it runs.
    http = stripe.RequestsClient(timeout=TIMEOUT_SECONDS)
    return stripe.StripeClient(key, base_addresses={"api": base}, max_network_retries=0, http_client=http)


def client_for(account: StripeAccount) -> stripe.StripeClient:
    return _client(account.secret_key, settings.STRIPE_API_BASE)


def idempotency_options(attempt: Attempt, step: str) -> stripe.RequestOptions:
    """Returns request options with an idempotency key for one call, such as "create" or "confirm".

    The key changes each time the attempt is checked, since Stripe would otherwise replay a stored 500 for a
    day. Correctness does not depend on the key: a second charge is prevented because an attempt has only one
    intent, or one hosted page.
    """
    return {"idempotency_key": f"{attempt.public_id}-{step}-{attempt.checks}"}


def save_reference_once(attempt: Attempt, field: str, **values: str | PaymentResult) -> None:
    """Commits `values` to the attempt unless its `field` is already set, then reloads them.

    If two processes race, the first write wins and both continue with its values.
    """
    Attempt.objects.filter(pk=attempt.pk, **{field: ""}).update(**msgspec.to_builtins(values))
    attempt.refresh_from_db(fields=list(values))


def card_details(method: stripe.PaymentMethod) -> CardDetails:
    card, owner = method.card, method.customer
    assert card
    if isinstance(owner, str):
        customer_id = owner
    elif owner:
        customer_id = owner.id
    else:
        customer_id = ""
    return CardDetails(method.id, card.brand, card.last4, card.exp_month, card.exp_year, customer_id)


def mismatch_result(
    intent: stripe.PaymentIntent, attempt: Attempt, account: StripeAccount
) -> PaymentResult | None:
    """Returns an UNKNOWN result if the intent's amount, currency or live mode is not what we asked for.

    The payment then stays unknown, so that an operator sees it. Returns None if everything matches.
    """
    ours = (to_stripe(attempt.amount, attempt.currency), attempt.currency.lower(), account.livemode)
    theirs = (intent.amount_received, intent.currency, intent.livemode)
    if ours == theirs:
        return None
    message = f"Stripe's amount, currency and live mode are {theirs}, but ours are {ours}."
    return PaymentResult(Attempt.Status.UNKNOWN, intent.id, "mismatch", message)
