"""Validates and saves a store's Stripe keys."""

import re
from datetime import timedelta

from django.db import transaction

from billing.gateways.incidents import retry_waiting_work
from billing.models import GatewayIncident, StripeAccount
from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import Store

RECONCILE_EVERY = timedelta(days=1)


@transaction.atomic
def connect_stripe(store: Store, secret_key: str, webhook_secret: str) -> StripeAccount:
    """Saves the keys, closes the store's gateway incidents, and makes the work that waited on them due now.

    An empty `webhook_secret` keeps the one that is already set.
    """
    if store.sandbox:
        raise WrongState(
            "a sandbox store has its own gateway; for Stripe's test mode, give a live store a test key"
        )
    if not re.fullmatch(r"[sr]k_(live|test)_\w+", secret_key, re.ASCII):
        raise Invalid("must start with sk_live_, sk_test_, rk_live_ or rk_test_", "secret_key")
    if webhook_secret and not re.fullmatch(r"whsec_[!-~]+", webhook_secret):
        raise Invalid("must start with whsec_", "webhook_secret")
    keys = {"secret_key": secret_key}
    if webhook_secret:
        keys["webhook_secret"] = webhook_secret
    on_create = keys | {"reconcile_at": store.now() + RECONCILE_EVERY}
    account, _ = StripeAccount.objects.update_or_create(store=store, defaults=keys, create_defaults=on_create)
    GatewayIncident.objects.filter(store=store).delete()
    retry_waiting_work(store.pk, store.now())
    return account
