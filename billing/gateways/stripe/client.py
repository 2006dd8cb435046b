from functools import lru_cache

import msgspec
import stripe
from django.conf import settings

from billing.gateways.base import CardDetails, Result
from billing.gateways.stripe.amounts import to_stripe
from billing.models import Attempt, StripeAccount

TIMEOUT_SECONDS = 20
# Stands where an id would, once it is certain that this attempt will never get one.
NOTHING = "none"


@lru_cache(maxsize=256)
def _client(key: str, base: str) -> stripe.StripeClient:
    # The SDK's own retries are off: the sweep asks again, and can do so at any age.
    http = stripe.RequestsClient(timeout=TIMEOUT_SECONDS)
    return stripe.StripeClient(key, base_addresses={"api": base}, max_network_retries=0, http_client=http)


def client_for(account: StripeAccount) -> stripe.StripeClient:
    return _client(account.secret_key, settings.STRIPE_API_BASE)


def request_key(attempt: Attempt, step: str) -> stripe.RequestOptions:
    """New for each check, or a stored 500 would be replayed for a day.

    Nothing rests on it. What prevents a second charge is that an attempt has one intent, or one page.
    """
    return {"idempotency_key": f"{attempt.public_id}-{step}-{attempt.checks}"}


def commit_first(attempt: Attempt, field: str, **values: str | Result) -> None:
    """Commits an id unless the attempt has one. Of two processes, both go on with the winner's."""
    Attempt.objects.filter(pk=attempt.pk, **{field: ""}).update(**msgspec.to_builtins(values))
    attempt.refresh_from_db(fields=list(values))


def card_details(method: stripe.PaymentMethod) -> CardDetails:
    card, owner = method.card, method.customer
    assert card
    customer_id = owner if isinstance(owner, str) else owner.id if owner else ""
    return CardDetails(method.id, card.brand, card.last4, card.exp_month, card.exp_year, customer_id)


def mismatch(intent: stripe.PaymentIntent, attempt: Attempt, account: StripeAccount) -> Result | None:
    """A payment that is not exactly the one we asked for stays unknown, where an operator will see it."""
    ours = (to_stripe(attempt.amount, attempt.currency), attempt.currency.lower(), account.livemode)
    theirs = (intent.amount_received, intent.currency, intent.livemode)
    if ours == theirs:
        return None
    message = f"Stripe's amount, currency and live mode are {theirs}, but ours are {ours}."
    return Result(Attempt.Status.UNKNOWN, intent.id, "mismatch", message)
